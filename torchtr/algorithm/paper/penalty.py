"""Step 2: the penalty parameter μ, by (2.15) and (2.18)-(2.19)."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot
from ...linalg import times
from ...problem.values import row_violations
from ..notation.model import Model, norm

# The error of a computed value, in units of its dtype's precision times the terms that it sums.
ROUNDING_ERRORS = 10


class Prediction(NamedTuple):
    """What the model φ of (2.15) expects of a step."""

    loss_change: Tensor  # gᵀs + ½sᵀBs
    violation: Tensor  # ‖(c + Js)₋‖
    reduction: Tensor  # of the violation
    significant: Tensor  # whether that is more than rounding, which only an absurd μ could pay for
    least_penalty: Tensor  # a μ that meets (2.19)


def predict(model: Model, step: Tensor) -> Prediction:
    change = model.jacobian.times(step)
    loss_change = dot(step, torch.add(model.gradient, times(model.hessian, step), alpha=0.5))
    violation = norm(row_violations(model.low - change, model.high - change), model.norm)
    reduction = model.violation - violation
    significant = reduction > ROUNDING_ERRORS * model.epsilon * model.box.extent
    least = (2 * loss_change / reduction).where(significant, 0.0)
    return Prediction(loss_change, violation, reduction, significant, least)


def update_penalty(penalty: Tensor, tau: Tensor, normal_reduction: Tensor, prediction: Prediction) -> Tensor:
    """Choose μₖ₊₁, for a step that holds the share τ of a normal step with this ψ(0) − ψ(d₁)."""
    required = 0.5 * tau * normal_reduction
    predicted = penalty * prediction.reduction - prediction.loss_change
    fails = prediction.significant & (predicted < required)  # (2.18)
    return torch.maximum(2 * penalty, prediction.least_penalty).where(fails, penalty)  # (2.19)
