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
WORK_FOR_A_THREAD = 6_000
LANES, CACHE_LINE = 4, 8  # in numbers
SLACK = 32  # The kernel reads this far beyond its last vector, from a start that has been aligned.


def solve(program: Program, guess: Guess) -> Solution:
    """Solve dense programs."""
    from .kernel import solve_all

    size, m, n = program.rows.shape
    shapes = (n, n), (n,), (m, n), (m,), (m,), (n,), (n,), (), (m,), (n,)
    inputs = _arrange((*program, *guess), size, shapes)
    outputs = np.empty((size, n)), np.empty((size, m)), np.empty((size, n)), np.empty(size, np.int64)
    return Solution(*_run(solve_all, inputs, outputs, program.rows))


def convexify(given: Indefinite) -> Definite:
    """What `definite.convexify` does."""
    from .kernel import convexify_all

    size, m, n = given.rows.shape
    inputs = _arrange(given[:4], size, ((n, n), (n,), (n,), (m, n)))
    inputs += _arrange(given[4:], size, ((m,), (n,)), torch.bool)
    outputs = np.empty((size, n, n)), np.empty(size, np.bool_), np.empty((size, m)), np.empty(size)
    return Definite(*_run(convexify_all, inputs, outputs, given.rows))


def is_above(matrices: Tensor, diagonals: Tensor) -> Tensor:
    """What `definite.is_above` does."""
    from .kernel import test_all

    size, n = diagonals.shape
    inputs = _arrange((matrices, diagonals), size, ((n, n), (n,)))
    return _run(test_all, inputs, [np.empty(size, np.bool_)], matrices[:, :0])[0]


def _arrange(
    tensors: Sequence[Any], size: int, shapes: Sequence[tuple[int, ...]], dtype: torch.dtype = torch.float64
) -> list[Tensor]:
    """Contiguous and on the CPU. The kernel trusts its addresses, so their sizes are checked here."""
    for tensor, shape in zip(tensors, shapes, strict=True):
        assert tensor.shape == (size, *shape) and tensor.dtype == dtype
    return [(tensor if tensor.is_cpu else tensor.cpu()).contiguous() for tensor in tensors]


def _run(kernel: Callable[..., None], inputs: list[Tensor], outputs: Any, rows: Tensor) -> list[Tensor]:
    """Fill `outputs` for all members, and return them on the device of `rows`."""
    (size, m, n), results = rows.shape, list(map(torch.from_numpy, outputs))
    addresses, stride = list(map(Tensor.data_ptr, inputs + results)), n + -n % LANES

    def work(slices: Iterator[tuple[int, int]]) -> None:
        room = np.zeros((4 * n + m) * stride + 14 * (stride + m + LANES) + SLACK)
        address = torch.from_numpy(room).data_ptr()
        given = np.array([*addresses, address + -address % (8 * CACHE_LINE)], np.int64)
        for start, end in slices:
            kernel(given, n, m, stride, start, end)

    run_in_threads(work, size, size * n * (n + m) // WORK_FOR_A_THREAD)
    return results if rows.is_cpu else [result.to(rows.device) for result in results]
