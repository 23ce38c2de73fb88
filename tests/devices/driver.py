"""Stands in for NVIDIA's driver on the simulated device, and checks each call as its documentation demands.

It cannot run PTX. So it runs the module from which that was written, linked for the host, thread by thread.
"""

import ctypes
import re
import threading
from collections import Counter
from contextlib import ExitStack, contextmanager
from ctypes import CFUNCTYPE, POINTER, c_char_p, c_int, c_uint, c_void_p
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import torch
from llvmlite import binding

from tests.devices import simulator
from torchtr.compiler.backend.entries import compile_module
from torchtr.compiler.device import driver, executable
from torchtr.methods import offloading

ERRORS = {
    1: b"CUDA_ERROR_INVALID_VALUE",
    2: b"CUDA_ERROR_OUT_OF_MEMORY",
    3: b"CUDA_ERROR_NOT_INITIALIZED",
    101: b"CUDA_ERROR_INVALID_DEVICE",
    201: b"CUDA_ERROR_INVALID_CONTEXT",
    218: b"CUDA_ERROR_INVALID_PTX",
    400: b"CUDA_ERROR_INVALID_HANDLE",
    500: b"CUDA_ERROR_NOT_FOUND",
    701: b"CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES",
}
CONTEXT, STREAM = 0x7F00_0000_1000, 0x7F00_0000_2000  # beyond 32 bits, so that a truncation shows
HANDLE, HANDLES = c_void_p, POINTER(c_void_p)
PROTOTYPES = {  # as cuda.h declares them
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, HANDLES],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDevicePrimaryCtxRetain": [HANDLES, c_int],
    "cuCtxGetCurrent": [HANDLES],
    "cuCtxSetCurrent": [HANDLE],
    "cuModuleLoadDataEx": [HANDLES, c_char_p, c_uint, POINTER(c_int), HANDLES],
    "cuModuleGetFunction": [HANDLES, HANDLE, c_char_p],
    "cuModuleUnload": [HANDLE],
    "cuLaunchKernel": [HANDLE, *[c_uint] * 7, HANDLE, HANDLES, HANDLES],
}
# A device's threads run side by side, so the clock begins anew for each. It moves on by `tick` when it is
# read.
THREADS = """
@block = internal global i32 0
@thread = internal global i32 0
@time = internal global i64 0
@tick = internal global i64 0
define i32 @host.ctaid.x() {
  %v = load i32, ptr @block
  ret i32 %v
}
define i32 @host.tid.x() {
  %v = load i32, ptr @thread
  ret i32 %v
}
define i64 @host.globaltimer() {
  %v = load i64, ptr @time
  %tick = load i64, ptr @tick
  %next = add i64 %v, %tick
  store i64 %next, ptr @time
  ret i64 %v
}
define void @run_thread(ptr addrspace(1) %given, i32 %block, i32 %thread, i64 %tick) {
  store i32 %block, ptr @block
  store i32 %thread, ptr @thread
  store i64 1, ptr @time
  store i64 %tick, ptr @tick
  call void @torchtr_solve(ptr addrspace(1) %given)
  ret void
}
"""


@cache
def link_for_host(linked):
    """Give the engine of a linked module, and its function that runs one thread."""
    text = re.sub(r"^target .*|^declare .*@llvm\.nvvm.*", "", linked, flags=re.MULTILINE)
    text = re.sub(r"^attributes (#\d+) .*", r"attributes \1 = { nounwind }", text, flags=re.MULTILINE)
    binding.initialize_native_target()
    engine = compile_module(text.replace("@llvm.nvvm.read.ptx.sreg.", "@host.") + THREADS)
    kind = CFUNCTYPE(None, c_void_p, c_uint, c_uint, ctypes.c_int64)
    return engine, kind(engine.get_function_address("run_thread"))


class Driver:
    """Its methods are the driver's functions."""

    def __init__(self):
        self.written, self.latest = {}, None  # the linked module of each PTX, and the latest PTX
        self.reset()
        self._is_initialised, self._modules, self._thread = False, {}, threading.local()
        self.library = {
            name: CFUNCTYPE(c_int, *kinds)(self._serve(name)) for name, kinds in PROTOTYPES.items()
        }

    def reset(self):
        self.calls, self.launches = Counter(), []  # the latter with each one's threads
        self.faults = {}  # the error that a function is to give
        self.tick = 0  # nanoseconds
        self.after_launch = lambda given: None
        self.raised = []  # what a callback cannot raise

    @property
    def context(self):
        return getattr(self._thread, "context", None)

    def _serve(self, name):
        def serve(*arguments):
            self.calls[name] += 1
            if not (self._is_initialised or name in ("cuInit", "cuGetErrorName")):
                return 3
            if name.startswith(("cuModule", "cuLaunch")) and self.context != CONTEXT:
                return 201
            try:
                is_faulty = name in self.faults and name != "cuModuleLoadDataEx"
                return self.faults[name] if is_faulty else getattr(self, name)(*arguments) or 0
            except BaseException as error:
                self.raised.append(error)
                return 1

        return serve

    def cuInit(self, flags):
        self._is_initialised = not flags
        return 1 if flags else 0

    def cuGetErrorName(self, code, text):
        text[0] = ctypes.cast(c_char_p(ERRORS.get(code)), c_void_p)
        return 0 if code in ERRORS else 1

    def cuDeviceGet(self, device, ordinal):
        device[0] = 7
        return 101 if ordinal else 0

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = CONTEXT
        return 0 if device == 7 else 101

    def cuCtxGetCurrent(self, context):
        context[0] = self.context

    def cuCtxSetCurrent(self, context):
        self._thread.context = context

    def cuModuleLoadDataEx(self, module, image, count, options, values):
        given = {options[place]: values[place] for place in range(count)}
        if fault := self.faults.get("cuModuleLoadDataEx"):
            log = b"ptxas fatal: an example\0"[: given[6]]  # CU_JIT_ERROR_LOG_BUFFER is 5, and its size 6.
            ctypes.memmove(given[5], log, len(log))
            return fault
        module[0] = handle = CONTEXT + 16 * self.calls["cuModuleLoadDataEx"] + 2**20 * len(self._modules)
        self._modules[handle] = image.decode()
        return 0

    def cuModuleGetFunction(self, function, module, name):
        function[0] = module + 1
        return 0 if f".entry {name.decode()}(" in self._modules[module] else 500

    def cuModuleUnload(self, module):
        self._modules[module] = None

    def cuLaunchKernel(self, function, *arguments):
        grid, block, (shared, stream, parameters, extra) = arguments[:3], arguments[3:6], arguments[6:]
        if not self._modules.get(function - 1) or stream != STREAM:
            return 400
        if (
            extra
            or shared
            or grid[1:] + block[1:] != (1,) * 4
            or not (0 < grid[0] < 2**31 and 0 < block[0] <= 1024)
        ):
            return 1
        _, run = link_for_host(self.written[self._modules[function - 1]])
        given = c_void_p.from_address(parameters[0]).value
        for place in range(grid[0] * block[0]):
            run(given, *divmod(place, block[0]), self.tick)
        self.launches.append(grid[0] * block[0])
        simulator.count_launch("our kernel")
        self.after_launch(given)
        return 0


DRIVER = Driver()


@contextmanager
def standing_in(writes_ptx=False):
    """Put the stand-in in the driver's place. PTX takes seconds to write, so a placeholder may do for it."""
    write_ptx = executable.write_ptx

    def write(linked):
        ptx = write_ptx(linked) if writes_ptx else f".entry torchtr_solve( {hash(linked)}"
        DRIVER.written[ptx], DRIVER.latest = linked, ptx
        return ptx

    def find_function(name):
        return ctypes.cast(DRIVER.library[name], CFUNCTYPE(c_int, *driver.SIGNATURES[name]))

    DRIVER.reset()
    library = {name: find_function(name) for name in driver.SIGNATURES}
    driver._load_library = lambda: library  # It stays, since a kernel may be unloaded at any later time.
    with ExitStack() as stack:
        for owner, name, value in (
            (driver, "DEVICE_KIND", "sim"),
            (executable, "write_ptx", write),
            (torch.sim, "current_stream", lambda device: SimpleNamespace(cuda_stream=STREAM)),
        ):
            stack.enter_context(patch.object(owner, name, value, create=True))
        yield DRIVER
    if DRIVER.raised:
        raise DRIVER.raised[0]


def forget_kernels():
    offloading._KEPT.clear()
    executable.load_kernel.cache_clear()
