"""Takes members through a rule's kernel. Their rows travel to the device in one copy, and back in another."""

from __future__ import annotations

import ctypes
from array import array
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import numpy as np
import torch

from ...batch.clock import read_clock
from ...batch.devices import measure_memory
from ..executable import INTERRUPTION_SECONDS, Executable, Launch, Linked
from . import layout as at
from .blocks import Blocks
from .code import ThreadCode, name_kernel
from .driver import LoadedKernel
from .kernels import write_kernel
from .layout import WARP, Unavailable
from .library import write_library
from .linking import link, use_own_library, write_ptx

MAX_THREADS = 2**17  # in a launch. No device runs more at once.
MAX_LOADED_KERNELS = 8
MEMORY_SHARE = 0.5  # of what is free


@lru_cache(MAX_LOADED_KERNELS)
def load_kernel(module: str, kernels: tuple[tuple[str, Any], ...], device: torch.device) -> LoadedKernel:
    """Link a thread's module and have it assembled. Functions that are traced anew often give the same."""
    texts = [use_own_library(write_kernel(kernel, name)) for name, kernel in kernels]
    return LoadedKernel(write_ptx(link([module, str(write_library()), *texts])), device)


class DeviceExecutable:
    """The kernel of a rule with these functions, on one device."""

    def __init__(
        self, executable: Executable, blocks: Blocks, functions: Mapping[str, Linked], device: torch.device
    ) -> None:
        code = ThreadCode(blocks, {name: linked.function.program for name, linked in functions.items()})
        kernels = {name_kernel(kernel): kernel.load(kernel.name) for kernel in blocks.kernels}
        self._kernel = load_kernel(str(code.module), tuple(kernels.items()), device)
        self.workspace, self._device, self._inputs = code.workspace, device, len(executable.program.loads)
        values = [*executable.program.loads, *executable.program.block.results]
        dtypes = [*(value.dtype for value in values[: self._inputs]), *executable.dtypes]
        self._row_bytes = [value.width * dtype.itemsize for value, dtype in zip(values, dtypes, strict=True)]
        self._kernel_names = list(blocks.counters)

    def run(
        self, functions: Mapping[str, Linked], addresses: Sequence[int], done: array[int], launch: Launch
    ) -> None:
        """Run members whose rows lie at these `addresses` on the host, and mark those that are `done`."""
        shared = [function.read_shared(pool) for function, pool in functions.values()]
        each = 8 * self.workspace + sum(self._row_bytes)
        if (most := min(MAX_THREADS, int(MEMORY_SHARE * measure_memory(self._device).size) // each)) < WARP:
            raise Unavailable("the device's free memory is too little for one warp", may_pass=True)
        for first in range(0, len(done), most := most - most % WARP):
            rows = [start + first * width for start, width in zip(addresses, self._row_bytes, strict=True)]
            seconds = min(max(launch.deadline - read_clock(), 0.0), INTERRUPTION_SECONDS)
            counts = np.zeros(len(self._kernel_names), np.int64)
            rows += counts.ctypes.data, done.buffer_info()[0] + first
            self._run_part(shared, rows, min(most, len(done) - first), seconds)
            for name, count in zip(self._kernel_names, counts.tolist(), strict=True):
                launch.calls[name] = launch.calls.get(name, 0) + count

    def _run_part(self, shared: list[np.ndarray], rows: list[int], size: int, seconds: float) -> None:
        """Launch once. The buffer holds the integers, shared numbers, inputs, outputs, counts and flags."""
        lengths = [numbers.nbytes for numbers in shared] + [size * width for width in self._row_bytes]
        lengths += 8 * len(self._kernel_names), size
        starts = list(
            accumulate(
                (length + -length % 8 for length in lengths), initial=8 * (at.ADDRESSES + len(lengths))
            )
        )
        copies = list(
            zip([*(numbers.ctypes.data for numbers in shared), *rows], starts, lengths, strict=False)
        )
        sent, line = len(shared) + self._inputs, 8 * WARP
        staged = torch.empty(starts[-1], dtype=torch.uint8, device="cpu")
        buffer = torch.empty_like(staged, device=self._device)
        # A warp's workspace must begin at a multiple of its line, which the kernels' addresses rely on.
        room = buffer.new_empty((-(-size // WARP) * self.workspace + 1) * line)
        workspaces = room.data_ptr() + -room.data_ptr() % line
        addresses = [buffer.data_ptr() + start for start in starts]
        given = [0, int(1e9 * seconds), size, workspaces, *addresses[-3:-1], *addresses[:-3]]
        staged[: 8 * len(given)].view(torch.int64).numpy()[:] = given
        for address, start, length in copies[:sent]:
            ctypes.memmove(staged.data_ptr() + start, address, length)
        buffer[: starts[sent]].copy_(staged[: starts[sent]])
        buffer[starts[-3] :].zero_()
        self._kernel.launch(size, buffer.data_ptr())
        staged[starts[sent] :].copy_(buffer[starts[sent] :])  # This waits for the kernel.
        for address, start, length in copies[sent:]:
            ctypes.memmove(address, staged.data_ptr() + start, length)
