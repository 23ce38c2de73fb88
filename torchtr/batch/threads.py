"""Shares a batch out among threads. They run compiled code alone, and so never wait for Python's lock."""

import os
import threading
from array import array
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..internals.torch_names import find_openmp_entry, find_openmp_pause
from .allocation import allocate
from .clock import OutOfTime, measure_time_left

SLICES_FOR_A_THREAD = 16  # so that a few slow members do not leave the other threads idle
CACHE_LINE = 64
LANES = 4  # The kernels take so many numbers at a time, and their room is padded to whole vectors.
KEPT_ROOM = 2**22  # in bytes
FORKED_WITHOUT_EXEC = 0x40  # Linux's flag PF_FORKNOEXEC
# A task is an array of integers: two counters that the threads draw from, these five, and what is given.
NEXT_MEMBER, NEXT_THREAD, SIZE, STRIDE, ROOM, ROOM_BYTES, IS_LATE, GIVEN = range(8)


class _Room(threading.local):
    """The scratch of the thread that starts a run. Small runs share it, so it stays in the cache."""

    def __init__(self) -> None:
        self.numbers = np.empty(KEPT_ROOM // 8)
        self.address = self.numbers.ctypes.data


_ROOM = _Room()


def run_in_threads(
    kernel: Any,
    given: Sequence[int],
    size: int,
    most: int,
    room: int = 0,
    unit: int = 1,
    is_long: bool = False,
) -> Sequence[int]:
    """Run a kernel from `compile_kernel` on `size` members, in at `most` threads, and return its task.

    Each has `room` for so many numbers. Each slice but the last has a multiple of `unit` members. A kernel
    that `is_long` may watch the integer before `given`, which is set once its answer is no longer awaited.
    """
    threads = 1 if most < 2 else max(1, min(torch.get_num_threads(), size // unit, most))
    stride = size if threads == 1 else unit * max(1, size // (unit * threads * SLICES_FOR_A_THREAD))
    each = (8 * room // CACHE_LINE + 1) * CACHE_LINE
    own = allocate([(threads * each + CACHE_LINE) // 8]) if threads * each + CACHE_LINE > KEPT_ROOM else None
    start = _ROOM.address if own is None else own.data_ptr()
    task = array("q", [0, 0, size, stride, start + -start % CACHE_LINE, each, 0, *given])
    if not is_long or (seconds := measure_time_left()) > threading.TIMEOUT_MAX:
        _launch(kernel, task.buffer_info()[0], threads)
        return task
    timer = threading.Timer(seconds, task.__setitem__, (IS_LATE, 1))
    timer.daemon = True
    try:
        timer.start()
        _launch(kernel, task.buffer_info()[0], threads)
    finally:
        timer.cancel()
    timer.join()
    if task[IS_LATE]:
        raise OutOfTime
    return task


def _launch(kernel: Any, address: int, threads: int) -> None:
    if threads == 1:
        kernel(address)
    elif (parallel := _find_torch_threads(os.getpid())) is not None:
        parallel(find_entry(kernel), address, threads, 0)
    else:
        # Not numba's pool, which is global and may not be entered from two threads.
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(kernel, address)
            kernel(address)


@cache
def find_entry(kernel: Any) -> int:
    """Find the address at which a kernel can be called as a C function of its task."""
    if hasattr(kernel, "address"):  # It is not numba's.
        return int(kernel.address)
    from ..internals import numba_names

    return numba_names.find_entry(kernel)


def may_have_lost_threads() -> bool:
    """Tell whether torch may wait for ever for threads that a fork has not copied, as GNU OpenMP does."""
    return _PAUSE is None and _is_forked(os.getpid())


@cache
def _is_forked(process: int) -> bool:
    try:
        flags = Path(f"/proc/{process}/stat").read_bytes().rpartition(b")")[2].split()[6]
    except OSError:
        return False
    return bool(int(flags) & FORKED_WITHOUT_EXEC)


@cache
def _find_torch_threads(process: int) -> Callable[..., None] | None:
    """Find the way into torch's own threads, which spin after each operation and would take our cores.

    We start them only if we can end them before a fork. A child may stem from before our import.
    """
    return None if _PAUSE is None or _is_forked(process) else find_openmp_entry()


_PAUSE = find_openmp_pause()
if _PAUSE is not None and hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_PAUSE)
