"""Shares a batch out among threads. They run compiled code alone, and so never wait for Python's lock."""

import threading
from array import array
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
import torch

from ..internals.torch_names import find_openmp_entry

SLICES_FOR_A_THREAD = 16  # so that a few slow members do not leave the other threads idle
CACHE_LINE = 64
LANES = 4  # The kernels take so many numbers at a time, and their room is padded to whole vectors.
KEPT_ROOM = 2**22  # in bytes
# A task is an array of integers: two counters that the threads draw from, these four, and what is given.
NEXT_MEMBER, NEXT_THREAD, SIZE, STRIDE, ROOM, ROOM_BYTES, GIVEN = range(7)


class _Room(threading.local):
    """The scratch of the thread that starts a run. Small runs share it, so it stays in the cache."""

    def __init__(self) -> None:
        self.numbers = np.empty(KEPT_ROOM // 8)
        self.address = self.numbers.ctypes.data


_ROOM = _Room()


def run_in_threads(
    kernel: Any, given: Sequence[int], size: int, most: int, room: int = 0, unit: int = 1
) -> Sequence[int]:
    """Run a kernel from `compile_kernel` on `size` members, in at `most` threads, and return its task.

    Each has `room` for so many numbers. Each slice but the last has a multiple of `unit` members.
    """
    threads = 1 if most < 2 else max(1, min(torch.get_num_threads(), size // unit, most))
    stride = size if threads == 1 else unit * max(1, size // (unit * threads * SLICES_FOR_A_THREAD))
    each = (8 * room // CACHE_LINE + 1) * CACHE_LINE
    own = np.empty((threads * each + CACHE_LINE) // 8) if threads * each + CACHE_LINE > KEPT_ROOM else None
    start = _ROOM.address if own is None else own.ctypes.data
    task = array("q", [0, 0, size, stride, start + -start % CACHE_LINE, each, *given])
    address = task.buffer_info()[0]
    if threads == 1:
        kernel(address)
    elif (parallel := _torch_threads()) is not None:
        parallel(_find_entry(kernel), address, threads, 0)
    else:
        # Not numba's pool, which is global and may not be entered from two threads.
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(kernel, address)
            kernel(address)
    return task


@cache
def _find_entry(kernel: Any) -> int:
    from ..internals.numba_names import find_entry

    return find_entry(kernel)


# torch's own threads spin for a while after each tensor operation, and would take the cores from any others.
_torch_threads = cache(find_openmp_entry)
