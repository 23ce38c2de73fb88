"""Sparse programs of one member, on the host.

`kkt` factorises the KKT matrix, and `definite` reads its inertia to make B convex. `active_set` solves a
program from a good guess, and `interior` finds such a guess, or failing that `rescue`. `fill` tells
beforehand what the factors cost.
"""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from ...batch import TINY
from ...linalg import LowRank, Sparse
from ..program import FAILED, SOLVED, Guess, ProgramVectors, Solution
from .active_set import solve_on_active_set
from .definite import find_change, find_flattest
from .interior import solve_interior
from .kkt import Restriction, Structures, System
from .member import SparsePoint, SparseProgram
from .rescue import solve_with_pivots

__all__ = ["Effort", "Quadratic", "Structures"]


class Effort(IntEnum):
    """The last method to try. Each takes about ten times as long as the one before."""

    ACTIVE_SET = 0
    INTERIOR_POINT = 1
    PIVOTING = 2


class Quadratic:
    """The B and the A that several programs share. Every tensor has one member.

    The variables are measured by their `shape`, and the objective's curvature by its `cost`. What is not
    finite fails the solvers' own checks, so NumPy need not speak of it.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, structures: Structures, hessian: Sparse | LowRank, rows: Sparse, shape: Tensor, cost: float
    ) -> None:
        self._shape, self._is_convex = rows.pattern.shape, hessian.is_definite
        structure, entries = structures.arrange(hessian, rows, shape)
        self._n, self._added = structure.n, structure.n - self._shape[1]
        self._sizes = self._join(shape, 1.0, 1.0, 1.0)[: self._n]
        self._system = System.equilibrate(structure, entries, self._sizes, cost)
        scale = self._system.scale
        self._units = np.r_[scale[: self._n], 1 / scale[self._n :]]  # of d, and of Ad
        self._augmentation = np.zeros_like(scale)

    @np.errstate(all="ignore")
    def convexify(self, fixed: Guess, active: Guess) -> None:
        """Make B convex along the `fixed` rows and variables, sparing the steps that keep the `active`."""
        if self._is_convex:
            return
        always = self._mark(fixed)
        expected = self._mark(active) & ~always
        weight, shift = find_change(self._system, always, expected, self._metric)
        self._augmentation = weight * expected
        self._system = self._system.add_diagonal(self._augmentation[: self._n] + shift)
        self._augmentation[: self._n] = 0.0

    @np.errstate(all="ignore")
    def is_convex(self, held: Guess, softness: float = 0.0, shift: float = 0.0) -> bool:
        """Tell whether B + shift·diag(shape)⁻² is convex along the `held` limits. Soft rows only resist."""
        return self._restrict(held, softness, shift).is_convex()

    @np.errstate(all="ignore")
    def find_flattest(self, held: Guess, start: Tensor) -> Tensor:
        """Find a direction along the `held` variables and rows, with about the least curvature."""
        is_held = self._mark(held)
        found = find_flattest(self._system, is_held, self._metric, self._join(start, 0.0) / self._units)
        return self._split(found * self._units)[0]

    @np.errstate(all="ignore")
    def solve_equations(self, held: Guess, force: Tensor) -> tuple[Tensor, Tensor]:
        """Solve Bu + Aᵀw = `force` for w and a u that moves no `held` variable or row."""
        restriction, scale = self._restrict(held, 0.0, 0.0), self._system.scale
        side = self._join(force, 0.0) * scale * restriction.kept
        return self._split(restriction.solve(side, np.zeros_like(side)) * scale)

    @np.errstate(all="ignore")
    def solve(self, program: ProgramVectors, guess: Guess, softness: float, effort: Effort) -> Solution:
        """Solve the program with these vectors, by methods up to this `effort`."""
        member, size = self._describe(program, softness)
        guessed = self._join(guess.bound_multipliers, guess.multipliers) * self._units / size
        start = SparsePoint(np.zeros_like(guessed), guessed * (not softness), member.choose_sides(guessed))
        point, is_solved = solve_on_active_set(member, start)
        is_solved = is_solved and member.holds_at_its_prices(point)
        for method, pivots in ((solve_interior, False), (solve_with_pivots, True))[:effort]:
            if not is_solved:
                near, is_near = method(member)
                exact, is_exact = solve_on_active_set(member, near, pivots)
                point, is_solved = exact if is_exact else near, is_near or is_exact
                is_solved = is_solved and (pivots or member.holds_at_its_prices(point))
        # The added curvature has carried ρ·aᵀd of each multiplier.
        whole = point.multipliers + self._augmentation * point.values
        whole *= (whole * point.sides > 0) | (member.lower == member.upper)
        bound_multipliers, multipliers = self._split(whole * size / self._units)
        step, side = self._split(point.values * size * self._units)[0], self._split(point.sides)[0]
        step = step.where(side == 0, program.upper.where(side > 0, program.lower))
        outcome = torch.full_like(program.rounding, SOLVED if is_solved else FAILED, dtype=torch.int64)
        return Solution(step.clamp(program.lower, program.upper), multipliers, bound_multipliers, outcome)

    @property
    def _metric(self) -> np.ndarray:
        """diag(shape)⁻², equilibrated."""
        return (self._units[: self._n] / self._sizes) ** 2

    def _mark(self, held: Guess) -> np.ndarray:
        return self._join(held.bound_multipliers, held.multipliers, 0.0, 1.0) != 0

    def _restrict(self, held: Guess, softness: float, shift: float) -> Restriction:
        diagonal = np.r_[shift * self._metric, -softness / self._units[self._n :] ** 2]
        return self._system.restrict(self._mark(held) == self._system.structure.is_row, diagonal)

    def _describe(self, program: ProgramVectors, softness: float) -> tuple[SparseProgram, float]:
        """Give the program, and the size that it was divided by to make its gradient or its violation 1."""
        units = self._units
        gradient = self._join(program.gradient, 0.0) * units
        lower = self._join(program.lower, program.row_lower, -np.inf) / units
        upper = self._join(program.upper, program.row_upper, np.inf) / units
        size = max(np.abs(gradient).max(), lower.max(), -upper.min(), TINY)
        rounding = self._join(0.0, float(program.rounding)) / units
        limits = lower / size, upper / size, self._join(0.0, softness) / units**2, rounding / size
        return SparseProgram(self._system, gradient / size, self._augmentation, *limits), size

    def _join(
        self,
        variables: Tensor | float,
        rows: Tensor | float,
        added_variables: float = 0.0,
        added_rows: float = 0.0,
    ) -> np.ndarray:
        """Give one array for the variables and the rows, each followed by those that lifting has added."""
        (m, n), parts = self._shape, (variables, added_variables, rows, added_rows)
        return np.concatenate(
            [
                part[0].numpy() if isinstance(part, Tensor) else np.full(count, part)
                for part, count in zip(parts, (n, self._added, m, self._added), strict=True)
            ],
            dtype=float,
        )

    def _split(self, joined: np.ndarray) -> tuple[Tensor, Tensor]:
        (m, n), whole = self._shape, torch.from_numpy(joined).nan_to_num(0.0, 0.0, 0.0).unsqueeze(0)
        return whole[:, :n], whole[:, self._n : self._n + m]
