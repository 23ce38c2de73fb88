"""Solves for the step itself, where the rows are too many for a Gram matrix.

The function is convex and piecewise quadratic, and falls at each iteration. So a step that is cut short
is still a good one.
"""

import itertools

import torch
from torch import Tensor

from ...batch import indices
from ...batch.operator import Operator
from ..program import LowRank
from .inverse import Inverse

MOST_PRODUCTS, MOST_FACTORISATIONS, DUAL_EXCHANGES = 200, 20, 8
SLOWEST_RATE = 0.9  # at which the squared residual of the multipliers must fall with each product
# The gradient r bounds the error of the step: it is at most rᵀHr in B's norm. Beside dᵀBd, the first share
# ends the search. Beyond the second, the multipliers are too rough to call the program solved.
ACCURATE, ROUGH = 1e-2, 1e2
# After so many passes, Nash and Sofer's (1990) test also does: the last pass has gained less than this
# share of their mean gain.
PATIENCE, DECREASE = 25, 0.1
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
        step, values, curved = torch.zeros_like(gradient), torch.zeros_like(low), torch.zeros_like(gradient)
        gains, self._last, first = [0.0], (), None
        if not self._is_dense:
            multipliers, first, is_solved = self._solve_dual(gradient, low, high, guess)
            if is_solved:
                return first[0], multipliers
        for count in itertools.count():
            multipliers = self._penalty * (values - values.clamp(low, high))
            residual = (gradient + curved + self._rows.transposed_times(multipliers)) * self._free
            scaled = self._inverse(residual)
            error, size = float(residual @ scaled), float(step @ curved)
            is_slow = count >= PATIENCE and count * gains[-1] <= DECREASE * sum(gains)
            if (
                not error > ACCURATE * size
                or is_slow
                or count >= (MOST_FACTORISATIONS if self._is_dense else MOST_PRODUCTS)
            ):
                break
            active = (multipliers != 0) | (low == high) | ((guess != 0) & (count == 0))
            found, first = self._factorise(residual, active) if self._is_dense else first, None
            direction, curvature = found or self._conjugate(residual, scaled)
            change = self._rows.times(direction)
            line = (
                float((gradient + curved) @ direction),
                float(curvature @ direction),
                (values, change, low, high),
            )
            length = search_line(*line, self._penalty)
            step, values, curved = (
                step + length * direction,
                values + length * change,
                curved + length * curvature,
            )
            gains.append(-length * float(residual @ direction))
        self.is_exact &= error <= ROUGH * size
        return step, multipliers

    def _solve_dual(
        self, gradient: Tensor, low: Tensor, high: Tensor, guess: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor], bool]:
        """Conjugate gradients on (AHAᵀ + I/μ)y = r, for the rows that the guess takes as active.

        Unlike the search for the step, this is no harder for a large μ if the rows are independent.
        Returns y, its step d with Bd, and whether the duality gap shows that they solve the program.
        """
        equal, multipliers = low == high, guess
        sides = guess.sign() * torch.where(guess > 0, high, low).isfinite()
        for _ in range(DUAL_EXCHANGES):
            active = equal | (sides != 0)
            limits = torch.where(sides > 0, high, low).where(active, 0.0)
            multipliers, step, curved, values, has_converged = self._balance(
                gradient, limits, active, multipliers * active
            )
            gap = values - values.clamp(low, high) - multipliers / self._penalty
            stays = (multipliers * sides >= 0) | equal
            if bool(stays.all()) and self._penalty * float(gap @ gap) <= ACCURATE * float(step @ curved):
                return multipliers, (step, curved), True
            if not has_converged:
                break
            sides = torch.where(active, sides * stays, gap.sign())
        return multipliers, (step, curved), False

    def _balance(
        self, gradient: Tensor, limits: Tensor, active: Tensor, multipliers: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor, bool]:
        """y, d, Bd and Ad for these active rows, and whether they converged before that became slow."""
        rows, penalty = self._rows, self._penalty
        curved = -(gradient + rows.transposed_times(multipliers)) * self._free
        values = rows.times(step := self._inverse(curved))
        direction, sizes = torch.zeros_like(limits), list[float]()
        for count in range(MOST_PRODUCTS):
            residual = (values - limits - multipliers / penalty) * active
            sizes.append(float(residual @ residual))
            has_converged = not penalty * sizes[-1] > ACCURATE * float(step @ curved)
            if has_converged or (count >= PATIENCE and min(sizes) > sizes[0] * SLOWEST_RATE**count):
                break
            direction = residual + sizes[-1] / sizes[max(count - 1, 0)] * direction
            pull = rows.transposed_times(direction) * self._free
            change = rows.times(move := self._inverse(pull))
            length = sizes[-1] / float(direction @ change + direction @ direction / penalty)
            multipliers, step = multipliers + length * direction, step - length * move
            curved, values = curved - length * pull, values - length * change
        return multipliers, step, curved, values, has_converged

    def _conjugate(self, residual: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """The direction p of Polak and Ribière, and Bp, which follows the same recurrence."""
        direction, curvature = -scaled, -residual
        if self._last:
            earlier, size, last_direction, last_curvature = self._last
            share = ((residual - earlier) @ scaled / size).clamp_min(0.0)
            direction, curvature = direction + share * last_direction, curvature + share * last_curvature
        self._last = residual, residual @ scaled, direction, curvature
        return direction, curvature

    def _factorise(self, residual: Tensor, active: Tensor) -> tuple[Tensor, Tensor] | None:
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
                return None
            self._matrices, self._active = (hessian, square, root), active
        hessian, _, root = self._matrices
        found = torch.cholesky_solve(-residual[self._free, None], root)
        direction = torch.zeros_like(residual).masked_scatter_(self._free, found)
        return direction, hessian @ direction
