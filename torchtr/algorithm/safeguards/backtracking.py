"""Finds finite derivatives. The paper assumes smooth functions, but a norm at zero or an entropy is not."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import dot, indices, perturbation_direction, put, take
from ...compiler import fused
from ...problem.base import Problem
from ...problem.derivatives import Derivatives
from ...problem.domain import try_derivatives
from ...problem.values import Values
from ..notation.model import Iterate

# The shares of the last step that are taken back in turn. The first only evaluates these members apart.
BACKTRACKS = (0.0, 0.01, 0.1, 1.0)
START_PERTURBATION = 0.1  # of each variable's magnitude: what stands in for the last step at the start


class Evaluation(NamedTuple):
    x: Tensor
    values: Values
    derivatives: Derivatives
    row_lengths: Tensor  # of the rows' gradients
    finite: Tensor


def evaluate_derivatives(problem: Problem, x: Tensor, members: Tensor, weights: Tensor | None) -> Evaluation:
    return _measure(x, *try_derivatives(problem, x, members, weights))


@fused
def _measure(x: Tensor, values: Values, derivatives: Derivatives) -> Evaluation:
    lengths, gradient = derivatives.jacobian.measure_rows(), derivatives.gradient
    total = values.loss + dot(gradient, gradient) + (values.violations + lengths).sum(1)
    return Evaluation(x, values, derivatives, lengths, total.abs() < math.inf)


def backtrack(
    problem: Problem,
    iterate: Iterate,
    members: Tensor,
    weights: Tensor | None,
    found: Evaluation,
) -> tuple[Evaluation, Tensor, Tensor]:
    """Mend `found` back along the last step, or around the start.

    Also returns each member's further evaluations, and whether it had to undo the whole step.
    """
    evaluations, undone = torch.zeros_like(members), torch.zeros_like(found.finite)
    unused = found.derivatives.unused
    for attempt, share in enumerate(BACKTRACKS):
        bad = indices(~found.finite)
        if not len(bad):
            break
        x, back, own = iterate.x[bad], (iterate.previous_x - iterate.x)[bad], members[bad]
        shift = perturbation_direction(x, attempt) * x.abs().clamp_min(1.0) * (START_PERTURBATION * share)
        around = problem.bounds.perturb(
            x, own, shift if unused is None else shift.masked_fill(unused[bad], 0.0)
        )
        x = around.where((back == 0).all(1, True), problem.bounds.project(x + share * back, own))
        problem.evaluator.forget()
        new = evaluate_derivatives(problem, x, own, take(weights, bad))
        good = indices(new.finite)
        if len(good) == len(found.finite):
            found = new
        elif len(good) and not problem.evaluator.joins_members:
            x = put(found.x, bad[good], new.x[good])
            found = evaluate_derivatives(problem, x, members, weights)
        elif len(good):
            found = put(found, bad[good], take(new, good))
        evaluations[bad] += int(share > 0)
        undone[bad[good]] = share == 1
    return _clear_non_finite(found), evaluations, undone


def _clear_non_finite(found: Evaluation) -> Evaluation:
    """Zero the derivatives that are still not finite, and mark them in the values for the message to name."""
    (loss, low, high, violations), (gradient, jacobian, hessian, unused, _) = found.values, found.derivatives
    if bool(found.finite.all()):
        return found
    is_named = ~(loss + violations.sum(1)).isfinite().unsqueeze(1)
    loss = loss.where(gradient.sum(1).isfinite() | ~violations.sum(1).isfinite(), math.nan)
    violations = violations.where(found.row_lengths.isfinite() | is_named, math.nan)
    vector, jacobian = found.finite.view(-1, 1), jacobian.keep_members(found.finite)
    hessian = None if hessian is None else hessian.keep_members(found.finite)
    return found._replace(
        values=Values(loss, low, high, violations),
        derivatives=Derivatives(gradient.where(vector, 0.0), jacobian, hessian, unused),
        row_lengths=found.row_lengths.where(vector, 0.0),
    )
