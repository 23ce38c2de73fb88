"""The CPU back end: the compiled kernel, threaded over the batch."""

from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..batch import indices
from ..batch.allocation import allocate, check_addressable
from ..batch.devices import HOST, move
from ..batch.selection import copy_members
from ..batch.threads import LANES, run_in_threads
from .definite import Definite, Indefinite
from .program import Guess, Program, Solution

# Below this many matrix entries, starting a thread costs more than it saves.
ENTRIES_FOR_A_THREAD = 500
LONG_WORK = 1e8  # members·n·(n + m)², from which a call may take tenths of a second
SLACK = 32  # The kernel reads this far beyond its last vector.


def solve(program: Program, guess: Guess) -> Solution:
    """Solve dense programs."""
    if not program.gradient.is_cpu:
        return move(solve(*move((program, guess), HOST)), program.gradient.device)
    (size, m, n), (_, *others) = program.rows.shape, program
    shapes = (n, n), (n,), (m, n), (m,), (m,), (n,), (n,), (), (m,), (n,)
    inputs = _arrange((program.hessian.to_dense(), *others, *guess), size, shapes)
    outputs = [allocate((size, n)), allocate((size, m)), allocate((size, n)), allocate((size,), torch.int64)]
    _run(_load().solve_all, inputs + outputs, size, m, n)
    return Solution(*outputs)


def convexify(given: Indefinite) -> Definite:
    """Do what `definite.convexify` does, but leave out a floor that is too small to matter."""
    if not given.floor.is_cpu:
        return move(convexify(move(given, HOST)), given.floor.device)
    size, m, n = given.rows.shape
    inputs = _arrange(
        (given.hessian, given.floor, given.shape, given.rows), size, ((n, n), (n,), (n,), (m, n))
    )
    inputs += _arrange((given.active_rows, given.active_bounds), size, ((m,), (n,)), torch.bool)
    outputs = [allocate((size, n, n)), allocate((size,), torch.bool), allocate((size, m)), allocate((size,))]
    written = allocate((size,), torch.bool)
    _run(_load().convexify_all, [*inputs, *outputs, written], size, m, n)
    if not (count := int(written.count_nonzero())):
        outputs[0] = inputs[0]  # A convex problem thus spares the copy of its Hessians.
    elif count < size:
        copy_members(inputs[0], outputs[0], indices(~written))
    return Definite(*outputs)


def is_above(matrices: Tensor, diagonals: Tensor) -> Tensor:
    """Do what `definite.is_above` does."""
    if not diagonals.is_cpu:
        return is_above(*move((matrices, diagonals), HOST)).to(diagonals.device)
    size, n = diagonals.shape
    inputs, answers = _arrange((matrices, diagonals), size, ((n, n), (n,))), allocate((size,), torch.bool)
    _run(_load().test_all, [*inputs, answers], size, 0, n)
    return answers


@cache
def _load() -> ModuleType:
    from . import kernel

    return kernel


def _arrange(
    tensors: Sequence[Any], size: int, shapes: Sequence[tuple[int, ...]], dtype: torch.dtype = torch.float64
) -> list[Tensor]:
    """Check the tensors for the kernel, and make them contiguous."""
    check_addressable(tensors, [(size, *shape) for shape in shapes], dtype)
    return [tensor.contiguous() for tensor in tensors]


def _run(kernel: Any, tensors: list[Tensor], size: int, m: int, n: int) -> None:
    stride = n + -n % LANES
    room = (4 * n + m) * stride + 14 * (stride + m + LANES) + SLACK
    given = [n, m, stride, room, *map(Tensor.data_ptr, tensors)]
    run_in_threads(
        kernel,
        given,
        size,
        size * n * (n + m) // ENTRIES_FOR_A_THREAD,
        room,
        is_long=size * n * (n + m) ** 2 > LONG_WORK,
    )
