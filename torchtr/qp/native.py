"""The CPU back end: the compiled kernel, threaded over the batch."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..batch.allocation import allocate, check_addressable
from ..batch.devices import HOST, move
from ..batch.threads import LANES, run_in_threads
from ..compiler import needs_torch
from ..compiler.control import call
from ..compiler.program import Kernel
from .definite import Definite, Indefinite
from .program import FAILED, SOLVED, Guess, Program, Solution
from .sparse import Quadratic, SparseTask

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
    step, multipliers, bound_multipliers, outcome = _run(
        "solve_all", inputs, _list_solution_shapes(m, n), m, n
    )
    return Solution(step, multipliers, bound_multipliers, outcome.long())


def convexify(given: Indefinite) -> Definite:
    """Do what `definite.convexify` does, but leave out a floor that is too small to matter."""
    if not given.floor.is_cpu:
        return move(convexify(move(given, HOST)), given.floor.device)
    size, m, n = given.rows.shape
    fields = *given[:4], given.active_rows.double(), given.active_bounds.double()
    inputs = _arrange(fields, size, ((n, n), (n,), (n,), (m, n), (m,), (n,)))
    hessian, unchanged, augmentation, shift = _run("convexify_all", inputs, _list_definite_shapes(m, n), m, n)
    return Definite(hessian, unchanged.bool(), augmentation, shift)


def is_above(matrices: Tensor, diagonals: Tensor) -> Tensor:
    """Do what `definite.is_above` does."""
    if not diagonals.is_cpu:
        return is_above(*move((matrices, diagonals), HOST)).to(diagonals.device)
    size, n = diagonals.shape
    return _run("test_all", _arrange((matrices, diagonals), size, ((n, n), (n,))), [()], 0, n)[0].bool()


class RecordedSolver:
    """Stands for the `Solver` while a program is recorded, and has that call the kernel.

    If there is a rescuer, a member whose QP the kernel fails on leaves the program for it.
    """

    def __init__(self, has_rescuer: bool) -> None:
        self._has_rescuer = has_rescuer

    def solve(self, program: Program, guess: Guess, *, feasible: bool) -> Solution:
        (_, m, n), (hessian, *others) = program.rows.shape, program
        operands = [hessian.to_dense(), *others, *guess]
        step, multipliers, bound_multipliers, outcome = call(
            _describe("solve_all", m, n), operands, _list_solution_shapes(m, n)
        )
        if self._has_rescuer:
            needs_torch(outcome != SOLVED if feasible else outcome == FAILED)
        return Solution(step, multipliers, bound_multipliers, outcome.long())

    def convexify(self, given: Indefinite) -> Definite:
        _, m, n = given.rows.shape
        hessian, unchanged, *others = call(
            _describe("convexify_all", m, n), [*given], _list_definite_shapes(m, n)
        )
        return Definite(hessian, unchanged.bool(), *others)

    def solve_sparse(self, quadratic: Quadratic, task: SparseTask) -> Solution:
        return quadratic.solve(task)

    def count_time(self) -> AbstractContextManager[None]:
        """Count nothing, since a program times its own calls."""
        return nullcontext()

    def is_above(self, matrices: Tensor, diagonals: Tensor) -> Tensor:
        return call(_describe("test_all", 0, diagonals.shape[1]), [matrices, diagonals], [()])[0].bool()


def _list_solution_shapes(m: int, n: int) -> list[tuple[int, ...]]:
    return [(n,), (m,), (n,), ()]


def _list_definite_shapes(m: int, n: int) -> list[tuple[int, ...]]:
    return [(n, n), (), (m,), ()]


@cache
def _load(name: str) -> Any:
    from . import kernel

    return getattr(kernel, name)


def _describe(name: str, m: int, n: int) -> Kernel:
    stride = n + -n % LANES
    return Kernel(name, _load, (n, m, stride, 0), (4 * n + m) * stride + 14 * (stride + m + LANES) + SLACK)


def _arrange(tensors: Sequence[Any], size: int, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
    """Check the tensors for the kernel, and make them contiguous."""
    check_addressable(tensors, [(size, *shape) for shape in shapes], torch.float64)
    return [tensor.contiguous() for tensor in tensors]


def _run(name: str, inputs: list[Tensor], shapes: list[tuple[int, ...]], m: int, n: int) -> list[Tensor]:
    """Run an entry of the kernel, and give its outputs."""
    size, (_, _, sizes, room) = len(inputs[0]), _describe(name, m, n)
    outputs = [allocate((size, *shape)) for shape in shapes]
    given = [*sizes[:3], room, *map(Tensor.data_ptr, inputs + outputs)]
    most, is_long = size * n * (n + m) // ENTRIES_FOR_A_THREAD, size * n * (n + m) ** 2 > LONG_WORK
    run_in_threads(_load(name), given, size, most, room, is_long=is_long)
    return outputs
