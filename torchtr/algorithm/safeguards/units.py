"""Finds the variables that are measured in very small or very large units, from the first derivatives."""

import math

import torch
from torch import Tensor

from ...batch import largest
from ...problem.base import Values
from ...problem.derivatives import Derivatives

# Within this factor of 1, the trust region finds a variable's scale in a few steps, and the algebra copes.
ORDINARY = 1e4
# A variable may have no effect until another has left zero, so its unit stays open for this many iterations.
OPEN_ITERATIONS = 5
ROW_RESPONSE = 1e2  # A large unit may move a row by this many times what the other variables can.


def estimate_units(x: Tensor, values: Values, derivatives: Derivatives, loss_scale: Tensor) -> Tensor:
    """The change in each variable that matters to the loss: a power of two, or NaN if nothing tells it."""
    size, slope = x.abs(), derivatives.gradient.abs()
    magnitude, loss = size.clamp_min(1.0), values.loss.abs().unsqueeze(1)
    # What counts as a large change of the loss.
    change = torch.fmax(
        torch.maximum(loss, (slope * size.clamp_max(1.0)).amax(1, True)), loss_scale.unsqueeze(1)
    )
    # A variable at zero has no size to show, so it counts as small only beside the least sensitive one.
    span = torch.where(x == 0, _raise_to_least(change, slope * magnitude, loss), change) / slope
    known, large = slope > 0, None
    if derivatives.hessian is not None:
        curvature = derivatives.hessian.diagonal(dim1=1, dim2=2).nan_to_num(0.0, 0.0, 0.0)
        bend = curvature.abs()
        span = torch.fmin(span, (_raise_to_least(change, bend * magnitude.square(), loss) / bend).sqrt())
        known, newton = known | (bend > 0), slope / curvature
        # A small slope alone may only mean that the solution is near. A distant minimum does not.
        large = (curvature > 0) & (newton > ORDINARY * magnitude) & (ORDINARY * slope * magnitude < change)
    span = span.maximum(size)
    units = span.where((span < 1 / ORDINARY) & (span > 0), 1.0)
    if large is not None and bool(large.any()):
        rows = derivatives.jacobian.abs()
        gaps = torch.minimum(values.low.abs(), values.high.abs())
        others = torch.maximum(largest(rows * (magnitude * units * ~large).unsqueeze(1)), gaps)
        large &= (rows * newton.where(large, 0.0).unsqueeze(1) <= ROW_RESPONSE * others.unsqueeze(2)).all(1)
        units = newton.where(large, units)
    return units.log2().round().exp2().where(known, math.nan)


def _raise_to_least(change: Tensor, effects: Tensor, loss: Tensor) -> Tensor:
    """A loss that happens to be near zero must not make every variable look small."""
    least = effects.where(effects > 0, math.inf).amin(1, True)
    return change.maximum(least.where(loss == 0, least.clamp_max(1.0)))


def scale_columns(derivatives: Derivatives, units: Tensor | None) -> Derivatives:
    """The derivatives by the variables x/units."""
    if units is None:
        return derivatives
    gradient, jacobian, hessian, unused = derivatives
    hessian = None if hessian is None else hessian * units.unsqueeze(1) * units.unsqueeze(2)
    return Derivatives(gradient * units, jacobian * units.unsqueeze(1), hessian, unused)
