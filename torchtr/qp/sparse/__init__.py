"""Sparse programs, on the host.

`structure` orders and analyses the KKT matrix once. The `kernel` factorises it, reads its inertia to make B
convex, and solves by active sets from a guess or from an interior point. `fill` tells beforehand what the
factors cost.
"""

from __future__ import annotations

import ctypes
import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...batch import indices, put, take
from ...batch.allocation import allocate, check_addressable
from ...batch.threads import run_in_threads
from ...compiler import needs_torch
from ...compiler.control import call, is_recording
from ...linalg import Hessian, LowRank, Sparse
from ..program import SOLVED, Guess, ProgramVectors, Solution
from . import layout
from .stand_ins import StandIn
from .structure import find_qdldl, find_structure

FACTOR_ENTRIES_FOR_A_THREAD = 1000  # Below so many, starting a thread costs more than it saves.
LONG_FACTORISATIONS = 1e6  # operations for all members, from which a call may take tenths of a second


class SparseTask(NamedTuple):
    """A program with a Quadratic's matrices, and how to go about it."""

    program: ProgramVectors
    guess: Guess
    softness: Tensor  # A row may be violated by v, at a cost of ½v²/softness. Zero makes them hard.
    is_thorough: Tensor  # whether to turn to an interior point, at ten times the cost, if the guess fails


class Quadratic(NamedTuple):
    """The B and the A that several programs share.

    The variables are measured by their `shape`, and the objective's curvature by its `cost`.
    """

    hessian: Sparse
    rows: Sparse
    shape: Tensor
    cost: Tensor
    change: Tensor  # that makes B convex, for each variable and row, in the kernel's own units
    added: int  # the variables, and as many rows, by which a low-rank B was written as a sparse one

    @classmethod
    def of(cls, hessian: Hessian, rows: Sparse, shape: Tensor, cost: Tensor) -> Quadratic:
        hessian, lifted = cast("Sparse | LowRank", hessian).lift(rows, shape)
        (m, n), added = lifted.pattern.shape, lifted.pattern.shape[0] - rows.pattern.shape[0]
        shape = torch.nn.functional.pad(shape, (0, added), value=1.0)
        return cls(hessian, lifted, shape, cost, shape.new_zeros((shape.shape[0], n + m)), added)

    def convexify(self, fixed: Guess, active: Guess, softness: Tensor | None = None) -> Quadratic:
        """Make B convex along the `fixed` rows and variables, sparing the steps that keep the `active`.

        With a `softness`, the fixed rows only resist.
        """
        if self.added:  # A low-rank B is convex by its making.
            return self
        diagonal = None
        if softness is not None:
            diagonal = self._join(torch.zeros_like(self.shape), -softness.unsqueeze(1) * fixed.multipliers)
        return self._replace(
            change=self._examine(layout.CONVEXIFIES, fixed, self._join(*active[::-1]), diagonal)
        )

    def is_convex(self, held: Guess, diagonal: Tensor) -> Tensor:
        """Tell whether B + diag(diagonal) is convex along the `held` limits."""
        return self._examine(layout.TESTS_INERTIA, held, self.change, self._join(diagonal))[:, 0] != 0

    def find_flattest(self, held: Guess, start: Tensor) -> Tensor:
        """Find a direction along the `held` variables and rows, with about the least curvature."""
        return self._split(self._examine(layout.FINDS_FLATTEST, held, self._join(start)))[0]

    def solve_equations(
        self, held: Guess, force: Tensor, moves: Tensor, pivots: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Solve Bu + Aᵀw = `force` for w and a u that keeps the `held` variables and `moves` such rows."""
        return self._split(
            self._examine(layout.SOLVES_EQUATIONS, held, self._join(force, moves), pivots=pivots)
        )

    def solve(self, task: SparseTask, pivots: bool = False) -> Solution:
        (program, guess, softness, is_thorough), width = task, self.change.shape[1:]
        operands = [
            self._join(program.gradient),
            self._join(program.lower, program.row_lower, -math.inf),
            self._join(program.upper, program.row_upper, math.inf),
            self._join(*guess[::-1]),
            torch.stack([program.rounding, softness, is_thorough.double()], 1),
        ]
        values, forces, outcome = self._run(layout.SOLVES, operands, [width, width, ()], pivots)
        step = self._split(values)[0].clamp(program.lower, program.upper)
        return Solution(step, *self._split(forces)[::-1], outcome.long())

    def rescue(self, task: SparseTask, solution: Solution, mask: Tensor) -> Solution:
        """Solve again on pivoted factors, for the members in `mask` that have no solution yet.

        Regularised ones cannot resolve singular values of the rows below about 1e-6. A second difference over
        a thousand points has such. This takes several times as long, and no program can call it.
        """
        failed = mask & (solution.outcome != SOLVED)
        if not needs_torch(failed):
            return solution
        quadratic, task = take((self, task), members := indices(failed))
        return put(solution, members, quadratic.solve(task, pivots=True))

    def _examine(
        self, task: int, held: Guess, vector: Tensor, diagonal: Tensor | None = None, pivots: bool = False
    ) -> Tensor:
        marks = self._join(held.bound_multipliers != 0, held.multipliers != 0, 0.0, 1.0)
        return self._run(
            task,
            [marks, torch.zeros_like(marks) if diagonal is None else diagonal, vector],
            [self.change.shape[1:]],
            pivots,
        )[0]

    def _run(
        self, task: int, operands: list[Tensor], shapes: list[tuple[int, ...]], pivots: bool
    ) -> list[Tensor]:
        structure = find_structure(self.hessian.pattern, self.rows.pattern)
        kernel = structure.describe_kernel(task)
        inputs = [self.hessian.values, self.rows.values, self.shape, self.cost, self.change, *operands]
        if is_recording():
            return call(kernel, inputs, shapes)
        size, (_, n) = len(self.cost), self.rows.pattern.shape
        tails = [
            (len(self.hessian.pattern.rows),),
            (len(self.rows.pattern.rows),),
            (n,),
            (),
            *[(structure.size,)] * 5,
            (3,),
        ]
        check_addressable(inputs, [(size, *tail) for tail in tails[: len(inputs)]], torch.float64)
        tensors = [tensor.contiguous() for tensor in inputs] + [allocate((size, *shape)) for shape in shapes]
        stand_in = StandIn(structure, pivots) if pivots or not find_qdldl() else None
        address = 0 if stand_in is None else ctypes.cast(stand_in.callback, ctypes.c_void_p).value or 0
        given = [*kernel.sizes[:2], address, pivots, *map(Tensor.data_ptr, tensors)]
        threads = 1 if stand_in else size * structure.factor_entries // FACTOR_ENTRIES_FOR_A_THREAD
        is_long = size * structure.operations > LONG_FACTORISATIONS
        run_in_threads(kernel.load(kernel.name), given, size, threads, kernel.room, is_long=is_long)
        if stand_in is not None and stand_in.error is not None:
            raise stand_in.error
        return tensors[len(inputs) :]

    def _join(
        self, variables: Tensor, rows: Tensor | None = None, new_variables: float = 0.0, new_rows: float = 0.0
    ) -> Tensor:
        """Give one vector for the variables and the rows, each followed by those that have been added."""
        size, m = variables.shape[0], self.rows.pattern.shape[0] - self.added
        parts = [variables.double(), self.shape.new_zeros((size, m)) if rows is None else rows.double()]
        if self.added:
            parts = [parts[0], self.shape.new_full((size, self.added), new_variables), parts[1]]
            parts.append(self.shape.new_full((size, self.added), new_rows))
        return torch.cat(parts, 1)

    def _split(self, joined: Tensor) -> tuple[Tensor, Tensor]:
        m, n = self.rows.pattern.shape
        return joined[:, : n - self.added], joined[:, n : n + m - self.added]
