"""Step 4: the derivatives at the present point, and the scaled model that they make."""

import math

import torch
from torch import Tensor

from ..batch import combine
from ..problem.base import Problem
from ..problem.derivatives import Derivatives
from ..qp import LowRank
from .paper.acceptance import CONTRACTION
from .paper.model import Box, Model, norm
from .safeguards.backtracking import backtrack, evaluate_derivatives
from .safeguards.scaling import Sizes
from .state import State
from .variants import Settings, Variant


def build_model(problem: Problem, state: State, settings: Settings) -> tuple[State, Model]:
    """Take the derivatives at x, and bring the scales and B up to date."""
    restoring, kind = state.recovery.restoring, settings.hessian.kind
    weights = lagrangian_weights(restoring, state.multipliers.rows, kind)
    found = evaluate_derivatives(problem, state.iterate.x, state.members, weights)
    region, counters = state.region, state.counters.add(gradient_evaluations=state.iterate.is_new)
    if broken := not bool(found.finite.all()):
        found, more, undone = backtrack(problem, state.iterate, state.members, weights, found)
        region = region.reset(undone, CONTRACTION * region.radius)
        counters = counters.add(evaluations=more, gradient_evaluations=more)
    x, values, derivatives, lengths, finite = found
    if kind == "exact" and derivatives.hessian is None and not settings.hessian.automatic:
        raise ValueError(
            "hessian='exact' needs second derivatives, which this problem lacks; return the loss with "
            "its graph and use operations that can be differentiated twice, or use hessian='bfgs'"
        ) from problem.differentiator.second_order_error

    gradient = derivatives.gradient.masked_fill(restoring.unsqueeze(1), 0.0)
    magnitude = x.abs().clamp_min_(1.0)
    sizes = Sizes.measure(x, magnitude.amax(1), values, gradient, lengths)
    state = state._replace(iterate=state.iterate.revise(x, values), region=region, counters=counters)
    state = _update_scales(state, sizes, settings.rules)
    shape, scale = settings.rules.shape_region(state.scaling, sizes, magnitude, kind), state.scaling.rows
    state, hessian = _update_hessian(state, derivatives._replace(gradient=gradient), shape, settings)

    lower, upper = (bound - x for bound in problem.bounds(state.members))
    if derivatives.unused is not None:
        lower, upper = lower.masked_fill(derivatives.unused, 0.0), upper.masked_fill(derivatives.unused, 0.0)
    low, high = values.low / scale, values.high / scale
    violation = norm(values.violations / scale, settings.l1)
    if broken:
        low, high = low.where(finite.unsqueeze(1), -math.inf), high.where(finite.unsqueeze(1), math.inf)
        violation = violation.where(finite, 0.0)
    return state, Model(
        members=state.members,
        x=x,
        gradient=gradient,
        loss_gradient=derivatives.gradient,
        jacobian=derivatives.jacobian / scale.unsqueeze(2),
        low=low,
        high=high,
        violation=violation,
        row_scale=scale,
        box=Box(lower, upper, shape, magnitude, sizes.extent),
        hessian=hessian,
        quasi_newton=state.quasi_newton.in_use,
        restoring=restoring,
        finite=finite,
        l1=settings.l1,
        epsilon=settings.tolerances.epsilon,
    )


def lagrangian_weights(restoring: Tensor, multipliers: Tensor, hessian: str) -> Tensor | None:
    """The weights of the loss and of the rows in the exact Hessian, if that is in use."""
    return torch.cat([(~restoring).unsqueeze(1), multipliers], 1) if hessian == "exact" else None


def _update_scales(state: State, sizes: Sizes, rules: Variant) -> State:
    region, penalty, scaling = state.region, state.penalty, state.scaling
    if math.isnan((region.radius + penalty.parameter + scaling.loss).sum()):
        region = region.reset(region.radius.isnan(), rules.choose_radius(sizes))
        penalty = penalty.reset(penalty.parameter.isnan(), rules.choose_penalty(sizes))
        scaling = scaling.initialise(sizes)
    scaling, rescaled = scaling.update(sizes, rules.scale_rows)
    # With other scales the merit function is another, and its earlier values no longer compare.
    history = state.history if rescaled is None else state.history.reset(rescaled)
    return state._replace(region=region, penalty=penalty, scaling=scaling, history=history)


def _update_hessian(
    state: State, derivatives: Derivatives, shape: Tensor, settings: Settings
) -> tuple[State, Tensor | LowRank]:
    """B: exact for the members where that serves, and quasi-Newton for the others."""
    quasi_newton, (gradient, jacobian, exact, _) = state.quasi_newton, derivatives
    if settings.hessian.kind == "exact":
        quasi_newton, serves = quasi_newton.review_exact(exact, state.counters.age, settings.hessian)
        exact = exact if serves or exact is None else exact.nan_to_num(0.0, 0.0, 0.0)
        if exact is not None and (serves or not settings.hessian.automatic):
            return state._replace(quasi_newton=quasi_newton), exact
    radius, penalty = state.region.radius, state.penalty.parameter
    initial = settings.rules.choose_initial_hessian(gradient, shape, radius, penalty)
    step = state.iterate.x - state.iterate.previous_x
    gradient = gradient + combine(state.multipliers.rows, jacobian)
    quasi_newton, hessian = quasi_newton.update(step, gradient, initial, settings.hessian)
    if exact is not None and isinstance(hessian, Tensor):
        hessian = hessian.where(quasi_newton.in_use.view(-1, 1, 1), exact)
    return state._replace(quasi_newton=quasi_newton), hessian
