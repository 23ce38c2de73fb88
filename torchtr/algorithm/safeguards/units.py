"""Finds the variables that are measured in very small or very large units, from the first derivatives."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import apply, dot, largest
from ...fusion import fused, may_hold
from ...problem.base import Problem
from ...problem.bounds import Bounds
from ...problem.derivatives import Derivatives
from ...problem.domain import try_values
from ...problem.values import Values
from .backtracking import Evaluation

# Within this factor of 1, the trust region finds a variable's scale in a few steps, and the algebra copes.
ORDINARY = 1e4
# A variable may have no effect until another has left zero, so its unit stays open for this many iterations.
OPEN_ITERATIONS = 5
OUTGROWN = 1e2  # A variable this many times its unit takes its own size as the next one.
NEWTON_STEPS = 1e2  # A large unit is at most this many Newton steps in that variable alone.
CONFIRMING_STEP = 1e-3  # of a unit: above float32's rounding of the loss, and well within its linear range
ROW_RESPONSE = 1e2  # A large unit may move a row by this many times what the other variables can.


class Spans(NamedTuple):
    """What the derivatives of the loss say of each variable."""

    change: Tensor  # (members, 1): what counts as a large change of the loss
    span: Tensor  # the step that brings it about
    wide: Tensor  # the same where the curvature bears out a long step, and else zero
    known: Tensor


def estimate_units(
    x: Tensor, bounds: Bounds, values: Values, derivatives: Derivatives, loss_scale: Tensor
) -> Tensor:
    """Estimate the change in each variable that matters to the loss: a power of two, or NaN if unknown."""
    spans = _measure_spans(x, values, derivatives, loss_scale)
    if derivatives.hessian is not None and not bool(spans.known.all()):
        spans = _add_joint_effects(spans, x, derivatives.hessian.to_dense())
    return _choose_units(spans, x, bounds, values, derivatives.jacobian.to_dense())


@fused
def _measure_spans(x: Tensor, values: Values, derivatives: Derivatives, loss_scale: Tensor) -> Spans:
    size, slope = x.abs(), derivatives.gradient.abs()
    magnitude, loss = size.clamp_min(1.0), values.loss.abs().unsqueeze(1)
    change = torch.fmax(
        torch.maximum(loss, (slope * size.clamp_max(1.0)).amax(1, True)), loss_scale.unsqueeze(1)
    )
    # A variable at zero has no size to show, so it counts as small only beside the least sensitive one.
    span = torch.where(x == 0, _raise_to_least(change, slope * magnitude, loss), change) / slope
    known, wide = slope > 0, torch.zeros_like(x)
    if derivatives.hessian is not None:
        bend = derivatives.hessian.to_dense().diagonal(dim1=1, dim2=2).abs().nan_to_num(0.0, 0.0, 0.0)
        span = torch.fmin(span, (_raise_to_least(change, bend * magnitude.square(), loss) / bend).sqrt())
        # A small slope alone may only mean that the solution is near, or that the start is on a plateau.
        wide = span.minimum(NEWTON_STEPS * slope / bend).where(bend > 0, 0.0)
        # Rounding leaves slopes and curvatures that promise no real gain.
        wide = wide.where(ORDINARY * slope.square() > bend * change, 0.0)
        known = (slope > 0) | ((bend > 0) & (span < ORDINARY))
    return Spans(change, span, wide, known)


@fused
def _add_joint_effects(spans: Spans, x: Tensor, hessian: Tensor) -> Spans:
    """Find the spans of variables that act only together with another.

    A rate has no effect of its own while its amplitude is zero, but the two have one together.
    """
    (change, span, wide, known), magnitude = spans, x.abs().clamp_min(1.0)
    steps = wide.where(wide > ORDINARY * magnitude, span.minimum(magnitude)).where(known, 0.0)
    joint = change / largest(hessian.nan_to_num(0.0, 0.0, 0.0).mul_(steps.unsqueeze(1)))
    found = ~known & (joint > 0) & (joint < ORDINARY)
    return spans._replace(span=joint.where(found, span), known=known | found)


@fused
def _choose_units(spans: Spans, x: Tensor, bounds: Bounds, values: Values, rows: Tensor) -> Tensor:
    (_, span, wide, known), size = spans, x.abs()
    magnitude = size.clamp_min(1.0)
    # A variable's own size, or the room between its bounds, confirms a large span as well.
    room = bounds[1] - bounds[0]
    hint = size.where(size > ORDINARY, room.nan_to_num(posinf=0.0))
    hinted = (hint > ORDINARY) & (NEWTON_STEPS * span > hint) & ((span < math.inf) | (size > ORDINARY))
    wide, known = hint.minimum(span.maximum(size)).where(hinted, wide), known | hinted
    span, large = span.maximum(size), (wide > ORDINARY * magnitude) & (wide <= room) | hinted
    units = span.where((span < 1 / ORDINARY) & (span > 0), 1.0)
    if may_hold(units < 1):
        # A row that no step in such units could mend shows that they are too small.
        starved = values.violations > ORDINARY * apply(rows.abs(), magnitude * units)
        units = units.masked_fill((starved.unsqueeze(2) & (rows != 0)).any(1), 1.0)
    if may_hold(large):
        rows = rows.abs()
        gaps = torch.minimum(values.low.abs(), values.high.abs()).maximum(apply(rows, size))
        others = torch.maximum(largest(rows * (magnitude * units * ~large).unsqueeze(1)), gaps)
        large &= (rows * wide.where(large, 0.0).unsqueeze(1) <= ROW_RESPONSE * others.unsqueeze(2)).all(1)
        units = wide.where(large, units)
    # Bounds close together show a small unit even where the derivatives say nothing.
    narrow = (room > 0) & (torch.maximum(bounds[0].abs(), bounds[1].abs()) < 1 / ORDINARY)
    units, known = units.minimum(room.maximum(size)).where(narrow, units), known | narrow
    return units.log2().round().exp2().where(known, math.nan)


def confirm_large_units(problem: Problem, members: Tensor, found: Evaluation, units: Tensor) -> Tensor:
    """Keep only the large units that a short step bears out.

    Rounding gives a variable with no effect the derivatives of a large one. Only the values can tell.
    """
    gradient = found.derivatives.gradient
    step = (-CONFIRMING_STEP * gradient.sign() * units).where(units > 1, 0.0)
    if not bool(step.any()):
        return units
    x = problem.bounds.project(found.x + step, members)
    predicted = dot(gradient, x - found.x)
    error = try_values(problem, x, members).loss - found.values.loss - predicted
    return units.masked_fill((step != 0) & ~(error.abs() <= -predicted / 2).unsqueeze(1), 1.0)


def may_have_large_units(values: Values, gradient: Tensor) -> bool:
    """Tell whether a slope is so slight that only the curvature can tell what it means."""
    change = torch.maximum(values.loss.abs(), largest(gradient)).unsqueeze(1)
    return bool(((gradient != 0) & (ORDINARY * gradient.abs() < change)).any())


@fused
def revise_units(units: Tensor, x: Tensor, loss: Tensor, gradient: Tensor, loss_scale: Tensor) -> Tensor:
    """Correct the units that the run has since shown to be wrong.

    A unit may come from a start at which the loss, the variable or its slope just happened to be small.
    """
    span = torch.maximum(loss.abs(), loss_scale).unsqueeze(1) / gradient.abs()
    shrunk = span.log2().round().exp2().where(span > ORDINARY, 1.0)
    units = shrunk.where((units > 1) & (units > ORDINARY * span), units)
    growth = (loss.abs().log2().floor() - loss_scale.log2().floor()).nan_to_num(0.0, 0.0, 0.0).clamp_min(0.0)
    grown = units * growth.exp2().unsqueeze(1)
    grown = x.abs().log2().round().exp2().where(x.abs() > OUTGROWN * grown, grown)
    return grown.where(grown < 1 / ORDINARY, 1.0).where((units < 1) & (grown > units), units)


def _raise_to_least(change: Tensor, effects: Tensor, loss: Tensor) -> Tensor:
    """Raise the change that counts as large to the least of the variables' effects.

    A loss that happens to be near zero must not make every variable look small.
    """
    least = effects.where(effects > 0, math.inf).amin(1, True)
    return change.maximum(least.where(loss == 0, least.clamp_max(1.0)))


def scale_columns(derivatives: Derivatives, units: Tensor | None) -> Derivatives:
    """Give the derivatives by the variables x/units."""
    if units is None:
        return derivatives
    gradient, jacobian, hessian, unused, _ = derivatives
    hessian = None if hessian is None else hessian.change_units(units)
    return Derivatives(gradient * units, jacobian.scale_columns(units), hessian, unused)
