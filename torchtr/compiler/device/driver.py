"""The few calls that we make of NVIDIA's driver, through its library. No toolkit is needed."""

import ctypes
import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from ctypes import POINTER, byref, c_char_p, c_int, c_uint, c_void_p
from functools import cache
from typing import Any

import torch

from .layout import ENTRY_NAME, WARP, Unavailable

DEVICE_KIND = "cuda"
# The parameters of each function, as in cuda.h. Each returns a CUresult, which is zero for a success.
SIGNATURES: dict[str, list[Any]] = {
    "cuInit": [c_uint],
    "cuGetErrorName": [c_int, POINTER(c_char_p)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxGetCurrent": [POINTER(c_void_p)],
    "cuCtxSetCurrent": [c_void_p],
    "cuModuleLoadDataEx": [POINTER(c_void_p), c_void_p, c_uint, POINTER(c_int), POINTER(c_void_p)],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuModuleUnload": [c_void_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), POINTER(c_void_p)],
}
JIT_ERROR_LOG_BUFFER, JIT_ERROR_LOG_BUFFER_SIZE_BYTES = 5, 6  # of CUjit_option
OUT_OF_MEMORY = 2  # of CUresult
LOG_BYTES = 2000


def find_obstacle(device: torch.device) -> str | None:
    """Say why a device cannot be given a kernel, as far as that shows without one."""
    if device.type != DEVICE_KIND or torch.version.hip is not None:
        return "the variables are not on an NVIDIA GPU"
    try:
        _load_library()
    except (OSError, AttributeError) as error:
        return f"the driver's library does not load ({error})"
    return None


class LoadedKernel:
    """PTX that the driver has assembled for a device. The driver keeps that on disk for later processes."""

    def __init__(self, ptx: str, device: torch.device) -> None:
        self._device, self._context = device, _retain_context(device.index)
        module, self._function, log = c_void_p(), c_void_p(), ctypes.create_string_buffer(LOG_BYTES)
        options = (c_int * 2)(JIT_ERROR_LOG_BUFFER, JIT_ERROR_LOG_BUFFER_SIZE_BYTES)
        values = (c_void_p * 2)(ctypes.addressof(log), LOG_BYTES)  # A size is passed in the pointer itself.
        try:
            _call_in(self._context, "cuModuleLoadDataEx", byref(module), ptx.encode(), 2, options, values)
        except Unavailable as error:
            raise Unavailable(
                f"{error} {log.value.decode(errors='replace')}".strip(), error.may_pass
            ) from None
        weakref.finalize(self, _unload, self._context, module).atexit = False
        _call_in(self._context, "cuModuleGetFunction", byref(self._function), module, ENTRY_NAME.encode())

    def launch(self, threads: int, address: int) -> None:
        """Queue so many threads in torch's current stream. Each is given this `address`."""
        stream = getattr(torch, self._device.type).current_stream(self._device).cuda_stream
        given, shape = c_void_p(address), (-(-threads // WARP), 1, 1, WARP, 1, 1)
        parameters = (c_void_p * 1)(ctypes.addressof(given))
        _call_in(self._context, "cuLaunchKernel", self._function, *shape, 0, stream, parameters, None)


@cache
def _load_library() -> dict[str, Callable[..., int]]:
    library = ctypes.CDLL("nvcuda.dll" if os.name == "nt" else "libcuda.so.1")
    return {
        name: ctypes.CFUNCTYPE(c_int, *parameters)((name, library)) for name, parameters in SIGNATURES.items()
    }


def _call(name: str, *arguments: Any) -> None:
    if code := _load_library()[name](*arguments):
        text = c_char_p()
        _load_library()["cuGetErrorName"](code, byref(text))
        reason = f"the driver's {name} gave {text.value.decode() if text.value else code}"
        raise Unavailable(reason, may_pass=code == OUT_OF_MEMORY)


@cache
def _retain_context(index: int) -> c_void_p:
    """Give the device's primary context, which torch uses too. Like torch, we hold it to the end."""
    device, context = c_int(), c_void_p()
    _call("cuInit", 0)
    _call("cuDeviceGet", byref(device), index)
    _call("cuDevicePrimaryCtxRetain", byref(context), device)
    return context


def _call_in(context: c_void_p, name: str, *arguments: Any) -> None:
    """Make a call in this context, and leave the thread in its own, which may be another device's or none."""
    _call("cuCtxGetCurrent", byref(earlier := c_void_p()))
    try:
        _call("cuCtxSetCurrent", context)
        _call(name, *arguments)
    finally:
        _call("cuCtxSetCurrent", earlier)


def _unload(context: c_void_p, module: c_void_p) -> None:
    with suppress(Unavailable):  # A context that has failed has lost its modules anyway.
        _call_in(context, "cuModuleUnload", module)
