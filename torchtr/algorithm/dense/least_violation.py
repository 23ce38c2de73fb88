"""Tests the curvature at a stationary point of the violation, which Lemma 3.4 leaves open to be a saddle."""

import torch
from torch import Tensor

from ...batch import largest
from ...compiler import fused, if_any
from ...qp import Guess, Indefinite
from ..notation.subproblem import Subproblem
from .convex import describe_least_violation

# A least violation is clear where it would rise by this share over a step as long as x. Smaller multipliers
# count as zero, and the slope that the others leave may be this share of that rise.
CLEAR_RISE, BALANCE = 1e-2, 0.1


def is_least_violation(subproblem: Subproblem, may_be_flat: Tensor) -> Tensor:
    """Tell whether the second-order conditions show a stationary point of the violation to be a minimum.

    It must be a strict one, unless it `may_be_flat`. In restoration an exact B is the Hessian of the rows
    alone, under the multipliers of the guess.
    """
    model = subproblem.model
    known = model.restoring & ~model.quasi_newton
    return known & if_any(known, _is_definite_enough, (subproblem, may_be_flat), known)


def _is_definite_enough(subproblem: Subproblem, may_be_flat: Tensor) -> Tensor:
    lowered, balanced = _lower_curvature(subproblem, may_be_flat)
    return balanced & (subproblem.solver.convexify(lowered).shift == 0)


@fused
def _lower_curvature(subproblem: Subproblem, may_be_flat: Tensor) -> tuple[Indefinite, Tensor]:
    """Take a clear rise's curvature off B, and tell whether the first-order conditions hold."""
    model, box, (rows, bounds) = subproblem.model, subproblem.model.box, subproblem.guess
    weights = rows * model.row_scale
    size = (largest(weights) if model.l1 else weights.abs().sum(1)).unsqueeze(1)
    rise = CLEAR_RISE * size * model.violation.unsqueeze(1)
    slope = model.jacobian.transposed_times(weights) * box.magnitude
    pressed = ((slope > rise) & (box.lower == 0)) | ((slope < -rise) & (box.upper == 0))
    balanced = (pressed | (box.lower == box.upper) | (slope.abs() <= BALANCE * rise)).all(1)
    strong = Guess(rows * (weights.abs() > CLEAR_RISE * size), bounds * pressed)
    given = describe_least_violation(subproblem._replace(guess=strong))
    floor = torch.where(may_be_flat.unsqueeze(1), BALANCE * rise, -rise) / box.magnitude.square()
    return given._replace(floor=floor), balanced & (largest(weights) > 0)
