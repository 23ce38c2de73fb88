"""Step 3 for soft rows: corrections, then a search back along their arc, and the next μ.

A new Jacobian and its Gram matrix cost as much as many evaluations. So a poor step is mended here rather
than rejected, as Nocedal and Yuan (1998) suggest.
"""

import torch
from torch import Tensor

from ...batch import choose, dot, largest
from ...problem.base import Problem
from ..notation.model import Model
from ..notation.subproblem import Step, Subproblem
from ..paper.acceptance import POOR_RATIO
from ..safeguards.nonmonotone import History
from ..trial import Merit, Review, Trial, evaluate_trial

MAX_ARC_CORRECTIONS, MAX_BACKTRACKS = 2, 8
BACKTRACK, SUFFICIENT_DECREASE = 0.4, 0.01  # of Armijo's rule
# The factors on μ. A fit that is held to the rows too early settles for a trivial solution of them, so μ
# grows slowly, unless their curvature costs next to nothing of the predicted reduction.
AFTER_WHOLE, FASTEST_GROWTH, NEGLIGIBLE_COST = 1.25, 10.0, 1e-6
FAR_VIOLATION = 1e-2  # of a row's gradient
AFTER_CORRECTED, AFTER_CUT, AFTER_INEXACT = 1.03, 0.5, 0.5


def search_arc(
    trial: Trial, problem: Problem, subproblem: Subproblem, step: Step, merit: Merit, history: History
) -> Review:
    """Correct a poor step, search back along its arc, and choose the next μ.

    The ratio that it reports keeps the radius as it is, if a shorter step has done.
    """
    model, is_whole = subproblem.model, trial.ratio >= POOR_RATIO
    cost = _measure_cost(model, trial, step.vector, merit)
    are_rows_at_fault = ~is_whole & (trial.ratio + cost >= POOR_RATIO)
    trial, vector, corrections = _correct(trial, problem, subproblem, step, merit, are_rows_at_fault)
    is_cut, ratio = trial.ratio < SUFFICIENT_DECREASE, trial.ratio.clamp_min(POOR_RATIO)
    trial, failed, backtracks = _backtrack(trial, problem, model, (step.vector, vector - step.vector), merit)

    growth = (NEGLIGIBLE_COST / cost.abs()).pow(0.25).clamp(AFTER_WHOLE, FASTEST_GROWTH)
    matters = merit.predicted_violation > model.epsilon**2  # Below that, a larger μ only spoils the algebra.
    growth = growth.where(is_whole, 1.0).masked_fill(are_rows_at_fault, AFTER_CORRECTED).where(matters, 1.0)
    # Far from the rows, a lower μ would only let the run drift further from them.
    is_near = largest(trial.values.violations / model.row_scale) <= FAR_VIOLATION
    growth = growth.masked_fill(are_rows_at_fault & is_cut & is_near, AFTER_CUT)
    # A larger μ would make a subproblem harder still that could not be solved as it was.
    growth = growth.where(step.normal.slope < torch.inf, growth.clamp_max(AFTER_INEXACT))
    return Review(trial, ratio.where(~failed, trial.ratio), corrections + backtracks, merit.penalty * growth)


def _measure_cost(model: Model, trial: Trial, vector: Tensor, merit: Merit) -> Tensor:
    """Measure what the rows' error takes from the ratio, beyond its part that B models."""
    change = model.jacobian.times(vector)
    modelled = dot(
        change - change.clamp(model.low, model.high), model.measure_row_error(vector, trial.values)
    )
    return merit.penalty * (trial.violation - merit.predicted_violation - modelled) / merit.predicted


def _correct(
    trial: Trial, problem: Problem, subproblem: Subproblem, step: Step, merit: Merit, wanted: Tensor
) -> tuple[Trial, Tensor, Tensor]:
    """Correct the step by (4.38). Returns the best trial, its step, and the evaluations."""
    model, vector, fraction = subproblem.model, step.vector, step.fraction.unsqueeze(1)
    count = torch.zeros_like(model.members)
    for _ in range(MAX_ARC_CORRECTIONS):
        if not bool(wanted.any()):
            break
        shift = model.measure_row_error(vector, trial.values) / fraction
        found = subproblem.solver.solve_soft(
            subproblem.programs, model.low - shift, model.high - shift, step.active
        )
        correction = found.step * fraction - step.vector
        # One that is longer than the step is not of second order.
        wanted = wanted & (dot(correction, correction) < dot(step.vector, step.vector))
        if not bool(wanted.any()):
            break
        corrected = choose(wanted, found.step * fraction, vector)
        other = evaluate_trial(problem, model, corrected, merit, trial.multipliers)
        count, wanted = count + wanted, wanted & (other.ratio > trial.ratio)
        trial, vector = choose(wanted, (other, corrected), (trial, vector))
        wanted = wanted & (trial.ratio < POOR_RATIO)
    return trial, vector, count


def _backtrack(
    trial: Trial, problem: Problem, model: Model, arc: tuple[Tensor, Tensor], merit: Merit
) -> tuple[Trial, Tensor, Tensor]:
    """Search back along t·step + t²·correction. Returns the last trial, who failed, and the evaluations."""
    failed, length, count = trial.ratio < SUFFICIENT_DECREASE, 1.0, torch.zeros_like(model.members)
    for _ in range(MAX_BACKTRACKS):
        if not bool(failed.any()):
            break
        length *= BACKTRACK
        other = evaluate_trial(problem, model, length * (arc[0] + length * arc[1]), merit, trial.multipliers)
        trial, count = choose(failed, other, trial), count + failed
        failed = failed & (other.ratio < SUFFICIENT_DECREASE * length)
    return trial, failed, count
