"""Solves for the multipliers by conjugate gradients, where the rows are too many for a Gram matrix."""

import math

import torch
from torch import Tensor

from ...batch.clock import check_clock
from ...linalg import Operator
from .inverse import Inverse

MAX_DUAL_PRODUCTS, DUAL_EXCHANGES = 200, 8
ACCURATE = 1e-2  # of dᵀBd: a smaller bound on the step's error in B's norm ends a search


class DualGradients:
    """Conjugate gradients on the dual, for the variables that are `free`."""

    def __init__(self, rows: Operator, inverse: Inverse, free: Tensor, penalty: float) -> None:
        self._rows, self._inverse, self._free, self._penalty = rows, inverse, free, penalty

    def solve(
        self, gradient: Tensor, low: Tensor, high: Tensor, guess: Tensor
    ) -> tuple[Tensor, tuple[Tensor, Tensor], bool]:
        """Solve (AHAᵀ + I/μ)y = r by conjugate gradients, for the rows that the guess takes as active.

        Unlike the search for the step, this is no harder for a large μ if the rows are independent. Returns
        y, its step d with Bd, and whether the duality gap shows that they solve the program.
        """
        equal, multipliers = low == high, guess
        sides = guess.sign() * torch.where(guess > 0, high, low).isfinite()
        for _ in range(DUAL_EXCHANGES):
            check_clock()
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
        """Find y, d, Bd and Ad for these active rows, and whether they have converged."""
        rows, penalty = self._rows, self._penalty
        curved = -(gradient + rows.transposed_times(multipliers)) * self._free
        values = rows.times(step := self._inverse(curved))
        direction, size = torch.zeros_like(limits), math.inf
        for _ in range(MAX_DUAL_PRODUCTS):
            residual = (values - limits - multipliers / penalty) * active
            earlier, size = size, float(residual @ residual)
            if has_converged := not penalty * size > ACCURATE * float(step @ curved):
                break
            direction = residual + size / earlier * direction
            pull = rows.transposed_times(direction) * self._free
            change = rows.times(move := self._inverse(pull))
            length = size / float(direction @ change + direction @ direction / penalty)
            multipliers, step = multipliers + length * direction, step - length * move
            curved, values = curved - length * pull, values - length * change
        return multipliers, step, curved, values, has_converged
