"""The CPU back end: the compiled kernel, threaded over the batch."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..batch import indices
from ..batch.allocation import allocate
from ..batch.selection import copy_members
from ..batch.threads import run_in_threads
from .definite import Definite, Indefinite
from .program import Guess, Program, Solution

# Below this many matrix entries, starting a thread costs more than it saves.
WORK_FOR_A_THREAD = 500
LANES = 4
SLACK = 32  # The kernel reads this far beyond its last vector.


def solve(program: Program, guess: Guess) -> Solution:
    """Solve dense programs."""
    size, m, n = program.rows.shape
    shapes = (n, n), (n,), (m, n), (m,), (m,), (n,), (n,), (), (m,), (n,)
    inputs = _arrange((*program, *guess), size, shapes)
    outputs = [allocate((size, n)), allocate((size, m)), allocate((size, n)), allocate((size,), torch.int64)]
    _run(_load().solve_all, inputs + outputs, size, m, n)
    return Solution(*_send(outputs, program.rows))


def convexify(given: Indefinite) -> Definite:
    """What `definite.convexify` does, but that a floor too small to matter is left out."""
    size, m, n = given.rows.shape
    inputs = _arrange(given[:4], size, ((n, n), (n,), (n,), (m, n)))
    inputs += _arrange(given[4:], size, ((m,), (n,)), torch.bool)
    outputs = [allocate((size, n, n)), allocate((size,), torch.bool), allocate((size, m)), allocate((size,))]
    written = allocate((size,), torch.bool)
    _run(_load().convexify_all, [*inputs, *outputs, written], size, m, n)
    if not (count := int(written.count_nonzero())):
        outputs[0] = inputs[0]  # A convex problem thus spares the copy of its Hessians.
    elif count < size:
        copy_members(inputs[0], outputs[0], indices(~written))
    return Definite(*_send(outputs, given.rows))


def is_above(matrices: Tensor, diagonals: Tensor) -> Tensor:
    """What `definite.is_above` does."""
    size, n = diagonals.shape
    inputs, answers = _arrange((matrices, diagonals), size, ((n, n), (n,))), allocate((size,), torch.bool)
    _run(_load().test_all, [*inputs, answers], size, 0, n)
    return answers.to(diagonals.device)


@cache
def _load() -> ModuleType:
    from . import kernel

    return kernel


def _arrange(
    tensors: Sequence[Any], size: int, shapes: Sequence[tuple[int, ...]], dtype: torch.dtype = torch.float64
) -> list[Tensor]:
    """Contiguous and on the CPU. The kernel trusts its addresses, so their sizes are checked here."""
    for tensor, shape in zip(tensors, shapes, strict=True):
        assert tensor.shape == (size, *shape) and tensor.dtype == dtype
    return [(tensor if tensor.is_cpu else tensor.cpu()).contiguous() for tensor in tensors]


def _send(outputs: list[Tensor], like: Tensor) -> list[Tensor]:
    return outputs if like.is_cpu else [output.to(like.device) for output in outputs]


def _run(kernel: Any, tensors: list[Tensor], size: int, m: int, n: int) -> None:
    stride = n + -n % LANES
    room = (4 * n + m) * stride + 14 * (stride + m + LANES) + SLACK
    given = [n, m, stride, room, *map(Tensor.data_ptr, tensors)]
    run_in_threads(kernel, given, size, size * n * (n + m) // WORK_FOR_A_THREAD, room)
