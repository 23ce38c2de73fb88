"""Steps 2 and 3: the penalty (2.18)-(2.19), the ratio (2.15)-(2.17) and the radius (2.20)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, dot, largest
from ..problem.base import Values, excess
from ..qp import times
from .knobs import K
from .model import Model, norm
from .settings import Settings
from .state import State
from .steps import Step

PENALTY_CUTS = K("CUTS", 20)
CUT = K("CUT", 10.0)
LAM = K("LAM", 1.0)
STEER = K("STEER", 10.0)


class Forecast(NamedTuple):
    """What the model φ of (2.15) expects of a step."""

    loss_change: Tensor  # gᵀs + ½sᵀBs
    row_change: Tensor  # Js
    violation: Tensor  # ‖(c + Js)₋‖


def forecast_of(model: Model, step: Tensor, settings: Settings) -> Forecast:
    change = apply(model.jacobian, step)
    loss_change = dot(step, torch.add(model.gradient, times(model.hessian, step), alpha=0.5))
    return Forecast(loss_change, change, norm(excess(model.low - change, model.high - change), settings))


def with_penalty(state: State, model: Model, step: Step, forecast: Forecast, settings: Settings) -> State:
    """The state with μₖ₊₁, and with the multipliers that the next B will use."""
    penalty, cuts, estimate = state.penalty, state.watch.penalty_cuts, step.estimate
    progress = model.violation - forecast.violation
    # Progress within rounding could only be paid for with an absurd μ.
    real = progress > 10 * settings.epsilon * model.extent
    enough = penalty * progress - forecast.loss_change >= 0.5 * step.tau * step.normal_gain  # (2.18)
    needed = (2 * forecast.loss_change / progress).where(real, 0.0)
    raised = torch.maximum(2 * penalty, needed).where(real & ~enough, penalty)  # (2.19)
    if not settings.paper:
        # The penalty function is exact only if μ exceeds the dual norm of the multipliers. Far above
        # that, curved constraints force short steps, so μ may fall: a bounded number of times, which
        # keeps the paper's convergence proof.
        dual = largest(estimate) if settings.l1 else estimate.abs().sum(1)
        wanted = torch.maximum(needed, LAM * dual)
        cut = step.consistent & (raised > CUT * wanted) & (cuts < PENALTY_CUTS) & (wanted > 0)
        raised = torch.where(cut, torch.maximum(2 * wanted, K("CUTF", 0.01) * raised), raised)
        cuts = cuts + cut
        raised = torch.where(step.consistent & (raised < wanted), 1.5 * wanted, raised)
        if not bool(step.consistent.all()):
            # A normal step that B stopped short of both the constraints and the radius lacked μ.
            timid = ~step.consistent & (step.normal_length < 0.99)
            raised = torch.maximum(raised, STEER * penalty).where(timid, raised).clamp_max(1e100)
            estimate = estimate * (raised / penalty).where(~step.consistent, 1.0).unsqueeze(1)
    elif not bool(step.consistent.all()):
        # At an infeasible point μ must grow without bound (Lemma 3.4), also when the step has vanished.
        raised = torch.maximum(raised, 2 * penalty).where(
            ~step.consistent & (progress <= 1e-6 * model.violation), raised
        )
    return state._replace(
        penalty=raised,
        multipliers=estimate / state.row_scale,
        bound_multipliers=step.bound_multipliers,
        watch=state.watch._replace(penalty_cuts=cuts),
    )


def rounding(state: State, model: Model, settings: Settings) -> Tensor:
    """The error to expect in a value of the penalty function."""
    size = state.values.loss.abs().masked_fill(state.restoring, 0.0) + dot(model.gradient, state.x).abs()
    constrained = (state.multipliers != 0).any(1) | (model.violation > 0)
    return (
        10 * settings.epsilon * (size + state.penalty * constrained * (model.extent + model.violation))
        + 1e-300
    )


class Verdict(NamedTuple):
    ratio: Tensor  # r of (2.17); −∞ at a point that is not finite
    lenient: Tensor  # the same, measured from the worst of the last few points
    violation: Tensor


def verdict_on(
    trial: Values, state: State, model: Model, predicted: Tensor, noise: Tensor, settings: Settings
) -> Verdict:
    """Compare the actual reduction (2.16) with the `predicted` one.

    Adding the `noise` to both makes the ratio 1 where they are too small to be told apart.
    """
    violation = norm(trial.excess / state.row_scale, settings)
    counts = ~state.restoring
    merit = torch.addcmul(trial.loss * counts, state.penalty, violation)  # (2.1)
    present = torch.addcmul(state.values.loss * counts, state.penalty, model.violation)
    ratio = ((present - merit + noise) / (predicted + noise)).where(merit.abs() < math.inf, -math.inf)
    if settings.paper:
        return Verdict(ratio, ratio, violation)
    worst = torch.addcmul(
        state.recent[:, 0] * counts.unsqueeze(1), state.penalty.unsqueeze(1), state.recent[:, 1]
    )
    credit = (worst.nan_to_num_(-math.inf).amax(1) - present).clamp_min_(0.0) + noise
    lenient = torch.fmax(
        ratio, ((present - merit + credit) / (predicted + credit)).where(ratio > -math.inf, ratio)
    )
    return Verdict(ratio, lenient, violation)


def updated_radius(radius: Tensor, ratio: Tensor, length: Tensor) -> Tensor:
    """(2.20)."""
    kept = torch.where(ratio >= K("GROW", 0.9), torch.maximum(radius, 2 * length), radius)
    return torch.where(ratio >= 0.1, kept, torch.minimum(0.25 * radius, 0.5 * length))
