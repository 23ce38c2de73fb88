"""Shares a batch out among threads, for compiled kernels that release the interpreter's lock."""

import ctypes
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch

SLICES_FOR_A_THREAD = 8  # so that a few slow members do not leave the other threads idle
_TASK = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def run_in_threads(
    work: Callable[[Iterator[tuple[int, int]]], None], size: int, most: int, unit: int = 1
) -> None:
    """Call `work` once in each of at `most` threads. They draw the starts and ends of slices from one supply.

    Each slice but the last has a multiple of `unit` members.
    """
    threads = max(1, min(torch.get_num_threads(), size // unit, most))
    stride = max(1, size) if threads == 1 else unit * max(1, size // (unit * threads * SLICES_FOR_A_THREAD))
    slices = iter([(start, min(start + stride, size)) for start in range(0, size, stride)])
    if threads == 1:
        work(slices)
        return
    errors: list[BaseException] = []

    def guarded(_: object = None) -> None:
        try:
            work(slices)
        except BaseException as error:  # It cannot travel through OpenMP.
            errors.append(error)

    if (parallel := _torch_threads()) is not None:
        parallel(_TASK(guarded), None, threads, 0)
    else:
        # Not numba's pool, which is global and may not be entered from two threads.
        with ThreadPoolExecutor(threads - 1) as pool:
            for _ in range(threads - 1):
                pool.submit(guarded)
            guarded()
    if errors:
        raise errors[0]


@cache
def _torch_threads() -> Callable[..., None] | None:
    """The entry to torch's own threads, where they are GNU OpenMP's.

    Those spin for a while after each tensor operation, and would take the cores from any others.
    """
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (_TASK, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return parallel
