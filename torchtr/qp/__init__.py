"""Batches of convex quadratic programs, and the back ends that solve them."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from typing import Protocol

import torch
from torch import Tensor

from ..batch import indices, put, take
from ..batch.clock import check_clock
from . import low_rank, native, qpth_backend
from .definite import Definite, Indefinite, convexify, is_above
from .program import FAILED, SOLVED, Guess, Program, ProgramVectors, Solution
from .qpth_backend import QpthDirections
from .soft import SoftProgram
from .sparse import Quadratic, SparseTask

__all__ = [
    "FAILED",
    "SOLVED",
    "Guess",
    "Indefinite",
    "Program",
    "ProgramVectors",
    "Quadratic",
    "Solution",
    "Solver",
    "SparseTask",
]

Backend = Callable[[Program, Guess], Solution]


@cache
def has_qpth() -> bool:
    """Tell whether qpth is installed. Python 3.13 and later go without it."""
    return find_spec("qpth") is not None


class Backends(Protocol):
    """The plan's choice between the two back ends for dense programs."""

    def uses_qpth(self, is_on_host: bool) -> bool:
        """Tell whether qpth comes first, and not the kernel."""

    def direct_qpth(self, program: Program, solves: int, rescues: int) -> QpthDirections:
        """Say how qpth is to solve a program, after so many solves and rescues."""


class Solver:
    """Solves by the plan's back end, and by the other one where that fails its KKT check."""

    def __init__(self, backends: Backends) -> None:
        self._backends = backends
        self.solves = 0
        self.rescues = 0
        self.seconds = 0.0

    def solve(self, program: Program, guess: Guess, *, feasible: bool) -> Solution:
        """Solve a dense program. With `feasible`, a verdict of infeasibility is a failure too."""
        with self.count_time():
            backend, rescuer = self._order_backends(program)
            solution = backend(program, guess)
            self.solves += len(solution.outcome)
            if rescuer is not None:
                failed = indices(solution.outcome if feasible else solution.outcome == FAILED)
                if len(failed):
                    self.rescues += len(failed)
                    solution = put(solution, failed, rescuer(take(program, failed), take(guess, failed)))
        return solution

    def solve_low_rank(self, program: Program, guess: Guess) -> Solution:
        """Solve every member of a program whose B is `LowRank`."""
        self.solves += len(program.gradient)
        with self.count_time():
            return low_rank.solve(program, guess)

    def solve_soft(
        self, programs: Sequence[SoftProgram], low: Tensor, high: Tensor, guess: Guess
    ) -> Solution:
        """Solve one program for each member, with these limits of its rows."""
        with self.count_time():
            found = [
                program.solve(low[at], high[at], Guess(*(part[at] for part in guess)))
                for at, program in enumerate(programs)
            ]
            self.solves += len(found)
        return Solution(*map(torch.stack, zip(*found, strict=True)))

    def solve_sparse(self, quadratic: Quadratic, task: SparseTask) -> Solution:
        self.solves += len(task.softness)
        with self.count_time():
            return quadratic.solve(task)

    @contextmanager
    def count_time(self) -> Iterator[None]:
        check_clock()
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def convexify(self, given: Indefinite) -> Definite:
        """Give a positive definite Hessian to solve with."""
        with self.count_time():
            made = (
                convexify(given) if self._backends.uses_qpth(given.floor.is_cpu) else native.convexify(given)
            )
        return made

    def is_above(self, matrices: Tensor, diagonals: Tensor) -> Tensor:
        """Tell whether matrices − diag(diagonals) are positive definite."""
        return (is_above if self._backends.uses_qpth(diagonals.is_cpu) else native.is_above)(
            matrices, diagonals
        )

    def _order_backends(self, program: Program) -> tuple[Backend, Backend | None]:
        """Give the back end to try first, and the one to rescue it."""

        def solve_by_qpth(part: Program, guess: Guess) -> Solution:
            return qpth_backend.solve(part, guess, self._backends.direct_qpth(part, solves, self.rescues))

        solves = self.solves
        if self._backends.uses_qpth(program.gradient.is_cpu):
            return solve_by_qpth, native.solve
        return native.solve, solve_by_qpth if has_qpth() else None
