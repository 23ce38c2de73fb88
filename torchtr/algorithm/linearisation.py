"""Step 4: the derivatives at the present point, and the scaled model that they make."""

import math
from typing import Any

import torch
from torch import Tensor

from ..batch import choose
from ..batch.limits import raise_if_out_of_memory
from ..compiler import fused, if_any, may_hold, needs_torch, surely_holds
from ..linalg import Dense
from ..problem.base import Problem
from ..problem.bounds import Bounds
from ..problem.derivatives import Derivatives
from .hessian.bfgs import Pair
from .hessian.quasi_newton import QuasiNewton
from .notation.model import Box, Model, Norm, norm
from .paper.acceptance import CONTRACTION
from .safeguards.backtracking import Evaluation, backtrack, evaluate_derivatives
from .safeguards.boundary import Boundary, measure_distances
from .safeguards.scaling import Scaling, Sizes
from .safeguards.steering import Penalty
from .safeguards.units import (
    Occasion,
    UnitRule,
    find_due,
    may_have_units,
    review_units,
    scale_columns,
)
from .state import State
from .trial import TrustRegion
from .variants import Settings, Variant


def build_model(problem: Problem, state: State, settings: Settings) -> tuple[State, Model]:
    """Take the derivatives at x, and bring the scales and B up to date."""
    weights = lagrangian_weights(state.recovery.restoring, state.multipliers.rows, settings.hessian.kind)
    return assemble_model(problem, *find_derivatives(problem, state, weights), settings)


def find_derivatives(problem: Problem, state: State, weights: Tensor | None) -> tuple[State, Evaluation]:
    """Take the derivatives at x, or near it if they are not finite there."""
    found = evaluate_derivatives(problem, state.iterate.x, state.members, weights)
    if needs_torch(~found.finite):
        boundary = state.boundary.note(~found.finite, found.x, problem.bounds.select(state.members))
        found, more, undone = backtrack(problem, state.iterate, state.members, weights, found)
        state = state._replace(
            boundary=boundary,
            region=state.region.reset(undone, CONTRACTION * state.region.radius),
            counters=state.counters.add(evaluations=more, gradient_evaluations=more),
        )
    return state, found


def assemble_model(
    problem: Problem, state: State, found: Evaluation, settings: Settings
) -> tuple[State, Model]:
    """Make the model from these derivatives."""
    kind, bounds = settings.hessian.kind, problem.bounds.select(state.members)
    if kind == "exact" and found.derivatives.hessian is None and not settings.hessian.automatic:
        raise_if_out_of_memory(problem.functions.differentiator.second_order_error)
        raise ValueError(
            "hessian='exact' needs second derivatives, which this problem lacks; return the loss with "
            "its graph and use operations that can be differentiated twice, or use hessian='bfgs'"
        ) from problem.functions.differentiator.second_order_error

    state, units = _update_units(problem, state, found, settings.rules.units)
    derivatives = scale_columns(found.derivatives, units)
    state, model = _scale_model(
        state,
        found._replace(derivatives=derivatives),
        bounds,
        units,
        (settings.rules, settings.norm, settings.tolerances.epsilon),
    )
    return _update_hessian(state, settings.rules.select_rows(model), derivatives, bounds, settings)


@fused
def _scale_model(
    state: State, found: Evaluation, bounds: Bounds, units: Tensor | None, how: tuple[Variant, Norm, float]
) -> tuple[State, Model]:
    """Give the state at the evaluated point with its scales, and the model but for B."""
    (x, values, derivatives, lengths, finite), (rules, kind, epsilon) = found, how
    scaled_x, lower, upper = x, bounds[0] - x, bounds[1] - x
    if units is not None:
        scaled_x, lower, upper = x / units, lower / units, upper / units
        lengths = derivatives.jacobian.measure_rows()
    if may_hold(state.boundary.singular):
        lower, upper = state.boundary.restrict(lower), state.boundary.restrict(upper)
    if derivatives.unused is not None:
        lower, upper = lower.masked_fill(derivatives.unused, 0.0), upper.masked_fill(derivatives.unused, 0.0)
    restoring = state.recovery.restoring
    gradient = derivatives.gradient.masked_fill(restoring.unsqueeze(1), 0.0)
    magnitude = scaled_x.abs().clamp_min_(1.0)
    setbacks = state.recovery.escapes + state.recovery.restarts
    sizes = Sizes.measure(scaled_x, magnitude.amax(1), values, gradient, lengths, setbacks)
    counters = state.counters.add(gradient_evaluations=state.iterate.is_new)
    state = _update_scales(
        state._replace(iterate=state.iterate.revise(x, values), counters=counters), sizes, rules
    )

    scale = state.scaling.rows
    low, high, violation = values.low / scale, values.high / scale, norm(values.violations / scale, kind)
    if not surely_holds(finite):
        low, high = low.where(finite.unsqueeze(1), -math.inf), high.where(finite.unsqueeze(1), math.inf)
        violation = violation.where(finite, 0.0)
    return state, Model(
        members=state.members,
        x=x,
        gradient=gradient,
        loss_gradient=derivatives.gradient,
        jacobian=derivatives.jacobian.divide_rows(scale),
        low=low,
        high=high,
        violation=violation,
        row_scale=scale,
        box=Box(lower, upper, rules.shape_region(magnitude, sizes.extent), magnitude, sizes.extent, units),
        hessian=Dense(x),  # `_update_hessian` sets this and the next.
        quasi_newton=finite,
        restoring=restoring,
        finite=finite,
        norm=kind,
        epsilon=epsilon,
    )


@fused
def lagrangian_weights(restoring: Tensor, multipliers: Tensor, hessian: str) -> Tensor | None:
    """Give the weights of the loss and of the rows in the exact Hessian, if that is in use."""
    return torch.cat([(~restoring).unsqueeze(1), multipliers], 1) if hessian == "exact" else None


def _update_units(
    problem: Problem, state: State, found: Evaluation, rule: UnitRule
) -> tuple[State, Tensor | None]:
    """Give the state with its units brought up to date, and those unless all are known to be 1."""
    if rule.tolerance == math.inf:
        return state, None
    occasion = _find_occasion(state, found.x, found.finite)
    state = if_any(occasion.due, _adopt_units, (problem, state, found, occasion, rule), state)
    return state, state.scaling.units if may_have_units(state.scaling.variables) else None


def _adopt_units(
    problem: Problem, state: State, found: Evaluation, occasion: Occasion, rule: UnitRule
) -> State:
    old = state.scaling
    new = old.adopt_units(review_units(problem, state.members, found, old.variables, occasion, rule))
    state, changed = state._replace(scaling=new), (new.units != old.units).any(1)
    return if_any(changed, State.forget_scales, (state, changed), state)


@fused
def _find_occasion(state: State, x: Tensor, finite: Tensor) -> Occasion:
    return find_due(state.scaling.variables, x, state.counters.age, state.has_just_restarted, finite)


def _update_scales(state: State, sizes: Sizes, rules: Variant) -> State:
    scales = region, penalty, scaling = state.region, state.penalty, state.scaling
    is_unset = (region.radius + penalty.parameter + scaling.loss).isnan() | scaling.gradient.isnan()
    is_unset |= scaling.rows.sum(1).isnan()
    region, penalty, scaling = if_any(is_unset, _choose_first_scales, (*scales, sizes, rules), scales)
    scaling, rescaled = scaling.update(sizes, rules.scale_rows)
    # With other scales the merit function is another, and its earlier values no longer compare.
    history = state.history if rescaled is None else state.history.reset(rescaled)
    return state._replace(region=region, penalty=penalty, scaling=scaling, history=history)


def _choose_first_scales(
    region: TrustRegion, penalty: Penalty, scaling: Scaling, sizes: Sizes, rules: Variant
) -> tuple[TrustRegion, Penalty, Scaling]:
    region = region.reset(region.radius.isnan(), rules.choose_radius(sizes))
    return (
        region,
        penalty.reset(penalty.parameter.isnan(), rules.choose_penalty(sizes)),
        scaling.initialise(sizes),
    )


def _update_hessian(
    state: State, model: Model, derivatives: Derivatives, bounds: Bounds, settings: Settings
) -> tuple[State, Model]:
    """Give the model its B: exact where that serves, and quasi-Newton for the other members."""
    quasi_newton, exact, approximate = state.quasi_newton, derivatives.hessian, state.quasi_newton.in_use
    if settings.hessian.kind == "exact":
        quasi_newton, approximate = quasi_newton.review_exact(
            exact, derivatives.is_finite, state.counters.age, settings.hessian
        )
    state, model = state._replace(quasi_newton=quasi_newton), model._replace(quasi_newton=approximate)
    arguments = state, model, derivatives, bounds, settings
    learnt: tuple[QuasiNewton, Boundary, Any] = quasi_newton, state.boundary, exact
    if exact is None:
        learnt = _approximate_hessian(*arguments)
    # Only torch can make room for a memory, or use a limited one.
    elif (quasi_newton.memory.shape[1] and settings.hessian.memory is None) or needs_torch(approximate):
        learnt = if_any(approximate, _approximate_hessian, arguments, learnt, is_rare=True)
    quasi_newton, boundary, hessian = learnt
    return state._replace(quasi_newton=quasi_newton, boundary=boundary), model._replace(hessian=hessian)


def _approximate_hessian(
    state: State, model: Model, derivatives: Derivatives, bounds: Bounds, settings: Settings
) -> tuple[QuasiNewton, Boundary, Any]:
    """Learn from the last step, and give B."""
    quasi_newton, gradient, box = state.quasi_newton, model.gradient, model.box
    initial = settings.rules.choose_initial_hessian(
        gradient, box.shape, state.region.radius, state.penalty.parameter
    )
    step, previous = box.to_model(state.iterate.last_step), box.to_user(quasi_newton.previous_gradient)
    change = gradient + derivatives.jacobian.transposed_times(state.multipliers.rows) - previous
    is_singular, unchanged = state.boundary.singular.any(1), (state.boundary, change, change)
    boundary, change, diagonal = if_any(
        is_singular, _fit_boundary, (state, model, bounds, change), unchanged, is_rare=True
    )
    quasi_newton, hessian = quasi_newton.update(
        Pair(step, change, model.quasi_newton), initial, previous, settings.hessian
    )
    hessian = if_any(is_singular, type(hessian).add_diagonal, (hessian, diagonal), hessian, is_rare=True)
    if derivatives.hessian is not None:
        hessian = choose(model.quasi_newton, hessian, derivatives.hessian)
    return quasi_newton, boundary, hessian


def _fit_boundary(
    state: State, model: Model, bounds: Bounds, change: Tensor
) -> tuple[Boundary, Tensor, Tensor]:
    """Give what singular bounds leave unexplained of the `change` in ∇L, and the curvature that they add."""
    box, distances = model.box, measure_distances(model.x, state.iterate.previous_x, bounds)
    boundary, explained, diagonal = state.boundary.fit(
        distances, box.to_model(change), state.quasi_newton.has_pair
    )
    return boundary, change - box.to_user(explained), box.to_user(box.to_user(diagonal))
