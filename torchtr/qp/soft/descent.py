"""Solves for the step itself, where the rows are too many for a Gram matrix.

The function is convex and piecewise quadratic, and falls at each iteration. So a step that is cut short
is still a good one.
"""

import torch
from torch import Tensor

from ...batch import indices
from ...batch.operator import Operator
from ..program import LowRank
from .inverse import Inverse

MOST_PRODUCTS, MOST_FACTORISATIONS = 200, 10
DECREASE = 1e-3  # A pass that gains less than this share of the gain so far, for each pass made, is the last.
SEARCHES = 30  # Newton's method on a line takes a few, and bisection backs it up.
NEWTON_VARIABLES, NEWTON_WORK = 4000, 2**35  # Up to these an n × n matrix takes about a second.
ROWS_AT_ONCE = 1024


def search_line(slope: float, curvature: float, rows: tuple[Tensor, ...], penalty: float) -> float:
    """The t ≥ 0 that minimises slope·t + ½curvature·t² + ½μ‖violation of low ≤ values + t·change ≤ high‖²."""
    (values, change, low, high), length, short, long = rows, 0.0, 0.0, torch.inf
    for _ in range(SEARCHES):
        moved = torch.add(values, change, alpha=length)
        excess = moved - moved.clamp(low, high)
        first = slope + length * curvature + penalty * float(excess @ change)
        second = curvature + penalty * float(change.square() @ ((excess != 0) | (low == high)).to(change))
        short, long = (length, long) if first < 0 else (short, length)
        if not (second > 0 and long > 0 and abs(first) > 1e-9 * length * second):
            break
        length -= first / second
        length = length if short < length < long else (short + long) / 2
    return length


class Descent:
    """Newton's method if the variables are few, and else conjugate gradients with H as the preconditioner."""

    def __init__(
        self, rows: Operator, hessian: LowRank, inverse: Inverse, pinned: Tensor, penalty: float
    ) -> None:
        self._rows, self._hessian, self._inverse, self._penalty = rows, hessian, inverse, penalty
        self._free, n = ~pinned, len(pinned)
        self._is_dense = (
            rows.select is not None and n <= NEWTON_VARIABLES and len(rows.lengths) * n * n <= NEWTON_WORK
        )
        self._active = torch.zeros_like(rows.lengths, dtype=torch.bool)
        self._matrices: tuple[Tensor, ...] = ()
        self._last: tuple[Tensor, ...] = ()
        self.is_exact = True  # whether every solve has converged

    def solve(self, gradient: Tensor, low: Tensor, high: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """The step and its multipliers."""
        step, values, gained, self._last = torch.zeros_like(gradient), torch.zeros_like(low), 0.0, ()
        for count in range(MOST_FACTORISATIONS if self._is_dense else MOST_PRODUCTS):
            excess = values - values.clamp(low, high)
            residual = (gradient + self._rows.transposed_times(self._penalty * excess)) * self._free
            active = (excess != 0) | (low == high) | ((guess != 0) & (count == 0))
            if self._is_dense and count and active.equal(self._active):
                break
            direction, curvature = (
                self._factorise(residual, active) if self._is_dense else self._conjugate(residual)
            )
            change = self._rows.times(direction)
            line = float(gradient @ direction), float(curvature @ direction), (values, change, low, high)
            length = search_line(*line, self._penalty)
            step, values, gradient = (
                step + length * direction,
                values + length * change,
                gradient + length * curvature,
            )
            gained += (gain := -length * float(residual @ direction))
            if not (count + 1) * gain > DECREASE * gained:  # the test of Nash and Sofer (1990)
                break
        else:
            self.is_exact = False
        return step, self._penalty * (values - values.clamp(low, high))

    def _conjugate(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The direction p of Polak and Ribière, and Bp, which follows the same recurrence."""
        scaled = self._inverse(residual)
        direction, curvature = -scaled, -residual
        if self._last:
            earlier, size, last_direction, last_curvature = self._last
            share = ((residual - earlier) @ scaled / size).clamp_min(0.0)
            direction, curvature = direction + share * last_direction, curvature + share * last_curvature
        self._last = residual, residual @ scaled, direction, curvature
        return direction, curvature

    def _factorise(self, residual: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """Newton's direction p, and Bp. Only the rows that have entered or left are multiplied out."""
        (diagonal, basis, middle), select, columns = self._hessian, self._rows.select, self._rows.columns
        assert select is not None
        if not self._matrices or not active.equal(self._active):
            hessian, square, _ = self._matrices or (
                torch.addmm(diagonal[0].diag(), basis[0].T, middle[0] @ basis[0]),
                residual.new_zeros(len(columns), len(columns)),
                residual,
            )
            for sign, changed in ((1, active & ~self._active), (-1, self._active & ~active)):
                for block in map(select, indices(changed).split(ROWS_AT_ONCE)):
                    square.addmm_(block.T, block, alpha=sign * self._penalty)
            matrix = hessian.index_put((columns.unsqueeze(1), columns), square, accumulate=True)
            root, failed = torch.linalg.cholesky_ex(matrix[self._free][:, self._free])
            if bool(failed):
                self._is_dense = self.is_exact = False
                return self._conjugate(residual)
            self._matrices, self._active = (hessian, square, root), active
        hessian, _, root = self._matrices
        found = torch.cholesky_solve(-residual[self._free, None], root)
        direction = torch.zeros_like(residual).masked_scatter_(self._free, found)
        return direction, hessian @ direction
