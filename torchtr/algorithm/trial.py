"""Step 3 as all rules take it: the trial point, what it is compared with, and the trust region."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import UNDERFLOW, dot, largest
from ..compiler import fused
from ..problem.base import Problem
from ..problem.bounds import Bounds
from ..problem.domain import try_values
from ..problem.values import Values
from .notation.model import Box, Model, Multipliers, Norm, norm
from .paper.acceptance import compute_penalty_function, measure_ratio, update_radius
from .paper.penalty import ROUNDING_ERRORS, Prediction


class Merit(NamedTuple):
    """What a trial point is compared with.

    The rounding error of P is added to both reductions, so that the ratio is 1 where they are only noise
    (Conn, Gould and Toint, section 17.4.2).
    """

    loss_weight: Tensor  # 1, or 0 while restoring
    penalty: Tensor  # μₖ₊₁
    value: Tensor  # P of (2.1) at x
    reference: Tensor  # the same with its rounding error
    predicted: Tensor  # Pred of (2.17)
    predicted_violation: Tensor


class Trial(NamedTuple):
    x: Tensor
    values: Values
    violation: Tensor
    actual: Tensor  # Ared of (2.16); −∞ at a point that is not finite
    ratio: Tensor  # r of (2.17)
    multipliers: Multipliers  # of the subproblem that led here


class Review(NamedTuple):
    """What has become of a trial step."""

    trial: Trial
    ratio: Tensor  # that decides on the step and the radius
    evaluations: Tensor  # beyond the first
    penalty: Tensor  # μₖ₊₁


class TrustRegion(NamedTuple):
    radius: Tensor  # Δ; NaN asks for a first value
    met_non_finite: Tensor  # whether the last trial point was not finite

    def update(self, trial: Trial, ratio: Tensor, length: Tensor) -> TrustRegion:
        """Follow the `ratio` that has decided on a step of this length."""
        return TrustRegion(update_radius(self.radius, ratio, length), trial.ratio == -math.inf)

    def reset(self, mask: Tensor, radius: Tensor | float = math.nan) -> TrustRegion:
        return self._replace(radius=self.radius.where(~mask, radius))


def measure_penalty_terms(model: Model, penalty: Tensor, multipliers: Tensor) -> Tensor:
    """Measure the terms that μ‖c₋‖ sums, for its rounding error. Rows that are all inactive add none."""
    return penalty * (largest(multipliers) + model.violation > 0) * (model.box.extent + model.violation)


def build_merit(
    model: Model, loss: Tensor, prediction: Prediction, penalty: Tensor, row_terms: Tensor
) -> Merit:
    """Evaluate P and Pred with this μ. The penalty is a sum of terms as large as `row_terms`."""
    weight = ~model.restoring
    loss = loss * weight
    value = compute_penalty_function(loss, penalty, model.violation)
    predicted = (penalty * prediction.reduction - prediction.loss_change).clamp_min_(0.0)
    terms = loss.abs() + dot(model.gradient, model.box.to_model(model.x)).abs() + row_terms
    terms = terms if model.fit is None else terms + model.fit.loss_terms * weight
    noise = (ROUNDING_ERRORS * model.epsilon * terms).clamp_min_(UNDERFLOW)
    return Merit(weight, penalty, value, value + noise, predicted + noise, prediction.violation)


def evaluate_trial(
    problem: Problem, model: Model, step: Tensor, merit: Merit, multipliers: Multipliers
) -> Trial:
    """Evaluate x + step."""
    x = problem.variables.round(_add_step(model.x, step, model.box, problem.bounds.select(model.members)))
    values = try_values(problem, x, model.members)
    return Trial(x, values, *_measure_ratio(values, model.row_scale, model.norm, merit), multipliers)


@fused
def _add_step(x: Tensor, step: Tensor, box: Box, bounds: Bounds) -> Tensor:
    """Add the step to x, in the user's units.

    Rounding must not leave a variable a hair inside the bound that the step took it to, nor beyond it.
    """
    (lower, upper), step = bounds, box.to_user(step)
    bound = torch.where(step > 0, upper, lower)
    return torch.where(step == bound - x, bound, x + step).clamp(lower, upper)


@fused
def _measure_ratio(
    values: Values, row_scale: Tensor, kind: Norm, merit: Merit
) -> tuple[Tensor, Tensor, Tensor]:
    violation = norm(values.violations / row_scale, kind)
    value = compute_penalty_function(values.loss * merit.loss_weight, merit.penalty, violation)
    return violation, *measure_ratio(merit.reference, value, merit.predicted)
