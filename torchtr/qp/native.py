"""The CPU back end: the compiled kernel, threaded over the batch."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..batch.threads import run_in_threads
from .definite import Definite, Indefinite
from .program import Guess, Program, Solution

# Below this many matrix entries, starting a thread costs more than it saves.
WORK_FOR_A_THREAD = 50_000


def solve(program: Program, guess: Guess) -> Solution:
    """Solve dense programs."""
    from .kernel import solve_all

    size, m, n = program.rows.shape
    outputs = np.empty((size, n)), np.empty((size, m)), np.empty((size, n)), np.empty(size, np.int64)
    return Solution(*_run(solve_all, (*program, *guess), outputs, program.rows))


def convexify(given: Indefinite) -> Definite:
    """What `definite.convexify` does."""
    from .kernel import convexify_all

    size, m, n = given.rows.shape
    outputs = np.empty((size, n, n)), np.empty(size, np.bool_), np.empty((size, m)), np.empty(size)
    return Definite(*_run(convexify_all, given, outputs, given.rows))


def _run(kernel: Callable[..., None], tensors: Sequence[Any], outputs: Any, rows: Tensor) -> list[Tensor]:
    """Fill `outputs` for all members. Tensors on another device travel to the CPU and back."""
    size, m, n = rows.shape
    inputs = tuple(np.ascontiguousarray(tensor.numpy(force=True)) for tensor in tensors)

    def work(slices: Iterator[tuple[int, int]]) -> None:
        room = np.empty((8, n + m)), np.empty((5, n + m + 1), np.int64), np.empty((3, n, n))
        for start, end in slices:
            kernel(inputs, outputs, room, start, end)

    run_in_threads(work, size, size * n * (n + m) // WORK_FOR_A_THREAD)
    results = list(map(torch.from_numpy, outputs))
    return results if rows.is_cpu else [result.to(rows.device) for result in results]
