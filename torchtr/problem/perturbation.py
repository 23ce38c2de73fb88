"""Points near a given one, found without drawing a random number."""

import torch
from torch import Tensor

from ..batch.directions import perturbation_direction
from ..fusion import fused
from .base import Problem
from .bounds import Bounds

MAX_SHARE_OF_RANGE = 0.25  # of the room between its bounds, so that one of the two directions always fits


def perturb(problem: Problem, x: Tensor, members: Tensor, shift: Tensor) -> Tensor:
    """x + shift, with each entry turned round that would leave the bounds."""
    return problem.variables.round(_shift_inside(x, shift, problem.bounds(members)))


@fused
def _shift_inside(x: Tensor, shift: Tensor, bounds: Bounds) -> Tensor:
    lower, upper = bounds
    shift = torch.copysign(shift.abs().minimum(MAX_SHARE_OF_RANGE * (upper - lower)), shift)
    leaves = (x + shift < lower) | (x + shift > upper)
    return torch.where(leaves, x - shift, x + shift).clamp(lower, upper)


def probe(problem: Problem, x: Tensor, members: Tensor, distance: float = 0.01) -> Tensor:
    """A point at this relative `distance`. The default is far above rounding, and seldom out of a domain."""
    return perturb(problem, x, members, distance * perturbation_direction(x) * x.abs().clamp_min(1.0))
