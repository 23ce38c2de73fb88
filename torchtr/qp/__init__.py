"""Batches of convex quadratic programs, and the back ends that solve them."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from importlib.util import find_spec

import torch
from torch import Tensor

from ..batch import indices, put, take
from ..linalg import LowRank, Sparse
from . import low_rank, native, qpth_backend
from .definite import Definite, Indefinite, convexify, is_above
from .program import FAILED, SOLVED, Guess, Program, ProgramVectors, Solution
from .soft import SoftProgram
from .sparse import Effort, Quadratic, Structures

__all__ = [
    "FAILED",
    "Effort",
    "SOLVED",
    "Guess",
    "Indefinite",
    "Program",
    "ProgramVectors",
    "Quadratic",
    "Solution",
    "Solver",
]

Backend = Callable[[Program, Guess], Solution]

# A device takes as long for one hard QP as for thousands, so the CPU kernel may take this share of them all.
HOST_SHARE = 0.02
# One call may use up this much of what is left of that share. An interior-point method takes thousands of
# launches, and to spare those a call may exceed the share by this part of it.
SHARE_FOR_A_CALL, SHARE_OF_HARD = 0.25, 0.2
MIN_SLOW_QPS_FOR_CPU, MIN_HARD_QPS_FOR_CPU = 4, 100
MAX_ENTRIES_FOR_THE_HOST = 2**21


@cache
def has_qpth() -> bool:
    """Whether qpth is installed. Python 3.13 and later go without it."""
    return find_spec("qpth") is not None


class Solver:
    """Solves by the named back end, and by the other one where that fails its KKT check."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.solves = 0
        self.rescues = 0
        self.seconds = 0.0
        self._structures = Structures()

    def solve(self, program: Program, guess: Guess, *, feasible: bool) -> Solution:
        """Solve a dense program. With `feasible`, a verdict of infeasibility is a failure too."""
        with self.count_time():
            backend, rescuer = self._backends(program)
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

    def prepare_sparse(
        self, hessian: Sparse | LowRank, rows: Sparse, shape: Tensor, cost: float
    ) -> Quadratic:
        with self.count_time():
            return Quadratic(self._structures, hessian, rows, shape, cost)

    def solve_sparse(
        self,
        quadratic: Quadratic,
        program: ProgramVectors,
        guess: Guess,
        softness: float,
        effort: Effort,
    ) -> Solution:
        self.solves += 1
        with self.count_time():
            return quadratic.solve(program, guess, softness, effort)

    @contextmanager
    def count_time(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def convexify(self, given: Indefinite) -> Definite:
        """A positive definite Hessian to solve with."""
        with self.count_time():
            made = convexify(given) if self._uses_qpth(given.floor) else native.convexify(given)
        return made

    def is_above(self, matrices: Tensor, diagonals: Tensor) -> Tensor:
        """Whether matrices − diag(diagonals) are positive definite."""
        return (is_above if self._uses_qpth(diagonals) else native.is_above)(matrices, diagonals)

    def _backends(self, program: Program) -> tuple[Backend, Backend | None]:
        if not self._uses_qpth(program.gradient):
            return native.solve, qpth_backend.solve if has_qpth() else None
        if self.name == "qpth":
            return qpth_backend.solve, native.solve
        size, m, n = program.rows.shape
        allowed, most = HOST_SHARE * (self.solves + size), MAX_ENTRIES_FOR_THE_HOST // (n * (n + m))
        spare = min(max(int(SHARE_FOR_A_CALL * (allowed - self.rescues)), MIN_SLOW_QPS_FOR_CPU), most)
        hard = min(max(int(SHARE_OF_HARD * allowed), MIN_HARD_QPS_FOR_CPU), most)
        return partial(qpth_backend.solve, spare=spare, hard=hard), native.solve

    def _uses_qpth(self, data: Tensor) -> bool:
        return self.name == "qpth" or (self.name == "auto" and not data.is_cpu and has_qpth())
