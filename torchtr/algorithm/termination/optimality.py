"""Whether a point is feasible, and whether it is a KKT point. docs/results.md states these tests."""

import sys
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot, largest, pick
from ...compiler import fused, if_any, when
from ...linalg import Hessian
from ...problem.variables import is_double
from ..notation.model import Model
from ..safeguards.scaling import Scaling
from .outcome import Residuals

X_ROUNDINGS = 4  # What the rounding of x can do to a row or a gradient, in units of the dtype's precision.
# Of the largest variable. A subproblem barely tells so near a limit from one that is met.
MIN_DISTANCE = 1e-12
MAX_LOST_SHARE = 1e-3  # of the gradient, in the rounding of the multipliers' terms
SMALL_LOSS = 1e-6  # A small loss is expected to fall by as much again, but by no more than this factor.


class Tolerances(NamedTuple):
    epsilon: float  # the precision of the coarsest dtype in the problem
    target: float  # what the run aims at
    acceptable: float  # the stationarity that counts once progress has ended, as in IPOPT
    feasibility: float  # and the violation


def is_feasible(
    violations: Tensor, x: Tensor, scaling: Scaling, tolerances: Tolerances, strict: bool = False
) -> Tensor:
    """Test each row in the user's units, and in its own: a row times 1e-8 is no easier to meet."""
    tolerance = min(tolerances.target, tolerances.feasibility) if strict else tolerances.feasibility
    extent = largest(scaling.to_model(x)).clamp_min_(1.0)
    size, rounding = scaling.rows * extent.unsqueeze(1), X_ROUNDINGS * tolerances.epsilon
    # A large row may be off by its rounding. In float64 that excuses more than the tolerance only once
    # progress has ended, as the size is only an estimate.
    most = tolerances.feasibility if strict and is_double(tolerances.epsilon) else None
    allowed = (rounding * size).clamp(tolerance, most)
    return (violations <= allowed.minimum(max(tolerance, rounding) * size)).all(1)


def is_feasible_here(
    violations: Tensor, model: Model, scaling: Scaling, tolerances: Tolerances, strict: bool = False
) -> Tensor:
    """Test the rows at the model's point, whose own terms limit what rounding may excuse.

    The units do not, since they stay large after the run has come back from far away.
    """
    feasible = is_feasible(violations, model.x, scaling, tolerances, strict)
    if model.box.units is None:
        return feasible
    has_units = model.box.has_units
    return feasible & (
        ~has_units | if_any(has_units, _is_within_terms, (violations, model, tolerances), feasible)
    )


def _is_within_terms(violations: Tensor, model: Model, tolerances: Tolerances) -> Tensor:
    lengths = model.box.to_model(largest(model.x).clamp_min(1.0).unsqueeze(1))
    terms = model.jacobian.abs().times(lengths) * model.row_scale
    return (violations <= (X_ROUNDINGS * tolerances.epsilon * terms).clamp_min(tolerances.feasibility)).all(1)


def measure_first_slope(model: Model, steepest: Tensor) -> Tensor:
    """Measure the slopes by the curvature at a start whose whole gradient is rounding, and so no scale."""
    slopes = model.hessian.times_magnitudes(model.box.to_model(model.x))
    is_rounding = (model.gradient.abs() <= X_ROUNDINGS * model.epsilon * slopes).all(1)
    return largest(slopes).where(is_rounding, steepest)


def is_near_kkt(residuals: Residuals, scaling: Scaling, tolerances: Tolerances) -> Tensor:
    """Mark the members near a KKT point, cheaply, which spares most iterations the full test."""
    near = residuals.stationarity <= tolerances.acceptable * torch.add(
        scaling.loss, scaling.gradient, alpha=2
    )
    return near & (residuals.point.violation <= tolerances.feasibility)


def is_kkt(
    residuals: Residuals, model: Model, scaling: Scaling, tolerances: Tolerances, strict: bool
) -> Tensor:
    """Test the conditions of Theorem 3.6: to the target if `strict`, and else to the acceptable tolerance."""
    holds, beyond, close = _compare_with_terms(residuals, model, scaling, tolerances, strict)
    arguments = model.hessian, model.box.to_model(model.x), beyond, tolerances.epsilon
    return when(close, _is_within_rounding, arguments, holds)


def _is_within_rounding(hessian: Hessian, x: Tensor, beyond: Tensor, epsilon: float) -> Tensor:
    """Allow for the rounding of x itself, which moves the gradient by ε·|B|·|x|."""
    return (beyond <= X_ROUNDINGS * epsilon * hessian.times_magnitudes(x)).all(1)


@fused
def _compare_with_terms(
    residuals: Residuals, model: Model, scaling: Scaling, tolerances: Tolerances, strict: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Find who meets the conditions, how far ∇L is beyond its tolerance, and who misses only by a little."""
    point, steepest, box = residuals.point, residuals.steepest, model.box
    tolerance = tolerances.target if strict else tolerances.acceptable
    multipliers, unit = point.multipliers.rows * scaling.rows, scaling.loss.clamp_max(1.0)
    # What each variable has shown of its own slopes. A quasi-Newton B says little of a light variable.
    lengths = box.to_model(model.x).where(model.quasi_newton.unsqueeze(1), box.magnitude)
    own = torch.maximum(box.to_user(scaling.slopes), model.hessian.times_magnitudes(lengths))
    rounding = X_ROUNDINGS * tolerances.epsilon / tolerance * scaling.gradient.unsqueeze(1)
    own = own.maximum(rounding).where(scaling.slopes > 0, torch.inf)
    if strict:
        # A small loss gives no unit to go by, and its start may have been far above its solution.
        unit = (unit * unit.clamp_min(SMALL_LOSS)).maximum(point.loss.abs().minimum(unit))
        terms = model.gradient.abs()
    else:
        terms = largest(model.gradient.masked_fill(point.multipliers.bounds != 0, 0.0)).unsqueeze(1)
        terms = terms.minimum(own).maximum(model.gradient.abs())

    complementarity = torch.maximum(
        _measure_complementarity(multipliers, model.low, model.high),
        _measure_complementarity(box.to_user(point.multipliers.bounds), box.lower, box.upper),
    )
    # Not simply the gradient: at a logarithm's pole that would excuse any distance from the limit.
    size = torch.maximum(unit, steepest.minimum(scaling.loss.clamp_min(1.0)))
    holds = is_feasible_here(point.violations, model, scaling, tolerances, strict)
    holds &= complementarity <= tolerance * size

    floor = unit.unsqueeze(1) / box.magnitude
    # Each entry is measured against its own terms, so that one steep variable hides no other.
    row_terms = model.jacobian.abs().transposed_times(multipliers.abs())
    # Under ill-conditioned rows those dwarf the gradient, and then only their rounding is an excuse.
    lost = (X_ROUNDINGS * sys.float_info.epsilon * row_terms).minimum(MAX_LOST_SHARE * steepest.unsqueeze(1))
    row_terms = row_terms.minimum(steepest.unsqueeze(1)).maximum(lost / tolerance)
    terms = torch.maximum(terms, row_terms).maximum(floor.minimum(own))
    beyond = residuals.lagrangian_gradient - tolerance * terms
    worst = beyond.amax(1)
    # At a kink B grows without bound, so its rounding may excuse only so much. A spike in the gradient,
    # which the loss does not share, inflates a quasi-Newton B and the largest gradient alike.
    most = tolerance * scaling.gradient.minimum(scaling.loss).where(model.quasi_newton, scaling.gradient)
    return holds & (worst <= 0), beyond, holds & (worst > 0) & (worst <= most)


def is_gain_small(
    residuals: Residuals,
    model: Model,
    step: Tensor,
    scaling: Scaling,
    tolerances: Tolerances,
    settled: Tensor,
) -> Tensor:
    """Tell whether Newton's `step` promises no more.

    Under a mean of many terms every entry of ∇L is small.
    """
    size = residuals.point.loss.abs().maximum(scaling.loss.clamp_max(1.0))
    tolerance = pick(settled, tolerances.acceptable, tolerances.target)
    return dot(residuals.lagrangian_gradient, step.abs()) <= tolerance * size


def find_unresolved_rows(
    model: Model, violations: Tensor, last_step: Tensor, improving: Tensor, tolerances: Tolerances
) -> Tensor:
    """Find the rows that hold only because they are small, as x² = 1e-14 does at x = 1e-4.

    Each row is measured against its own terms |J||x|. Where those vanish at the solution that is never met,
    so a violation that is no longer `improving` may be as large as the rounding of the scaled row.
    """
    box, rounding = model.box, X_ROUNDINGS * tolerances.epsilon
    share = pick(improving, tolerances.target, tolerances.acceptable).unsqueeze(1)
    error = box.to_model(share * model.x.abs() + rounding * last_step.abs())
    terms = model.jacobian.abs().times(error + (MIN_DISTANCE * box.extent * ~improving).unsqueeze(1))
    floor = torch.where(improving, tolerances.epsilon**2, rounding * box.extent).unsqueeze(1)
    return violations / model.row_scale > terms + floor


def _measure_complementarity(multipliers: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Measure the largest product of a multiplier and the distance to its limit."""
    return largest(multipliers * torch.where(multipliers > 0, high, low).where(multipliers != 0, 0.0))
