"""Shares a batch out among threads, for compiled kernels that release the interpreter's lock."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

SLICES_FOR_A_THREAD = 8


def share_out(work: Callable[[Iterator[tuple[int, int]]], None], size: int, most: int, unit: int = 1) -> None:
    """Call `work` once in each of at `most` threads. They draw the starts and ends of slices from one supply.

    Each slice but the last has a multiple of `unit` members.
    """
    threads = max(1, min(torch.get_num_threads(), size // unit, most))
    stride = max(1, size) if threads == 1 else unit * max(1, size // (unit * threads * SLICES_FOR_A_THREAD))
    slices = iter([(start, min(start + stride, size)) for start in range(0, size, stride)])
    if threads == 1:
        work(slices)
        return
    # Our own threads, since numba's pool is global and may not be entered from two threads.
    with ThreadPoolExecutor(threads - 1) as pool:
        others = [pool.submit(work, slices) for _ in range(threads - 1)]
        work(slices)
        for other in others:
            other.result()
