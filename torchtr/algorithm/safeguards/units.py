"""Chooses the units of the variables: the user's own, unless the derivatives contradict them.

Most problems are stated in units that suit them, and that is worth more than one point's derivatives. But
once these contradict one unit, none is trusted, and all come from the `spans`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot, largest, no_one
from ...fusion import fused
from ...problem.base import Problem
from ...problem.derivatives import Derivatives
from ...problem.domain import try_values
from .backtracking import Evaluation
from .probes import subtract_values
from .spans import Spans, average, estimate_curvature, extend_spans, measure_spans

# Within this factor of a variable's size, the trust region finds that in a few steps, and the algebra copes.
ORDINARY = 1e4
# A variable may have no effect until another has left zero, so its unit stays open for this many iterations.
OPEN_ITERATIONS = 5
# The units are reviewed at this age and whenever it has doubled, and once a variable is so many units long.
# Tiny units are reviewed from the first iteration on.
FIRST_REVIEW, OUTGROWN = 16, 1e3
# A unit is at most this many times the variable's size or Newton step, so that a first step stays nearby.
MAX_UNIT_LENGTH = 4.0
# But a size may be small by chance. So a unit is at least the first share of the span, and a size below the
# second counts as zero.
MIN_SPAN_SHARE, NEGLIGIBLE_SHARE = 1e-3, 1e-6
CONFIRMING_STEP = 1e-3  # of a unit: above float32's rounding of the loss, and well within its linear range


class UnitRule(NamedTuple):
    tolerance: float  # the factor by which the derivatives may contradict a unit
    # What stands in for an exact Hessian's diagonal, if the units are to even out a quasi-Newton B.
    find_curvature: Callable[[Problem, Tensor, Tensor], Tensor | None] | None


KEEP_UNITS = UnitRule(math.inf, None)
LEARN_UNITS = UnitRule(30.0, estimate_curvature)
# A network's weights are scaled by their initialisation. Their effects differ widely, and keep changing.
TRUST_UNITS = UnitRule(ORDINARY, None)


class Occasion(NamedTuple):
    due: Tensor
    is_first: Tensor  # whether no unit is known yet
    is_fresh: Tensor  # whether B begins anew


class Proposal(NamedTuple):
    """Two choices of units, as (members, n). Each is a power of two, or NaN where it is still open."""

    kept: Tensor
    learnt: Tensor
    contradicted: Tensor  # the present units that the spans rule out


def find_due(units: Tensor, x: Tensor, age: Tensor, restarts: Tensor, finite: Tensor) -> Occasion:
    """Find the members whose units are to be reviewed now. `restarts` marks those that just have."""
    is_first = units.isnan().all(1)
    is_old = (age >= FIRST_REVIEW) | ((units < 1 / ORDINARY).any(1) & (age > 0))
    doubled = is_old & (age.double().log2().round().exp2() == age)
    due = (units.isnan().any(1) & (age <= OPEN_ITERATIONS)) | is_first | restarts | doubled
    due |= (x.abs() > OUTGROWN * units.nan_to_num(1.0)).any(1)
    return Occasion(due & finite, is_first & finite, (is_first | restarts) & finite)


def review_units(
    problem: Problem, members: Tensor, found: Evaluation, units: Tensor, occasion: Occasion, rule: UnitRule
) -> Tensor:
    """Give the units, with those of the members that are due brought up to date."""
    (x, values, derivatives, _, _), bounds = found, problem.bounds.select(members)
    spans, evens = measure_spans(x, bounds, values, derivatives, None), no_one(members)
    if rule.find_curvature is not None and derivatives.hessian is None:
        evens = occasion.is_fresh & _is_uneven(spans, units, rule.tolerance)
        if bool(evens.any()) and (curvature := rule.find_curvature(problem, x, members)) is not None:
            spans = measure_spans(x, bounds, values, derivatives, curvature * evens.unsqueeze(1))
        else:
            evens = no_one(members)
    kept, _, contradicted = _propose(spans, units, occasion, rule.tolerance, evens)
    if not bool((is_doubted := contradicted.any(1, True)).any()):
        return kept
    spans = extend_spans(spans, derivatives.jacobian)
    _, learnt, is_still = _propose(spans, units, occasion, rule.tolerance, evens)
    contradicted = contradicted & is_still
    large = is_doubted & (learnt > rule.tolerance * torch.maximum(units.nan_to_num(1.0), x.abs()))
    if bool(large.any()):
        refuted = large & ~_confirm(problem, members, found, spans.sizes, learnt.where(large, 0.0))
        learnt, contradicted = kept.where(refuted, learnt), contradicted & ~refuted
    return learnt.where(contradicted.any(1, True), kept)


@fused
def _is_uneven(spans: Spans, units: Tensor, tolerance: float) -> Tensor:
    """Mark the members whose slopes alone leave room for doubt."""
    present = units.nan_to_num(1.0)
    return ((spans.most > tolerance * present) | (tolerance * spans.most < present)).any(1)


@fused
def _propose(spans: Spans, units: Tensor, occasion: Occasion, tolerance: float, evens: Tensor) -> Proposal:
    """Compare the present units with the spans.

    A quasi-Newton B begins with the same curvature in all variables. So the members that it `evens` need the
    spans as they are, whatever the bounds and the sizes.
    """
    (size, least, span, firm, local, room, sizes), present = spans, units.nan_to_num(1.0)
    evens, is_first = evens.unsqueeze(1), occasion.is_first.unsqueeze(1)
    least = least.where(is_first | evens, size)  # Later the Hessian has the multipliers' errors.
    most = span.where(evens & (span < math.inf), span.minimum(room).maximum(least))
    is_known = ((most < math.inf) | (least > 0)) & (most > 0) & occasion.due.unsqueeze(1)

    # A sum of many terms, or a constant in the loss, widens all spans alike. The variables' sizes undo that.
    shares = (least / most).nan_to_num(0.0, 0.0, 0.0)
    level = (MAX_UNIT_LENGTH * average(shares * (shares > NEGLIGIBLE_SHARE), 1.0)).clamp_max(1.0)
    typical = (level * most).where(most < math.inf, least)
    near = (MAX_UNIT_LENGTH * least).maximum(MIN_SPAN_SHARE * typical)
    learnt = (
        typical.minimum(near).where((least > NEGLIGIBLE_SHARE * typical) & ~evens, typical).maximum(least)
    )
    # One variable with a slight slope must not carry its rows away with it.
    learnt = learnt.minimum((tolerance * local).maximum(present)).where(least == 0, learnt)

    # A row's gap is the least that its variables must move, so it shows them small only beside others.
    widest = largest((most / present).where(is_known & (most < math.inf), 0.0)).clamp_max(1.0).unsqueeze(1)
    expected = present * widest.where(least == 0, 1.0)
    # Rows that only tie variables say less. Along a chain of m, a second-order equation adds up m² terms.
    loose = max(ORDINARY, tolerance * sizes.shape[1] ** 2)
    is_small = tolerance * firm < expected
    is_large = (least > tolerance * present) | ((least == 0) & (learnt > loose * present))
    is_large |= (least == 0) & (firm < math.inf) & (learnt > ORDINARY * present)
    ratios = (typical / present).where(is_known & evens & (firm < math.inf), math.nan)
    is_large |= ratios > tolerance * ratios.nan_to_num(math.inf).amin(1, True)

    # The run's own steps leave variables near zero, and kinks sharp. So later on, a unit only grows with its
    # variable, unless it is still open, has a firm span, and the user's units have already failed.
    have_failed = (present != 1).any(1, True)
    is_free = is_first | (units.isnan() & (firm < math.inf) & have_failed)
    # A small unit is also given up once the variable has no effect in it.
    is_lost = (present < 1) & (local < math.inf) & (local.minimum(most) > loose * present)
    grown = learnt.minimum(MAX_UNIT_LENGTH * least).where(~evens, learnt).maximum(present)
    grown = local.minimum(most).clamp_max(1.0).maximum(grown).where(is_lost, grown)
    learnt = learnt.where(is_free, grown)
    contradicted = (is_free & is_small) | (is_first & (loose * most < expected))
    # A variable that is merely large is no reason to doubt that the others are as large as their units.
    learnt = learnt.where((contradicted & is_known).any(1, True) | evens, learnt.maximum(present))
    contradicted |= (is_large & (is_free | (learnt > tolerance * present))) | is_lost
    learnt = learnt.log2().floor().exp2()
    return Proposal(present.where(is_known, units), learnt.where(is_known, units), contradicted & is_known)


def _confirm(problem: Problem, members: Tensor, found: Evaluation, sizes: Tensor, units: Tensor) -> Tensor:
    """Tell whether a short step in these large `units` does what the derivatives say, as (members, 1).

    Rounding, or a plateau, gives a variable the derivatives of a large one. Only the values can tell.
    """
    gradient, jacobian = found.derivatives.gradient, found.derivatives.jacobian
    x = problem.bounds.perturb(found.x, members, CONFIRMING_STEP * units.where(gradient <= 0, -units))
    step, values = x - found.x, try_values(problem, x, members)
    predicted = torch.column_stack([dot(gradient, step), jacobian.times(step)])
    allowed = torch.maximum(predicted.abs(), CONFIRMING_STEP * sizes / 5) / 2
    agrees = (subtract_values(values, found.values) - predicted).abs() <= allowed
    agrees |= sizes == 0  # A function that has no size yet may change by any amount.
    return (agrees.all(1) & values.finite()).unsqueeze(1)


def has_units(units: Tensor) -> bool:
    """Tell whether any unit is known to be other than the user's."""
    return not bool((units == 1).all()) and bool((units.nan_to_num(1.0) != 1).any())


def scale_columns(derivatives: Derivatives, units: Tensor | None) -> Derivatives:
    """Give the derivatives by the variables x/units."""
    if units is None:
        return derivatives
    gradient, jacobian, hessian, unused, _ = derivatives
    hessian = None if hessian is None else hessian.change_units(units)
    return Derivatives(gradient * units, jacobian.scale_columns(units), hessian, unused)
