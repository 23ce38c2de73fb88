"""Step 4: the derivatives at the present point, and the scaled local model that they make."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import combine, dot, indices, put
from ..problem.base import Problem, Values
from ..problem.derivatives import Derivatives
from ..qp import LowRank
from .curvature import curvature_at
from .scaling import region_shape, rescaled
from .settings import Settings
from .state import State

# From a point with no finite derivatives, the shares of the last step that are taken back in turn.
RETREATS = (0.0, 0.01, 0.1, 1.0)


class Model(NamedTuple):
    """The problem near x, as a function of the step. Rows are divided by their scale."""

    gradient: Tensor  # g; zero while the loss is set aside
    loss_gradient: Tensor  # g
    jacobian: Tensor  # ∇cᵀ: (members, m, n)
    low: Tensor  # the linearised rows are low ≤ Jd ≤ high
    high: Tensor
    lower: Tensor  # the bounds are lower ≤ d ≤ upper
    upper: Tensor
    hessian: Tensor | LowRank  # B; an exact one may be indefinite
    violation: Tensor  # ‖c₋‖
    magnitude: Tensor  # (members, n): max(1, |x|)
    extent: Tensor  # its largest entry
    shape: Tensor  # (members, n), at most 1: the trust region is |d| ≤ Δ·shape
    finite: Tensor  # False for a member with no usable model, whose other entries mean nothing
    pace: Tensor | None  # see Problem.pace


def norm(excess: Tensor, settings: Settings) -> Tensor:
    """The norm of the penalty function (2.1)."""
    return excess.sum(1) if settings.l1 else excess.amax(1)


def scatter(x: Tensor, turn: Tensor | int) -> Tensor:
    """A direction with no symmetry, of entries between ¼ and 1 in size. It draws no random number."""
    places = torch.arange(1, x.shape[1] + 1, dtype=x.dtype, device=x.device)
    wave = torch.sin(places * places * 1.7 + (turn.unsqueeze(1) if isinstance(turn, Tensor) else turn) * 2.4)
    return (0.75 * wave + 0.25 * wave.sign()).expand_as(x)


def nudged(problem: Problem, x: Tensor, members: Tensor, shift: Tensor) -> Tensor:
    """x + shift, with each entry turned round that would leave the bounds."""
    lower, upper = problem.bounds(members)
    shift = torch.copysign(shift.abs().minimum(0.25 * (upper - lower)), shift)
    return problem.inside(
        torch.where((x + shift < lower) | (x + shift > upper), x - shift, x + shift), members
    )


def lagrangian_weights(state: State, settings: Settings) -> Tensor | None:
    """The weights of the loss and of the rows in the exact Hessian, if that is in use."""
    if settings.hessian != "exact":
        return None
    return torch.cat([(~state.restoring).unsqueeze(1), state.multipliers], 1)


def linearised(problem: Problem, state: State, settings: Settings) -> tuple[State, Model]:
    """Take the derivatives at x, and bring the scales and B up to date."""
    weights = lagrangian_weights(state, settings)
    values, derivatives = problem.derivatives(state.x, state.members, weights)
    state = state._replace(gradient_evaluations=state.gradient_evaluations + state.arrived)
    lengths = torch.linalg.vector_norm(derivatives.jacobian, dim=2)
    finite = _finite(values, derivatives.gradient, lengths)
    if not bool(finite.all()):
        state, values, derivatives, finite = _retreated(problem, state, weights, values, derivatives, finite)
        lengths = torch.linalg.vector_norm(derivatives.jacobian, dim=2)
    state = state._replace(values=values)
    gradient = derivatives.gradient.masked_fill(state.restoring.unsqueeze(1), 0.0)
    magnitude = state.x.abs().clamp_min_(1.0)
    extent = magnitude.amax(1)
    state = rescaled(state, gradient, lengths, extent, settings)
    shape = region_shape(state, magnitude, extent, settings)

    lower, upper = (bound - state.x for bound in problem.bounds(state.members))
    if derivatives.unused is not None:
        lower, upper = lower.masked_fill(derivatives.unused, 0.0), upper.masked_fill(derivatives.unused, 0.0)
    scale = state.row_scale
    low, high, violation = values.low / scale, values.high / scale, norm(values.excess / scale, settings)
    if not bool(finite.all()):
        low, high = (
            low.masked_fill(~finite.unsqueeze(1), -math.inf),
            high.masked_fill(~finite.unsqueeze(1), math.inf),
        )
        violation = violation.masked_fill(~finite, 0.0)
    curvature, hessian = curvature_at(
        problem, state, derivatives._replace(gradient=gradient), shape, settings
    )
    pace = None if problem.pace is None else problem.pace[state.members]
    jacobian = derivatives.jacobian / scale.unsqueeze(2)
    model = Model(
        gradient,
        derivatives.gradient,
        jacobian,
        low,
        high,
        lower,
        upper,
        hessian,
        violation,
        magnitude,
        extent,
        shape,
        finite,
        pace,
    )
    return state._replace(curvature=curvature), model


def lagrangian_gradient(model: Model, multipliers: Tensor) -> Tensor:
    """∇L of (2.5), for multipliers of the scaled rows."""
    return model.gradient + combine(multipliers, model.jacobian)


def _finite(values: Values, gradient: Tensor, lengths: Tensor) -> Tensor:
    return (values.loss + dot(gradient, gradient) + (values.excess + lengths).sum(1)).abs() < math.inf


def _retreated(
    problem: Problem,
    state: State,
    weights: Tensor | None,
    values: Values,
    derivatives: Derivatives,
    finite: Tensor,
) -> tuple[State, Values, Derivatives, Tensor]:
    """Look for finite derivatives nearby: back along the last step, or around the start.

    The paper assumes smooth functions, but a norm at zero or an entropy on its bound is not.
    """
    for turn, share in enumerate(RETREATS):
        bad = indices(~finite)
        if not len(bad):
            break
        x, back, members = state.x[bad], (state.previous_x - state.x)[bad], state.members[bad]
        around = scatter(x, turn) * x.abs().clamp_min(1.0) * (0.1 * share)
        if derivatives.unused is not None:
            around = around.masked_fill(derivatives.unused[bad], 0.0)
        x = nudged(problem, x, members, around).where(
            (back == 0).all(1, True), problem.inside(x + share * back, members)
        )
        problem.forget()
        found_values, found = problem.derivatives(x, members, None if weights is None else weights[bad])
        good = _finite(found_values, found.gradient, torch.linalg.vector_norm(found.jacobian, dim=2))
        tried = torch.zeros_like(state.evaluations).index_fill_(0, bad, int(share > 0))
        mended = bad[good]
        values = put(values, mended, Values(*(field[good] for field in found_values)))
        derivatives = derivatives._replace(
            **{
                name: put(old, mended, new[good])
                for name, old, new in zip(Derivatives._fields, derivatives, found, strict=True)
                if old is not None and new is not None
            }
        )
        finite = finite.index_fill(0, mended, True)
        state = state._replace(
            x=put(state.x, mended, x[good]),
            radius=put(state.radius, mended, state.radius[mended] * (0.25 if share == 1 else 1.0)),
            evaluations=state.evaluations + tried,
            gradient_evaluations=state.gradient_evaluations + tried,
        )
    # What is still not finite is marked in the values, so that the message can name it.
    values = values._replace(
        loss=values.loss.where(
            derivatives.gradient.sum(1).isfinite() | ~values.excess.sum(1).isfinite(), math.nan
        ),
        excess=values.excess.where(
            derivatives.jacobian.sum(2).isfinite()
            | ~(values.loss + values.excess.sum(1)).isfinite().unsqueeze(1),
            math.nan,
        ),
    )
    cleared = {
        name: field.where(finite.view(-1, *[1] * (field.dim() - 1)), 0.0)
        for name in ("gradient", "jacobian", "hessian")
        if (field := getattr(derivatives, name)) is not None
    }
    return state, values, derivatives._replace(**cleared), finite
