"""Solves for the step itself, where the rows are too many for a Gram matrix.

The function is convex and piecewise quadratic, and falls at each iteration. So a step that is cut short
is still a good one.
"""

import itertools

import torch
from torch import Tensor

from ...batch.clock import check_clock
from ...linalg import LowRank, Operator
from .dual import ACCURATE, MAX_DUAL_PRODUCTS, DualGradients
from .inverse import Inverse
from .newton import NewtonMatrix, affords_matrix

MAX_FACTORISATIONS = 20
# The gradient r bounds the error of the step: it is at most rᵀHr in B's norm. Beyond this multiple of dᵀBd,
# the multipliers are too rough to call the program solved.
ROUGH = 1e2
# After so many passes a search also ends by Nash and Sofer's (1990) test: the last has gained less than this
# share of their mean gain.
PATIENCE, DECREASE = 25, 0.1


class Descent:
    """Newton's method if the variables are few, and else conjugate gradients with H as the preconditioner."""

    def __init__(
        self, rows: Operator, hessian: LowRank, inverse: Inverse, pinned: Tensor, penalty: float
    ) -> None:
        self._rows, self._inverse, self._free, self._penalty = rows, inverse, ~pinned, penalty
        self._dual = DualGradients(rows, inverse, self._free, penalty)
        is_small = affords_matrix(rows, len(pinned))
        self._newton = NewtonMatrix(rows, hessian, self._free, penalty) if is_small else None
        self._last: tuple[Tensor, ...] = ()
        self.is_exact = True  # whether every solve has converged

    def solve(self, gradient: Tensor, low: Tensor, high: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """Give the step and its multipliers."""
        step, values, curved = torch.zeros_like(gradient), torch.zeros_like(low), torch.zeros_like(gradient)
        gains, self._last, first = [0.0], (), None
        if self._newton is None:
            multipliers, first, is_solved = self._dual.solve(gradient, low, high, guess)
            if is_solved:
                return first[0], multipliers
        for count in itertools.count():
            check_clock()
            multipliers = self._penalty * (values - values.clamp(low, high))
            residual = (gradient + curved + self._rows.transposed_times(multipliers)) * self._free
            scaled = self._inverse(residual)
            error, size = float(residual @ scaled), float(step @ curved)
            is_slow = count >= PATIENCE and count * gains[-1] <= DECREASE * sum(gains)
            most = MAX_FACTORISATIONS if self._newton else MAX_DUAL_PRODUCTS
            if not error > ACCURATE * size or is_slow or count >= most:
                break
            active = (multipliers != 0) | (low == high) | ((guess != 0) & (count == 0))
            found, first = first, None
            if self._newton and (found := self._newton.find_direction(residual, active)) is None:
                self._newton, self.is_exact = None, False
            direction, curvature = found or self._conjugate(residual, scaled)
            change = self._rows.times(direction)
            slope, bend = float((gradient + curved) @ direction), float(curvature @ direction)
            length = search_line(slope, bend, (values, change, low, high), self._penalty)
            step = step + length * direction
            values = values + length * change
            curved = curved + length * curvature
            gains.append(-length * float(residual @ direction))
        self.is_exact &= error <= ROUGH * size
        return step, multipliers

    def _conjugate(self, residual: Tensor, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """Give the direction p of Polak and Ribière, and Bp, which follows the same recurrence."""
        direction, curvature = -scaled, -residual
        if self._last:
            earlier, size, last_direction, last_curvature = self._last
            share = ((residual - earlier) @ scaled / size).clamp_min(0.0)
            direction, curvature = direction + share * last_direction, curvature + share * last_curvature
        self._last = residual, residual @ scaled, direction, curvature
        return direction, curvature


SEARCHES = 30  # Newton's method on a line takes a few, and bisection backs it up.


def search_line(slope: float, curvature: float, rows: tuple[Tensor, ...], penalty: float) -> float:
    """Find the best step length along a line.

    That is the t ≥ 0 that minimises slope·t + ½curvature·t² + ½μ‖violation of low ≤ values + t·change ≤
    high‖².
    """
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
