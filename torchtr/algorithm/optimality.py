"""Whether a point is feasible, and whether it is a KKT point. docs/results.md states these tests."""

from __future__ import annotations

import torch
from torch import Tensor

from ..batch import combine, indices, largest
from ..qp import LowRank
from .model import Model
from .settings import Settings
from .state import State


def is_feasible(excess: Tensor, state: State, settings: Settings, *, strict: bool) -> Tensor:
    """Each row holds in the user's units, and in its own: a row times 1e-8 is no easier to meet."""
    tolerance = min(settings.tol, settings.feasible) if strict else settings.feasible
    size = state.row_scale * largest(state.x).clamp_min(1.0).unsqueeze(1)
    # A large row may be off by its rounding; in float64 never by more than `feasible`.
    most = settings.feasible if settings.epsilon < 1e-10 else None
    allowed = (4 * settings.epsilon * size).clamp(tolerance, most)
    return (excess <= allowed.minimum(max(tolerance, 4 * settings.epsilon) * size)).all(1)


def is_kkt(state: State, model: Model, residual: Tensor, settings: Settings, *, strict: bool) -> Tensor:
    """The conditions of Theorem 3.6 at `state.judged`, where |∇L| is `residual`."""
    point, tolerance = state.judged, settings.tol if strict else settings.enough
    multipliers, steepest = point.multipliers * state.row_scale, largest(model.gradient)
    unit = state.loss_scale.clamp_max(1.0)
    if strict:
        # A small loss gives no unit to go by, and its start may have been far above its solution.
        unit = (unit * unit.clamp_min(1e-6)).maximum(point.loss.abs().minimum(unit))
        terms = model.gradient.abs()
    else:
        terms = largest(model.gradient.masked_fill(point.bound_multipliers != 0, 0.0)).unsqueeze(1)

    slackness = torch.maximum(
        _slackness(multipliers, model.low, model.high),
        _slackness(point.bound_multipliers, model.lower, model.upper),
    )
    # Not simply the gradient: at a logarithm's pole that would excuse any distance from the limit.
    size = torch.maximum(unit, steepest.minimum(state.loss_scale.clamp_min(1.0)))
    size = size.maximum(point.loss.abs().minimum(steepest * model.extent))
    holds = (slackness <= tolerance * size) & is_feasible(point.excess, state, settings, strict=strict)

    # Each entry against its own terms, so that one steep variable hides no other.
    forces = combine(multipliers.abs(), model.jacobian.abs()).minimum(steepest.unsqueeze(1))
    beyond = residual - tolerance * torch.maximum(terms, forces).maximum(unit.unsqueeze(1) / model.magnitude)
    worst = beyond.amax(1)
    # Rounding x itself moves the gradient by ε·|B|·|x|. At a kink B grows without bound, hence the cap.
    blurred = indices(holds & (worst > 0) & (worst <= tolerance * state.slope_scale))
    if len(blurred):
        hessian, x = model.hessian, point.x[blurred].abs()
        blur = (
            hessian.diagonal[blurred] * x
            if isinstance(hessian, LowRank)
            else combine(x, hessian[blurred].abs())
        )
        worst[blurred] = (beyond[blurred] - 4 * settings.epsilon * blur).amax(1)
    return holds & (worst <= 0)


def _slackness(multipliers: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The largest product of a multiplier and the distance to its limit."""
    return largest(multipliers * torch.where(multipliers > 0, high, low).where(multipliers != 0, 0.0))
