"""The CPU back end: the compiled kernel, threaded over the batch."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

from .program import Guess, Program, Solution

# Below this many matrix entries, starting a thread costs more than it saves.
WORK_FOR_A_THREAD = 50_000
SLICES_FOR_A_THREAD = 8


def solve(program: Program, guess: Guess) -> Solution:
    """Solve dense programs. Those on another device travel to the CPU and back."""
    from .kernel import solve_all

    size, m, n = program.rows.shape
    inputs = [np.ascontiguousarray(field.numpy(force=True)) for field in (*program, *guess)]  # type: ignore[union-attr]
    outputs = np.empty((size, n)), np.empty((size, m)), np.empty((size, n)), np.empty(size, np.int64)
    threads = max(1, min(torch.get_num_threads(), size, size * n * (n + m) // WORK_FOR_A_THREAD))
    stride = max(1, size if threads == 1 else size // (threads * SLICES_FOR_A_THREAD))
    starts = iter(range(0, size, stride))

    def work() -> None:
        room = np.empty((8, n + m)), np.empty((4, n + m), np.int64), np.empty((3, n, n))
        for start in starts:
            solve_all(*inputs, *outputs, *room, start, min(start + stride, size))

    if threads == 1:
        work()
    else:
        # Our own threads, since numba's pool is global and may not be entered from two threads.
        with ThreadPoolExecutor(threads - 1) as pool:
            others = [pool.submit(work) for _ in range(threads - 1)]
            work()
            for other in others:
                other.result()
    solution = Solution(*map(torch.from_numpy, outputs))
    device = program.gradient.device
    return solution if device.type == "cpu" else Solution(*(field.to(device) for field in solution))
