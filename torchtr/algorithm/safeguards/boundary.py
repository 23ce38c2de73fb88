"""Keeps variables off the bounds on which the functions are singular, as an entropy is at zero.

Newton's model overshoots such a bound from any point well above the solution. Shrinking the trust region
would then hold back all the variables, so only the one at fault gets the fraction-to-the-boundary rule of
interior-point methods (Nocedal and Wright, (19.9)).
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot
from ...problem.bounds import Bounds

# Each step gains two digits. From that far below its solution, Newton is back in three.
TO_SINGULAR_BOUND = 0.99
EXCESS = 2.0  # κ is halved if it predicts this many times the change that came.
MIN_LOG_CHANGE = 0.1  # Over a smaller change in log(distance), the other variables would blur the estimate.


class Distances(NamedTuple):
    """The distance of each variable from its nearer bound, signed like x − bound."""

    present: Tensor
    log_change: Tensor  # over the last step; zero where it is not finite


def measure_distances(x: Tensor, previous_x: Tensor, bounds: Bounds) -> Distances:
    nearer = bounds[0].where(x - bounds[0] <= bounds[1] - x, bounds[1])
    return Distances(x - nearer, ((x - nearer) / (previous_x - nearer)).log().nan_to_num(0.0, 0.0, 0.0))


class Boundary(NamedTuple):
    singular: Tensor  # (members, n): the variables that were on a bound at a point that was not finite
    strength: Tensor  # (members, n): κ of a term κ·log(distance) in the gradient

    def note(self, failed: Tensor, x: Tensor, bounds: Bounds) -> Boundary:
        """Mark as singular the bounds that `x` lies on, for the members that `failed` to be finite."""
        on_bound = (x == bounds[0]) | (x == bounds[1])
        return self._replace(singular=self.singular | (failed.unsqueeze(1) & on_bound))

    def fit(self, distances: Distances, change: Tensor, has_pair: Tensor) -> tuple[Boundary, Tensor, Tensor]:
        """Learn κ from the `change` in ∇L. Also returns the part of it that κ explains, and the curvature.

        That curvature, κ/distance, changes by orders of magnitude in a step, which no quasi-Newton matrix
        can follow. It is added to B instead, for every bounded variable of a member with a singular bound.
        """
        present, log_change = distances
        # Too large a κ keeps its own steps short, and gives B pairs of negative curvature. So it may fall
        # after any step, if it explains too much of both the whole step and its own part.
        predicted = self.strength * log_change * present.sign()
        step = (-present * torch.expm1(-log_change)).nan_to_num(0.0, 0.0, 0.0)
        excessive = (dot(step, predicted) > EXCESS * dot(step, change)).unsqueeze(1)
        excessive = excessive & (EXCESS * change.abs() < predicted.abs())
        secant = (change / log_change * present.sign()).nan_to_num(0.0).clamp_min(0.0)
        strength = secant.where(log_change.abs() > MIN_LOG_CHANGE, self.strength / (1 + excessive))
        strength = strength.where((has_pair & self.singular.any(1)).unsqueeze(1), self.strength)
        curvature = (strength / present.abs()).nan_to_num(0.0, 0.0)
        return self._replace(strength=strength), strength * log_change * present.sign(), curvature

    def reset(self, mask: Tensor) -> Boundary:
        return Boundary(self.singular & ~mask.unsqueeze(1), self.strength * ~mask.unsqueeze(1))

    def restrict(self, room: Tensor) -> Tensor:
        """Give the part of the distance to a bound that a step may cover."""
        return (TO_SINGULAR_BOUND * room).where(self.singular, room)
