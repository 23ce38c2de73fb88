"""The second-order correction (4.38), for steps that the curvature of the constraints spoils."""

import math

import torch
from torch import Tensor

from ...batch import apply, choose, indices, put, take
from ...problem.base import Problem
from ...qp import Guess
from ..paper.acceptance import GOOD_RATIO, POOR_RATIO, Merit, Trial, evaluate_trial
from ..paper.step import Step
from ..paper.subproblem import Subproblem
from .nonmonotone import History, nonmonotone_ratio
from .sqp_step import compute_sqp_step

MOST_CORRECTIONS = 4  # Along a sharply curved constraint one is not enough. IPOPT allows as many.
# A correction can only help if the rows cause this share of the model's error,
ROWS_SHARE = 0.5
# and another is only worth an evaluation if the last one has cut that error to this share.
REQUIRED_DECREASE = 0.5


def correct_trial(
    trial: Trial, problem: Problem, subproblem: Subproblem, step: Step, merit: Merit, history: History
) -> tuple[Trial, Tensor, Tensor]:
    """The best of `trial` and its corrections, its nonmonotone ratio, and the number of corrections."""
    count = torch.zeros_like(subproblem.model.members)
    if bool((trial.ratio >= GOOD_RATIO).all()):
        return trial, trial.ratio, count
    credit = history.measure_credit(merit)
    ratio = nonmonotone_ratio(trial, merit, credit)
    wanted = ratio < GOOD_RATIO
    if subproblem.augmentation is None:  # Only the convex B is needed then, which halves what is copied.
        subproblem = subproblem._replace(model=subproblem.model._replace(hessian=subproblem.hessian))
    for _ in range(MOST_CORRECTIONS):
        if not bool(wanted.any()):
            break
        row_error = merit.penalty * (trial.violation - merit.predicted_violation) / merit.predicted
        wanted &= (row_error > ROWS_SHARE * (1 - trial.ratio)) & (trial.ratio > -math.inf)
        members, last = indices(wanted), trial
        if not len(members):
            break
        parts = subproblem, step.active, step.fraction, merit, trial
        if len(members) == len(wanted):
            trial = _correct_once(problem, *parts)
        else:
            trial = put(trial, members, _correct_once(problem, *take(parts, members)))
        ratio = nonmonotone_ratio(trial, merit, credit)
        count += wanted
        wanted &= (ratio < POOR_RATIO) & (1 - trial.ratio < REQUIRED_DECREASE * (1 - last.ratio))
    return trial, ratio, count


def _correct_once(
    problem: Problem, subproblem: Subproblem, active: Guess, fraction: Tensor, merit: Merit, trial: Trial
) -> Trial:
    """Solve the subproblem again, with the rows moved by the error that their linearisation made at x + s.

    That is (4.38) with the cross term kept, as in the step itself.
    """
    # A step that is only a fraction of the QP's needs the QP to correct that much more.
    model, fraction = subproblem.model, fraction.unsqueeze(1)
    change = apply(model.jacobian, model.box.to_model(trial.x - model.x))
    low, high = (
        side + ((reached / model.row_scale + change - side) / fraction).nan_to_num_(0.0)
        for side, reached in ((model.low, trial.values.low), (model.high, trial.values.high))
    )
    shifted = model._replace(low=low, high=high)
    subproblem = subproblem._replace(model=shifted, penalty=merit.penalty, guess=active)
    corrected = evaluate_trial(problem, model, compute_sqp_step(subproblem).vector * fraction, merit)
    return choose(corrected.ratio > trial.ratio, corrected, trial)
