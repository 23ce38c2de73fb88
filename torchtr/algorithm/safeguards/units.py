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
from ...compiler import fused, if_any, may_hold, surely_holds
from ...problem.base import Problem
from ...problem.derivatives import Derivatives
from ...problem.domain import try_values
from .backtracking import Evaluation
from .probes import subtract_values
from .proposals import ORDINARY, Review, propose
from .spans import Spans, estimate_curvature, extend_spans, measure_spans

# A variable may have no effect until another has left zero, so its unit stays open for this many iterations.
OPEN_ITERATIONS = 5
# The units are reviewed at this age and whenever it has doubled, and once a variable is so many units long.
# Tiny units are reviewed from the first iteration on.
FIRST_REVIEW, OUTGROWN = 16, 1e3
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


class _Doubt(NamedTuple):
    """What a first look has made of the units."""

    spans: Spans
    review: Review
    kept: Tensor
    contradicted: Tensor


def find_due(units: Tensor, x: Tensor, age: Tensor, restarts: Tensor, finite: Tensor) -> Occasion:
    """Find the members whose units are to be reviewed now. `restarts` marks those that just have."""
    is_known = units > 0
    is_first, present = ~is_known.any(1), units.where(is_known, 1.0)
    is_old = (age >= FIRST_REVIEW) | ((units < 1 / ORDINARY).any(1) & (age > 0))
    doubled = is_old & if_any(is_old, _is_power_of_two, (age,), is_old)
    due = (units.sum(1).isnan() & (age <= OPEN_ITERATIONS)) | is_first | restarts | doubled
    due |= largest(x / present) > OUTGROWN
    return Occasion(due & finite, is_first & finite, (is_first | restarts) & finite)


def _is_power_of_two(count: Tensor) -> Tensor:
    return count.double().log2().round().exp2() == count


def review_units(
    problem: Problem, members: Tensor, found: Evaluation, units: Tensor, occasion: Occasion, rule: UnitRule
) -> Tensor:
    """Give the units, with those of the members that are due brought up to date."""
    (x, values, derivatives, _, _), bounds = found, problem.bounds.select(members)
    spans, evens = measure_spans(x, bounds, values, derivatives, None), no_one(members)
    if rule.find_curvature is not None and derivatives.hessian is None:
        is_uneven = occasion.is_fresh & _is_uneven(spans, units, rule.tolerance)
        arguments = problem, members, found, spans, is_uneven, rule
        spans, evens = if_any(is_uneven, _add_curvature, arguments, (spans, evens), is_rare=True)
    review = Review(*(mask.unsqueeze(1) for mask in (occasion.due, occasion.is_first, evens)))
    proposal = propose(spans, units, review, rule.tolerance)
    doubt = _Doubt(spans, review, proposal.kept, proposal.contradicted)
    is_doubted = proposal.contradicted.any(1)
    return if_any(
        is_doubted, _settle, (problem, members, found, units, doubt, rule), proposal.kept, is_rare=True
    )


def _add_curvature(
    problem: Problem, members: Tensor, found: Evaluation, spans: Spans, evens: Tensor, rule: UnitRule
) -> tuple[Spans, Tensor]:
    """Measure the spans with the curvature, if there is any, and give the members for which that was done."""
    if rule.find_curvature is None or (curvature := rule.find_curvature(problem, found.x, members)) is None:
        return spans, no_one(members)
    bounds, curvature = problem.bounds.select(members), curvature * evens.unsqueeze(1)
    return measure_spans(found.x, bounds, found.values, found.derivatives, curvature), evens


def _settle(
    problem: Problem, members: Tensor, found: Evaluation, units: Tensor, doubt: _Doubt, rule: UnitRule
) -> Tensor:
    """Give the learnt units to the members whose present ones are still contradicted after a closer look."""
    spans, review, kept, contradicted = doubt
    is_doubted, spans = contradicted.any(1, True), extend_spans(spans, found.derivatives.jacobian)
    _, learnt, is_still = propose(spans, units, review, rule.tolerance)
    contradicted = contradicted & is_still
    large = is_doubted & (learnt > rule.tolerance * torch.maximum(units.nan_to_num(1.0), found.x.abs()))
    arguments = problem, members, found, spans.sizes, learnt.where(large, 0.0)
    refuted = large & ~if_any(large.any(1), _confirm, arguments, is_doubted, is_rare=True)
    return learnt.where((contradicted & ~refuted).any(1, True) & ~refuted, kept)


@fused
def _is_uneven(spans: Spans, units: Tensor, tolerance: float) -> Tensor:
    """Mark the members whose slopes alone leave room for doubt."""
    present = units.nan_to_num(1.0)
    return ((spans.most > tolerance * present) | (tolerance * spans.most < present)).any(1)


def _confirm(problem: Problem, members: Tensor, found: Evaluation, sizes: Tensor, units: Tensor) -> Tensor:
    """Tell whether a short step in these large `units` does what the derivatives say, as (members, 1).

    Rounding, or a plateau, gives a variable the derivatives of a large one. Only the values can tell.
    """
    gradient, jacobian = found.derivatives.gradient, found.derivatives.jacobian
    x = problem.bounds.perturb(found.x, members, CONFIRMING_STEP * units.where(gradient <= 0, -units))
    step, values = x - found.x, try_values(problem, x, members)
    predicted = torch.column_stack([dot(gradient, step), jacobian.times(step)])
    allowed = torch.maximum(predicted.abs(), CONFIRMING_STEP * sizes / 5) / 2
    allowed += (
        (step != 0).sum(1, True).double() * CONFIRMING_STEP**2 * sizes
    )  # each variable's second-order term
    agrees = (subtract_values(values, found.values) - predicted).abs() <= allowed
    agrees |= sizes == 0  # A function that has no size yet may change by any amount.
    return (agrees.all(1) & values.finite()).unsqueeze(1)


def may_have_units(units: Tensor) -> bool:
    """Tell whether any unit may be other than the user's."""
    return not surely_holds(units == 1) and may_hold(units.nan_to_num(1.0) != 1)


def scale_columns(derivatives: Derivatives, units: Tensor | None) -> Derivatives:
    """Give the derivatives by the variables x/units."""
    if units is None:
        return derivatives
    return if_any((units != 1).any(1), _change_units, (derivatives, units), derivatives)


def _change_units(derivatives: Derivatives, units: Tensor) -> Derivatives:
    gradient, jacobian, hessian, unused, _ = derivatives
    hessian = None if hessian is None else hessian.change_units(units)
    return Derivatives(gradient * units, jacobian.scale_columns(units), hessian, unused)
