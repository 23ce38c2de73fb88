"""The KKT matrix [B + diag(p), Aᵀ; A, −diag(q)] of one member, and its LDLᵀ factorisation by QDLDL.

QDLDL orders the matrix once and never pivots, which is sound for a quasi-definite one (Vanderbei, 1995). So
both diagonals are regularised, and each solve is refined against the true matrix.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...batch.clock import check_clock, read_clock
from ...linalg import LowRank, Pattern, Sparse

# In an equilibrated matrix. Their product must exceed the precision, or the pivots' signs are rounding.
REGULARISATION = 1e-7
PIVOTED_REGULARISATION = 1e-18  # only so that dependent rows seldom give a pivot of exactly zero
# Rows with a least singular value σ give the matrix an eigenvalue of σ²/B. So a pivoted factorisation takes B
# times this, and then resolves σ down to about 1e-12 (Björck, 1967).
PIVOTED_WEIGHT = 2.0**-26
EQUILIBRATIONS, MAX_SCALE = 2, 1e6
MAX_REFINEMENTS, RESIDUAL = 20, 1e-13
MIN_PROGRESS = 0.9


class Structure:
    """What all matrices of these two patterns share: the layout of their entries, and the ordering."""

    def __init__(self, hessian: Pattern, rows: Pattern) -> None:
        from scipy.sparse import csc_matrix

        m, n = rows.shape
        self.n, self.size = n, n + m
        self.is_row = np.arange(n + m) >= n
        self._is_upper = (hessian.rows <= hessian.columns).numpy()
        corner = np.arange(n, n + m)
        first = np.r_[hessian.rows.numpy()[self._is_upper], rows.columns.numpy(), corner]
        second = np.r_[hessian.columns.numpy()[self._is_upper], rows.rows.numpy() + n, corner]
        self._upper = csc_matrix((np.arange(len(first)), (first, second)), shape=(n + m, n + m))
        self._order, self._lower = self._upper.data, self._upper.T
        self.first, self.second = first[self._order], second[self._order]
        self.diagonal = self._upper.indptr[1:] - 1
        self._solver: Any = None
        self._factored = np.empty(0)
        self.seconds = 0.0  # that the last factorisation took

    def arrange(self, hessian: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Give the entries of the upper triangle, column by column."""
        return np.concatenate([hessian[self._is_upper], rows, np.zeros(self.size - self.n)])[self._order]

    def fill(self, entries: np.ndarray, is_lower: bool = False) -> Any:
        """Give a triangle, for SciPy. Its constructor would check the indices each time."""
        matrix = copy(self._lower if is_lower else self._upper)
        matrix.data = entries
        return matrix

    def multiply(self, entries: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Give the product with the symmetric matrix that has these entries."""
        upper, lower, diagonal = self.fill(entries), self.fill(entries, True), entries[self.diagonal]
        return lambda vector: upper @ vector + lower @ vector - diagonal * vector

    def factorise(self, entries: np.ndarray) -> Any:
        """Factorise by QDLDL, whose solver holds only the latest factorisation."""
        import qdldl

        began = read_clock()
        if self._solver is None:
            try:
                self._solver, self._factored = qdldl.Solver(self.fill(entries), upper=True), entries
            except RuntimeError:
                # A zero pivot. An update leaves that to the inertia or the residual to show.
                self._solver = qdldl.Solver(self.fill(1.0 * (self.first == self.second)), upper=True)
        if not np.array_equal(entries, self._factored):
            self._factored = entries[:0]
            self._solver.update(self.fill(entries), upper=True)
            self._factored = entries
        self.seconds = read_clock() - began if self._factored is entries else self.seconds
        return self._solver

    def factorise_with_pivots(self, entries: np.ndarray) -> Any:
        """Factorise by SuperLU, or give None if the matrix is singular."""
        from scipy.sparse.linalg import splu

        try:
            return splu(self.fill(entries) + self.fill(entries * (self.first != self.second), True))
        except RuntimeError:
            return None


class Structures:
    """Keeps the structures of the latest pattern of the rows, one for each kind of B."""

    def __init__(self) -> None:
        self._rows: Pattern | None = None
        self._kept: dict[Pattern, Structure] = {}

    def arrange(self, hessian: Sparse | LowRank, rows: Sparse, shape: Tensor) -> tuple[Structure, np.ndarray]:
        """Lay out one member's KKT matrix, in variables of this `shape`."""
        if rows.pattern is not self._rows:
            self._rows, self._kept = rows.pattern, {}
        hessian, rows = hessian.lift(rows, shape)
        if hessian.pattern not in self._kept:
            self._kept[hessian.pattern] = Structure(hessian.pattern, rows.pattern)
        structure = self._kept[hessian.pattern]
        return structure, structure.arrange(hessian.values[0].numpy(), rows.values[0].numpy())


class System(NamedTuple):
    """The matrix of one program, equilibrated: its variables are x/scale and y/scale."""

    structure: Structure
    entries: np.ndarray
    scale: np.ndarray  # (n + m,)

    @classmethod
    def equilibrate(
        cls, structure: Structure, entries: np.ndarray, shape: np.ndarray, cost: float
    ) -> "System":
        """Equilibrate by Ruiz's method, from variables of this `shape` and an objective of this size."""
        n, first, second = structure.n, structure.first, structure.second
        start = np.r_[shape / np.sqrt(cost), np.full(structure.size - n, np.sqrt(cost))]
        scale = start
        for _ in range(EQUILIBRATIONS + 1):
            sizes, largest = np.abs(entries) * scale[first] * scale[second], np.zeros(structure.size)
            np.maximum.at(largest, first, sizes)
            np.maximum.at(largest, second, sizes)
            scale = np.minimum(scale / np.sqrt(np.where(largest > 0, largest, 1.0)), MAX_SCALE * start)
        return cls(structure, entries * scale[first] * scale[second], scale)

    def restrict(self, kept: np.ndarray, diagonal: np.ndarray, pivots: bool = False) -> "Restriction":
        """Add `diagonal`, and keep only the `kept` variables and rows. With `pivots` there is no inertia."""
        structure = self.structure
        check_clock()
        entries = self.entries * (kept[structure.first] & kept[structure.second])
        entries[structure.diagonal] += diagonal * kept
        signs = np.where(structure.is_row, -1.0, 1.0)
        scale: np.ndarray | float = 1.0
        if pivots:
            scale = PIVOTED_WEIGHT ** (signs / 2)
            entries *= scale[structure.first] * scale[structure.second]
        regularised = entries.copy()
        regularised[structure.diagonal] += signs * np.where(
            kept, PIVOTED_REGULARISATION if pivots else REGULARISATION, 1.0
        )
        solver = structure.factorise_with_pivots(regularised) if pivots else None
        if pivots and solver is None:
            return self.restrict(kept, diagonal)
        return Restriction(structure, kept, entries, solver or structure.factorise(regularised), scale)

    def add_diagonal(self, diagonal: np.ndarray) -> "System":
        """Add a diagonal to B."""
        entries = self.entries.copy()
        entries[self.structure.diagonal[: len(diagonal)]] += diagonal
        return self._replace(entries=entries)


class Restriction(NamedTuple):
    """Valid until the structure's next factorisation."""

    structure: Structure
    kept: np.ndarray
    entries: np.ndarray
    solver: Any
    scale: np.ndarray | float  # the entries are those for the unknowns divided by this

    def is_convex(self) -> bool:
        """Tell whether B is positive definite along the rows: the inertia is then (n, m) (Gould, 1985)."""
        pivots = self.solver.factors()[1]
        return int((pivots > 0).sum()) == self.structure.n and bool((np.abs(pivots) > 0).all())

    def solve(self, side: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Solve by generalised conjugate residuals, with the factorisation as the preconditioner."""
        times = self.structure.multiply(self.entries)
        answer, earlier = start / self.scale, list[tuple[np.ndarray, np.ndarray]]()
        residual = side * self.scale - times(answer)
        first = left = np.linalg.norm(residual)
        for _ in range(MAX_REFINEMENTS):
            check_clock()
            if not left > RESIDUAL * first:
                break
            direction = self.solver.solve(residual)
            image = times(direction)
            for old_direction, old_image in earlier:
                overlap = old_image @ image
                direction, image = direction - overlap * old_direction, image - overlap * old_image
            if not (length := np.linalg.norm(image)) > 0:
                break
            direction, image = direction / length, image / length
            share = image @ residual
            shorter = residual - share * image
            if not np.linalg.norm(shorter) < MIN_PROGRESS * left:
                if not earlier:
                    answer = answer + length * direction
                break
            answer, residual, left = answer + share * direction, shorter, np.linalg.norm(shorter)
            earlier.append((direction, image))
        return answer * self.scale
