"""Step 4: the derivatives at the present point, and the scaled model that they make."""

import math

import torch
from torch import Tensor

from ..batch import choose
from ..batch.limits import raise_if_out_of_memory
from ..fusion import fused, may_hold, surely_holds
from ..linalg import Dense
from ..problem.base import Problem
from ..problem.bounds import Bounds
from ..problem.derivatives import Derivatives
from .hessian.bfgs import Pair
from .notation.model import Box, Model, Norm, norm
from .paper.acceptance import CONTRACTION
from .safeguards.backtracking import Evaluation, backtrack, evaluate_derivatives
from .safeguards.boundary import measure_distances
from .safeguards.scaling import Sizes
from .safeguards.units import (
    Occasion,
    UnitRule,
    find_due,
    has_units,
    review_units,
    scale_columns,
)
from .state import State
from .variants import Settings, Variant


def build_model(problem: Problem, state: State, settings: Settings) -> tuple[State, Model]:
    """Take the derivatives at x, and bring the scales and B up to date."""
    weights = lagrangian_weights(state.recovery.restoring, state.multipliers.rows, settings.hessian.kind)
    return assemble_model(problem, *find_derivatives(problem, state, weights), settings)


def find_derivatives(problem: Problem, state: State, weights: Tensor | None) -> tuple[State, Evaluation]:
    """Take the derivatives at x, or near it if they are not finite there."""
    found = evaluate_derivatives(problem, state.iterate.x, state.members, weights)
    if not bool(found.finite.all()):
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
    lengths = rules.weigh_rows(lengths, derivatives.jacobian)
    if may_hold(state.boundary.singular):
        lower, upper = state.boundary.restrict(lower), state.boundary.restrict(upper)
    if derivatives.unused is not None:
        lower, upper = lower.masked_fill(derivatives.unused, 0.0), upper.masked_fill(derivatives.unused, 0.0)
    restoring = state.recovery.restoring
    gradient = derivatives.gradient.masked_fill(restoring.unsqueeze(1), 0.0)
    magnitude = scaled_x.abs().clamp_min_(1.0)
    sizes = Sizes.measure(scaled_x, magnitude.amax(1), values, gradient, lengths)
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
    """Give the state with its units brought up to date, and those unless all are 1."""
    if rule.tolerance == math.inf:
        return state, None
    old, occasion = state.scaling, _find_occasion(state, found.x, found.finite)
    if bool(occasion.due.any()):
        new = old.adopt_units(review_units(problem, state.members, found, old.variables, occasion, rule))
        state = state._replace(scaling=new)
        if bool((changed := (new.units != old.units).any(1)).any()):
            state = state.forget_scales(changed)
    return state, state.scaling.units if has_units(state.scaling.variables) else None


@fused
def _find_occasion(state: State, x: Tensor, finite: Tensor) -> Occasion:
    return find_due(state.scaling.variables, x, state.counters.age, state.has_just_restarted, finite)


def _update_scales(state: State, sizes: Sizes, rules: Variant) -> State:
    region, penalty, scaling = state.region, state.penalty, state.scaling
    if may_hold((region.radius + penalty.parameter + scaling.loss).isnan()):
        region = region.reset(region.radius.isnan(), rules.choose_radius(sizes))
        penalty = penalty.reset(penalty.parameter.isnan(), rules.choose_penalty(sizes))
        scaling = scaling.initialise(sizes)
    scaling, rescaled = scaling.update(sizes, rules.scale_rows)
    # With other scales the merit function is another, and its earlier values no longer compare.
    history = state.history if rescaled is None else state.history.reset(rescaled)
    return state._replace(region=region, penalty=penalty, scaling=scaling, history=history)


def _update_hessian(
    state: State, model: Model, derivatives: Derivatives, bounds: Bounds, settings: Settings
) -> tuple[State, Model]:
    """Give the model its B: exact where that serves, and quasi-Newton for the other members."""
    quasi_newton, exact, gradient, box = state.quasi_newton, derivatives.hessian, model.gradient, model.box
    approximate = quasi_newton.in_use
    if settings.hessian.kind == "exact":
        quasi_newton, approximate = quasi_newton.review_exact(
            exact, derivatives.is_finite, state.counters.age, settings.hessian
        )
        if exact is not None and not bool(approximate.any()):
            model = model._replace(hessian=exact, quasi_newton=approximate)
            return state._replace(quasi_newton=quasi_newton), model
    radius, penalty = state.region.radius, state.penalty.parameter
    initial = settings.rules.choose_initial_hessian(gradient, box.shape, radius, penalty)
    step, previous = box.to_model(state.iterate.last_step), box.to_user(quasi_newton.previous_gradient)
    change = gradient + derivatives.jacobian.transposed_times(state.multipliers.rows) - previous
    boundary, diagonal = state.boundary, None
    if bool(boundary.singular.any()):
        distances = measure_distances(model.x, state.iterate.previous_x, bounds)
        boundary, explained, diagonal = boundary.fit(distances, box.to_model(change), quasi_newton.has_pair)
        change, diagonal = change - box.to_user(explained), box.to_user(box.to_user(diagonal))
    quasi_newton, hessian = quasi_newton.update(
        Pair(step, change, approximate), initial, previous, settings.hessian
    )
    hessian = hessian if diagonal is None else hessian.add_diagonal(diagonal)
    if exact is not None:
        hessian = choose(approximate, hessian, exact)
    state = state._replace(quasi_newton=quasi_newton, boundary=boundary)
    return state, model._replace(hessian=hessian, quasi_newton=approximate)
