"""Steers the penalty parameter beyond (2.18)-(2.19), which can only raise it, and slowly.

Each rule takes the paper's `raised` μₖ₊₁, and returns the penalty and the multipliers for the next B.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import HUGE, TINY, dot, largest
from ...compiler import may_hold
from ..notation.model import Model
from ..notation.subproblem import Step
from ..paper.penalty import Prediction

PENALTY_GROWTH = 10.0  # The paper's factor of 2 takes too many iterations to reach a large μ.
MAX_GROWTH = 1e4
INTERIOR_STEP = 0.99  # A normal step below this share of its radius was stopped by B, not by the region.
VANISHING_REDUCTION = 1e-2  # A step that removes less of the violation is close to a stationary point of it.
# μ is raised to the first multiple of the least exact value. Beyond the last, it falls to the second.
RAISED_MARGIN, LOWERED_MARGIN, EXCESSIVE_MARGIN = 1.5, 2.0, 10.0
STEEPEST_DECREASE = 0.01  # One poor estimate of the multipliers must not erase μ.
# Of the gradient. With smaller ones the trust region alone holds the loss back, which says nothing about μ.
TELLING_MULTIPLIERS = 1e-6
MAX_DECREASES = 20  # A bounded number keeps the paper's convergence proof.


class Penalty(NamedTuple):
    parameter: Tensor  # μ; NaN asks for a first value
    decreases: Tensor

    def reset(self, mask: Tensor, parameter: Tensor | float = math.nan) -> Penalty:
        return self._replace(parameter=self.parameter.where(~mask, parameter))

    def adopt(self, parameter: Tensor) -> Penalty:
        return Penalty(parameter, self.decreases)

    def allow_decreases(self, mask: Tensor) -> Penalty:
        return self._replace(decreases=self.decreases.masked_fill(mask, 0))


def raise_if_step_vanishes(
    penalty: Penalty, raised: Tensor, model: Model, step: Step, prediction: Prediction
) -> tuple[Penalty, Tensor]:
    """Raise μ where the step has all but vanished short of the constraints.

    At an infeasible point μ must grow without bound (Lemma 3.4), also when the step all but vanishes.
    """
    vanishes = _is_stopped_short(step) & (prediction.reduction <= VANISHING_REDUCTION * model.violation)
    raised = torch.maximum(raised, PENALTY_GROWTH * penalty.parameter).where(vanishes, raised)
    return penalty._replace(parameter=raised), step.estimate


def follow_multipliers(
    penalty: Penalty, raised: Tensor, model: Model, step: Step, prediction: Prediction
) -> tuple[Penalty, Tensor]:
    """Keep μ a little above the least value at which the penalty function is exact.

    The penalty function is exact only if μ exceeds the dual norm of the multipliers. Far above that, curved
    constraints force short steps, so μ may also fall.
    """
    estimate, consistent = step.estimate, step.normal.consistent
    dual_norm = largest(estimate) if model.l1 else estimate.abs().sum(1)
    least = torch.maximum(prediction.least_penalty, dual_norm) * consistent
    raised, falls = _follow(penalty, raised, least, model, consistent)
    if may_hold(model.restoring | ~consistent):
        # With exact Hessians and no loss, B grows with μ and the step stays as it is.
        scale_free = model.restoring & ~model.quasi_newton
        grown = torch.maximum(raised, PENALTY_GROWTH * penalty.parameter)
        raised = grown.where(_is_stopped_short(step) & ~scale_free, raised).clamp_max(HUGE)
        # The normal step's multipliers are in proportion to μ. Those of a step that meets the rows,
        # with no loss to balance, would only feed on their own curvature.
        estimate = estimate * (raised / penalty.parameter).where(~consistent, ~scale_free).unsqueeze(1)
    return Penalty(raised, penalty.decreases + falls), estimate


def follow_euclidean_multipliers(
    penalty: Penalty, raised: Tensor, model: Model, step: Step, prediction: Prediction
) -> tuple[Penalty, Tensor]:
    """Keep μ a little above its least exact value, for a normal step that does not depend on μ.

    Where that part hardly reduces the violation, μ grows until restoration takes over: by as many times as
    such steps would be needed.
    """
    consistent = step.normal.consistent
    least = torch.maximum(prediction.least_penalty, dot(step.estimate, step.estimate).sqrt())
    raised, falls = _follow(penalty, raised, least, model, consistent)
    vanishes = ~consistent & (prediction.reduction <= VANISHING_REDUCTION * model.violation)
    growth = (model.violation / prediction.reduction.clamp_min(TINY)).clamp(PENALTY_GROWTH, MAX_GROWTH)
    raised = torch.maximum(raised, growth * penalty.parameter).where(
        vanishes & _is_stopped_short(step), raised
    )
    raised = penalty.parameter.where(model.restoring, raised.clamp_max(HUGE))
    return Penalty(raised, penalty.decreases + (falls & ~model.restoring)), step.estimate


def _follow(
    penalty: Penalty, raised: Tensor, least: Tensor, model: Model, consistent: Tensor
) -> tuple[Tensor, Tensor]:
    """Set μ at a margin above its `least` exact value, and mark the members for which it falls."""
    may_fall = consistent & (least > TELLING_MULTIPLIERS * largest(model.gradient))
    falls = (raised > EXCESSIVE_MARGIN * least) & (penalty.decreases < MAX_DECREASES) & may_fall
    raised = torch.maximum(LOWERED_MARGIN * least, STEEPEST_DECREASE * raised).where(falls, raised)
    return (RAISED_MARGIN * least).where(raised < least, raised), falls


def _is_stopped_short(step: Step) -> Tensor:
    """Tell whether the normal step reached neither the constraints nor the radius, for want of a larger μ."""
    return ~step.normal.consistent & (step.normal.length < INTERIOR_STEP)
