"""Solves for the multipliers of a working set of rows, through the Gram matrix AHAᵀ + I/μ."""

import numpy as np
import torch
from torch import Tensor

from ...batch import indices
from ...batch.clock import check_clock
from ...linalg import Operator
from ...linalg.operator import allocate_matrix
from .inverse import Inverse

GRAM_BLOCK_ROWS = 96  # rows at a time, so that little more than the lower triangle is computed
GRAM_SHIFT = 1e-14  # of the Gram matrix's trace: the least shift that keeps it definite
MIN_ADDED = 30  # The working set grows by the worst rows: by so many, or to twice its size.
# Beyond these entries of the rows, or these multiplications for their Gram matrix, products are quicker.
MAX_GRAM_ENTRIES, MAX_GRAM_WORK = 2**25, 2**34
FEW_INEQUALITIES, GRAM_EXCHANGES = 150, 8  # Beyond the first, it pays to exchange many rows at a time.
SAME_ROW = 1e-13  # of a row's length


class Gram:
    """Rows outside the working set cost only a product with the step, to see that they hold."""

    def __init__(self, rows: Operator, inverse: Inverse, penalty: float) -> None:
        self._rows, self._inverse, self._penalty = rows, inverse, penalty
        self._members = rows.columns[:0]  # of the working set: the equalities, and then the others
        self._sides = rows.lengths[:0]  # +1 where an inequality's upper limit counts, and −1 for the lower
        self._parts: tuple[Tensor, ...] = ()
        self._matrix = self._root = rows.lengths.new_empty(0, 0)
        self._equalities, self._copies = self._members, self._members
        self._counts, self._is_started = self._sides, False
        self.is_exact = True  # whether rounding has left 1/μ as it is

    def solve(
        self, gradient: Tensor, low: Tensor, high: Tensor, guess: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """Give the step and its multipliers, or None if too many rows take part."""
        rows, equal = self._rows, low == high
        step = -self._inverse(gradient)
        unconstrained = values = rows.times(step)
        if not self._is_started:
            self._is_started, sides = True, guess.sign().where(~equal, 0.0)
            sides = sides.where(torch.where(sides > 0, high, low).isfinite(), 0.0)
            if not self._extend(indices(sides != 0), sides, self._merge_copies(indices(equal), gradient)):
                return None
        while True:
            check_clock()
            multipliers = torch.zeros_like(low)
            if len(self._members):
                multipliers = self._solve_working_set(unconstrained - low, unconstrained - high)
                step = -self._inverse(gradient + rows.transposed_times(multipliers))
                if len(self._equalities) == len(low):
                    return step, multipliers
                values = rows.times(step)
            # A row with two limits may enter once for each.
            excess = (values - values.clamp(low, high)).masked_fill_(equal, 0.0)
            inequalities = self._members[len(self._counts) :]
            excess[inequalities[excess[inequalities] * self._sides > 0]] = 0.0
            if not (count := int(excess.count_nonzero())):
                return step, multipliers
            worst = excess.abs().topk(min(count, max(MIN_ADDED, len(inequalities)))).indices
            if not self._extend(worst, excess.sign(), worst[:0]):
                return None

    def _merge_copies(self, equalities: Tensor, like: Tensor) -> Tensor:
        """Give one of each set of equal rows, such as the two triangles of WWᵀ have.

        It then weighs for all.
        """
        generic = torch.arange(len(like)).to(like).square_().sin_()
        keys = (self._rows.times(generic) + self._rows.lengths)[equalities]
        keys, order = keys.sort()
        is_first = keys.diff(prepend=keys[:1] - torch.inf) > SAME_ROW * self._rows.lengths[equalities[order]]
        self._equalities, self._copies = equalities[order], is_first.cumsum(0) - 1
        self._counts = torch.bincount(self._copies).to(keys)
        return self._equalities[is_first]

    def _extend(self, inequalities: Tensor, sides: Tensor, equalities: Tensor) -> bool:
        new, known, select = torch.cat([equalities, inequalities]), len(self._members), self._rows.select
        size, width = known + len(new), len(self._rows.columns)
        if select is None or size * width > MAX_GRAM_ENTRIES or size**2 * (width + size) > MAX_GRAM_WORK:
            return False
        if not len(new):
            return True
        self._members = torch.cat([self._members, new])
        self._sides = torch.cat([self._sides, sides[inequalities]])
        parts = self._inverse.split(select(new), self._rows.columns)
        self._parts = tuple(map(torch.cat, zip(self._parts, parts, strict=True))) if known else parts
        rows, left, right = self._parts
        left, right = torch.cat([left, right], 1), torch.cat([right, left], 1)
        matrix = allocate_matrix(size, size, rows).zero_()
        matrix[:known, :known] = self._matrix
        for start in range(known, size, GRAM_BLOCK_ROWS):
            end = start + GRAM_BLOCK_ROWS
            block = matrix[start:end, :end]
            block.addmm_(left[start:end], right[:end].T).addmm_(rows[start:end], rows[:end].T)
        self._matrix = matrix
        self._factorise()
        return True

    def _factorise(self) -> None:
        shifts = torch.cat([1 / self._counts, torch.ones_like(self._sides)]) / self._penalty
        least = GRAM_SHIFT * float(self._matrix.diagonal().abs().sum())
        while True:
            check_clock()
            self.is_exact &= 1 / self._penalty >= least
            # LAPACK works by columns, so as the transpose's upper factor this needs no further copy.
            self._root = allocate_matrix(len(shifts), len(shifts), shifts).copy_(self._matrix)
            self._root.diagonal().add_(shifts.clamp_min(least))
            failed = shifts.new_empty((), dtype=torch.int32)
            torch.linalg.cholesky_ex(self._root.T, upper=True, out=(self._root.T, failed))
            if not bool(failed) or not 0 < least < torch.inf:
                return
            least = 100 * max(least, 1 / self._penalty)

    def _solve_working_set(self, above_low: Tensor, above_high: Tensor) -> Tensor:
        """Minimise ½‖Lᵀy − L⁻¹r‖². The equalities come first, so they can always cancel their part."""
        count, root, sides = len(self._counts), self._root, self._sides
        inequalities = self._members[count:]
        means = (
            torch.zeros_like(self._counts).index_add_(0, self._copies, above_low[self._equalities])
            / self._counts
        )
        excess = torch.cat([means, torch.where(sides > 0, above_high[inequalities], above_low[inequalities])])
        half = torch.linalg.solve_triangular(root, excess.unsqueeze(1), upper=False).squeeze(1)
        multipliers, shared = torch.zeros_like(above_low), half[:count]
        if len(sides):
            signed = sides * _solve_nonnegative(root[count:, count:].T * sides, half[count:])
            multipliers.index_add_(0, inequalities, signed)
            shared = shared - signed @ root[count:, :count]
        shared = torch.linalg.solve_triangular(
            root[:count, :count].T, shared.unsqueeze(1), upper=True
        ).squeeze(1)
        return multipliers.index_copy_(0, self._equalities, (shared / self._counts)[self._copies])


def _solve_nonnegative(matrix: Tensor, target: Tensor) -> Tensor:
    """Give the y ≥ 0 that minimises ‖matrix·y − target‖."""
    if len(target) > FEW_INEQUALITIES:  # Block principal pivoting is quick, but may cycle.
        square, pull = matrix.T @ matrix, target @ matrix
        free = pull > 0
        for _ in range(GRAM_EXCHANGES):
            check_clock()
            root = torch.linalg.cholesky_ex(square[free][:, free]).L
            found = torch.zeros_like(pull).masked_scatter_(free, torch.cholesky_solve(pull[free, None], root))
            wanted = torch.where(free, found >= 0, square @ found < pull)
            if wanted.equal(free):
                return found
            free = wanted
    from scipy.optimize import nnls

    given = (np.nan_to_num(part.cpu().numpy()) for part in (matrix, target))
    return torch.from_numpy(nnls(*given, maxiter=100 * len(target))[0]).to(target)
