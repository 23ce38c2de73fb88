"""What a stationary point of the violation must still pass to be INFEASIBLE.

Lemma 3.4 speaks of a slope of zero. A computed slope is only small, which depends on the units and on how far
one is willing to go. And only under convex rows does a local minimum of the violation tell of all points.
"""

import math
from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import choose, dot, everyone, largest, no_one, perturbation_direction
from ..compiler import repeat, when
from ..problem.base import Problem
from ..problem.domain import try_values
from ..problem.values import Values, row_violations
from ..qp import Guess
from .notation.model import Box, Model, norm
from .notation.subproblem import Subproblem
from .safeguards.probes import NOISE_ROUNDINGS, subtract_values
from .safeguards.spans import carry_spans
from .state import State
from .termination.optimality import X_ROUNDINGS
from .variants import Variant

# Stands for no trust region, and for a penalty that outweighs any step within it.
LONG_RADIUS, LONG_PENALTY = 1e8, 1e10
# The units are stretched up to so many times, each time by more than this factor.
MAX_STRETCHES, MIN_STRETCH = 4, 1e3
STEP_ERROR = 1e-6  # The relative error of a long step, and of the multipliers.
CLEAR_DECREASE = 0.9  # The violation must fall to this share.
# The rows are tested for convexity along rays of so many magnitudes, at points that lie ever further out.
RAY_LENGTH, RAYS = 4.0, 4
FIRST_RAY_SHARE, RAY_GROWTH, RAY_POINTS = 1 / 16, 4.0, 3
SAME_VIOLATION = 1.01  # the factor within which a plateau counts as level
PLATEAU = 0.1  # A row is flat if steps as long as x would change it by less than this share of its violation.


class Verdict(NamedTuple):
    x: Tensor  # a point with clearly less violation, or the member's own
    is_refuted: Tensor  # whether there is one
    is_convex: Tensor  # whether all rows have looked convex, so that no other start could do better
    evaluations: Tensor

    @classmethod
    def none(cls, model: Model) -> "Verdict":
        return cls(model.x, no_one(model.members), no_one(model.members), torch.zeros_like(model.members))


class _Stretches(NamedTuple):
    goes_on: Tensor
    units: Tensor
    step: Tensor


class _Ray(NamedTuple):
    """The test of the rows along one ray."""

    is_convex: Tensor  # so far
    share: Tensor  # of its length, for the next point
    slopes: Tensor  # of the last chords
    spent: Tensor


def examine_violation(
    problem: Problem, subproblem: Subproblem, state: State, masks: tuple[Tensor, Tensor], rules: Variant
) -> Verdict:
    """Examine the members in the first of the `masks`, whose violation is stationary.

    The long step is dear. It is taken under convex rows, and by the members in the second mask, for which
    neither the curvature nor a step off the point is going to decide.
    """
    model, (infeasible, is_undecided) = subproblem.model, masks
    is_convex, spent = _probe_convexity(
        problem, model, state.iterate.values, state.recovery.origin, infeasible
    )
    verdict = Verdict.none(model)._replace(is_convex=is_convex, evaluations=spent)
    arguments = problem, subproblem, verdict, rules
    return when(is_convex | is_undecided, _try_long_step, arguments, verdict, is_rare=True)


def _try_long_step(problem: Problem, subproblem: Subproblem, verdict: Verdict, rules: Variant) -> Verdict:
    model = subproblem.model
    weights = _weigh_rows(model, subproblem.guess.multipliers * model.row_scale)
    x, is_refuted, spent = _try_step(problem, model, _compute_long_step(subproblem, weights, rules), weights)
    return Verdict(x, is_refuted, verdict.is_convex & ~is_refuted, verdict.evaluations + spent)


def has_flat_row(model: Model, values: Values) -> Tensor:
    """Tell whether a violated row has lost its gradient, as a saturated sigmoid has."""
    reach = model.jacobian.abs().times(model.box.magnitude)
    return (reach < PLATEAU * values.violations / model.row_scale).any(1)


def find_plateaus(problem: Problem, model: Model, origin: Tensor) -> Tensor:
    """Tell whether the run has come down from `origin` to a violation that stays level as far again."""
    beyond = problem.bounds.project(2 * model.x - origin, model.members)
    before, after = (
        norm(try_values(problem, x, model.members).violations / model.row_scale, model.norm)
        for x in (origin, beyond)
    )
    level, goes_on = SAME_VIOLATION * model.violation, (beyond == 2 * model.x - origin).all(1)
    return goes_on & (before > level) & (after <= level)


def _compute_long_step(subproblem: Subproblem, weights: Tensor, rules: Variant) -> Tensor:
    """Compute the shortest step that meets the linearised rows, however long it is.

    Each variable is measured by the step in which its own terms would outweigh the violation. In those units
    a chain of rows that each multiply a variable is as easy as any other. Other rows may then hold the step
    back, so the multipliers of each solve give the units for the next.
    """
    model = subproblem.model
    units = _measure_reach(model, weights).maximum(model.box.magnitude)
    start = _Stretches(everyone(model.members), units, torch.zeros_like(units))
    return repeat(MAX_STRETCHES, _solve_stretched, start, (subproblem, rules)).step


def _solve_stretched(so_far: _Stretches, subproblem: Subproblem, rules: Variant) -> _Stretches:
    model, units = subproblem.model, so_far.units
    stretched = _stretch(model._replace(hessian=subproblem.hessian), units)
    one = torch.ones_like(model.violation)
    guess = Guess(torch.zeros_like(model.low), torch.zeros_like(units))
    step = rules.compute_step(
        rules.build_subproblem(subproblem.solver, stretched, LONG_RADIUS * one, LONG_PENALTY * one, guess)
    )
    factors = _measure_reach(stretched, _weigh_rows(stretched, step.estimate)).clamp_min(1.0)
    goes_on = ~step.normal.consistent & (largest(factors) > MIN_STRETCH)
    return _Stretches(goes_on, units * factors, (step.vector * units).nan_to_num(0.0, 0.0, 0.0))


def _weigh_rows(model: Model, multipliers: Tensor) -> Tensor:
    """Give each row's part in the contradiction, from 0 to 1."""
    # The sparse rules keep no multipliers without a loss. Those of their norm are the violations.
    weights = choose(multipliers.any(1), multipliers.abs(), row_violations(model.low, model.high))
    weights = weights / largest(weights).unsqueeze(1)
    return weights.where(weights > STEP_ERROR, 0.0)


def _measure_reach(model: Model, weights: Tensor) -> Tensor:
    """Measure the step in each variable whose terms match the violation, or zero if it has none."""
    violation = largest(row_violations(model.low, model.high)).unsqueeze(1)
    reach = violation / model.jacobian.abs().transposed_times(weights)
    reach = reach.nan_to_num(0.0, 0.0)
    # The multipliers fade out along a chain. Its further variables must follow those that go far.
    is_far = reach > MIN_STRETCH * model.box.magnitude
    is_open = (reach == 0) & is_far.any(1, True)
    carried, _ = carry_spans(reach * is_far, torch.zeros_like(model.low), is_open, model.jacobian)
    return carried.where(is_open & (carried < math.inf), reach)


def _stretch(model: Model, units: Tensor) -> Model:
    """Restate the linearised rows in these units, with the length of the step as the only objective."""
    box, jacobian, one = model.box, model.jacobian.scale_columns(units), torch.ones_like(units)
    lengths = jacobian.measure_rows()
    lengths = lengths.where(lengths > 0, 1.0)
    low, high = model.low / lengths, model.high / lengths
    return model._replace(
        gradient=torch.zeros_like(units),
        jacobian=jacobian.divide_rows(lengths),
        low=low,
        high=high,
        violation=norm(row_violations(low, high), model.norm),
        box=Box(box.lower / units, box.upper / units, one, one, one[:, 0], None),
        hessian=model.hessian.make_diagonal(one),
        quasi_newton=everyone(model.members),
        restoring=no_one(model.members),
    )


def _try_step(problem: Problem, model: Model, step: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Try a step for clearly less violation. Returns the points, who found one, and who has tried."""
    change, enough = model.jacobian.times(step), CLEAR_DECREASE * model.violation
    # At the far end of a chain, the step's own error may exceed the violation. The next step mends that.
    terms = model.jacobian.abs().times(step.abs())
    errors = STEP_ERROR * terms
    predicted = row_violations(model.low - change, model.high - change)
    is_promising = norm((predicted - errors).relu(), model.norm) <= enough
    # Rows that contradict each other but for their rounding do meet, where that is as large as the violation.
    is_promising &= X_ROUNDINGS * model.epsilon * dot(weights, terms) < model.violation
    arguments, unmoved = (problem, model, model.box.to_user(step), errors), (model.x, no_one(model.members))
    return *when(is_promising, _try_shift, arguments, unmoved), is_promising


def _try_shift(problem: Problem, model: Model, shift: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
    """Give x + shift where that has clearly less violation, beyond these `errors`, and mark those members."""
    trial = problem.bounds.project(model.x + shift, model.members)
    values = try_values(problem, trial, model.members)
    violation = norm((values.violations / model.row_scale - errors).relu(), model.norm)
    falls = values.finite() & (violation <= CLEAR_DECREASE * model.violation)
    return choose(falls, trial, model.x), falls


def _probe_convexity(
    problem: Problem, model: Model, values: Values, origin: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """Tell whether each row bends away from its limits all along some rays, and count the evaluations.

    The first ray leads through the run's start, beyond which a saturating row levels off again. It is
    evidence and no proof, so it only spares the run its further tries.
    """
    reach, spent = model.box.to_user(RAY_LENGTH * model.box.magnitude), torch.zeros_like(model.members)
    shifts = ((-1) ** ray * perturbation_direction(model.x, ray // 2) * reach for ray in range(RAYS))
    for shift in chain([RAY_LENGTH * (origin - model.x)], shifts):
        mask, spent = when(mask, _probe_ray, (problem, model, values, shift, spent), (mask, spent))
    return mask, spent


def _probe_ray(
    problem: Problem, model: Model, here: Values, shift: Tensor, spent: Tensor
) -> tuple[Tensor, Tensor]:
    way = problem.bounds.project(model.x + shift, model.members) - model.x
    # The slopes of the chords from x must never fall, beginning with that of the tangent.
    slopes = model.jacobian.times(model.box.to_model(way)) * model.row_scale
    terms = model.jacobian.abs().times(model.box.to_model(model.x.abs() + way.abs())) * model.row_scale
    ray = _Ray(everyone(spent), torch.full_like(way[:, :1], FIRST_RAY_SHARE), slopes, spent)
    ray = repeat(
        RAY_POINTS, _probe_point, ray, (problem, model.x, model.members, here, way, terms, model.epsilon)
    )
    return ray.is_convex, ray.spent


def _probe_point(
    ray: _Ray,
    problem: Problem,
    x: Tensor,
    members: Tensor,
    here: Values,
    way: Tensor,
    terms: Tensor,
    epsilon: float,
) -> _Ray:
    there = try_values(problem, problem.bounds.project(x + ray.share * way, members), members)
    change = subtract_values(there, here)[:, 1:]
    slopes = change / ray.share
    rise, noise = slopes - ray.slopes, NOISE_ROUNDINGS * epsilon * (terms + change.abs() + here.violations)
    rise, is_upper, is_lower = FIRST_RAY_SHARE * rise, here.high < math.inf, here.low > -math.inf
    is_convex = there.finite() & ((~is_upper | (rise >= -noise)) & (~is_lower | (rise <= noise))).all(1)
    return _Ray(is_convex, RAY_GROWTH * ray.share, slopes, ray.spent + 1)
