"""Steps 2 and 3: the penalty (2.18)-(2.19), the ratio (2.15)-(2.17) and the radius (2.20)."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, dot, largest
from ..problem.base import excess
from ..qp import times
from .model import Model, norm
from .settings import Settings
from .state import State
from .steps import Step

POOR_RATIO, GOOD_RATIO = 0.1, 0.9  # of (2.20)
PENALTY_CUTS = 20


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
    promised = 0.5 * step.tau * step.share * step.normal_gain
    short = real & (penalty * progress - forecast.loss_change < promised)  # (2.18)
    needed = (2 * forecast.loss_change / progress).where(real, 0.0)
    raised = torch.maximum(2 * penalty, needed).where(short, penalty)  # (2.19)
    if settings.paper:
        # At an infeasible point μ must grow without bound (Lemma 3.4), also when the step all but vanishes.
        vanished = ~step.consistent & (progress <= 1e-2 * model.violation) & (step.normal_length < 0.99)
        raised = torch.maximum(raised, 10 * penalty).where(vanished, raised)
    else:
        # The penalty function is exact only if μ exceeds the dual norm of the multipliers. Far above
        # that, curved constraints force short steps, so μ may fall: a bounded number of times, which
        # keeps the paper's convergence proof.
        dual = largest(estimate) if settings.l1 else estimate.abs().sum(1)
        wanted = torch.maximum(needed, dual) * step.consistent
        cut = (raised > 10 * wanted) & (cuts < PENALTY_CUTS) & (wanted > 0)
        raised, cuts = torch.maximum(2 * wanted, 0.01 * raised).where(cut, raised), cuts + cut
        raised = (1.5 * wanted).where(raised < wanted, raised)
    if not settings.paper and bool((state.restoring | ~step.consistent).any()):
        # With exact Hessians and no loss, B grows with μ and the step stays as it is.
        scale_free = state.restoring & ~state.curvature.in_use
        # Otherwise, a normal step that B stopped short of both the constraints and the radius lacked μ.
        timid = ~step.consistent & (step.normal_length < 0.99) & ~scale_free
        raised = torch.maximum(raised, 10 * penalty).where(timid, raised).clamp_max(1e100)
        # The normal step's multipliers are in proportion to μ. Those of a step that meets the rows,
        # with no loss to balance, would only feed on their own curvature.
        estimate = estimate * (raised / penalty).where(~step.consistent, ~scale_free).unsqueeze(1)
    return state._replace(
        penalty=raised,
        multipliers=estimate / state.row_scale,
        bound_multipliers=step.bound_multipliers,
        watch=state.watch._replace(penalty_cuts=cuts),
    )


class Yardstick(NamedTuple):
    """What a trial point is measured by."""

    counts: Tensor  # whether the loss does
    penalty: Tensor
    row_scale: Tensor
    # The next two include the rounding error of the penalty function. That makes the ratio 1 where
    # the actual and the predicted reduction are too small to be told apart.
    present: Tensor  # P of (2.1) at x
    predicted: Tensor  # Pred of (2.17)
    credit: Tensor  # how far P lies below the worst of its last few values


def yardstick_for(state: State, model: Model, forecast: Forecast, settings: Settings) -> Yardstick:
    counts, penalty = ~state.restoring, state.penalty
    loss = state.values.loss * counts
    present = torch.addcmul(loss, penalty, model.violation)  # (2.1)
    predicted = (penalty * (model.violation - forecast.violation) - forecast.loss_change).clamp_min_(0.0)
    constrained = (largest(state.multipliers) + model.violation) > 0
    terms = (
        loss.abs()
        + dot(model.gradient, state.x).abs()
        + penalty * constrained * (model.extent + model.violation)
    )
    noise = (10 * settings.epsilon * terms).clamp_min_(1e-300)
    if settings.paper:
        credit = torch.zeros_like(present)
    else:
        recent = torch.addcmul(
            state.recent[:, 0] * counts.unsqueeze(1), penalty.unsqueeze(1), state.recent[:, 1]
        )
        credit = (recent.nan_to_num_(-math.inf).amax(1) - present).clamp_min_(0.0)
    return Yardstick(counts, penalty, state.row_scale, present + noise, predicted + noise, credit)


def ratios(loss: Tensor, violation: Tensor, yardstick: Yardstick) -> tuple[Tensor, Tensor]:
    """The ratio (2.17), and one that may draw on the credit, so that P need not fall at every step."""
    actual = yardstick.present - torch.addcmul(
        loss * yardstick.counts, yardstick.penalty, violation
    )  # (2.16)
    actual = actual.nan_to_num_(-math.inf, -math.inf, -math.inf)
    ratio = actual / yardstick.predicted
    return ratio, torch.maximum(ratio, (actual + yardstick.credit) / (yardstick.predicted + yardstick.credit))


def updated_radius(radius: Tensor, ratio: Tensor, length: Tensor) -> Tensor:
    """(2.20)."""
    kept = torch.where(ratio >= GOOD_RATIO, torch.maximum(radius, 2 * length), radius)
    return torch.where(ratio >= POOR_RATIO, kept, torch.minimum(0.25 * radius, 0.5 * length))
