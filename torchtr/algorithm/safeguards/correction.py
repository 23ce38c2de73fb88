"""The second-order correction (4.38), for steps that the curvature of the constraints spoils."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose
from ...compiler import fused, if_any, repeat
from ...problem.base import Problem
from ...qp import Guess
from ..notation.subproblem import Step, Subproblem
from ..paper.acceptance import GOOD_RATIO
from ..trial import Merit, Review, Trial
from .nonmonotone import History, nonmonotone_ratio

MAX_CORRECTIONS = 4  # Along a sharply curved constraint one is not enough. IPOPT allows as many.
# A correction can only help if the rows cause this share of the model's error,
ROWS_SHARE = 0.5
# and another is only worth an evaluation if the last one has cut that error to this share.
REQUIRED_DECREASE = 0.5


class TrialStep(NamedTuple):
    """What a correction needs to know of the Step."""

    vector: Tensor
    active: Guess
    fraction: Tensor
    consistent: Tensor


class Corrector(NamedTuple):
    correct: Callable[[Problem, Subproblem, TrialStep, Merit, Trial], Trial]
    aim: float  # the ratio below which a further correction is worth its cost
    least_share: float = ROWS_SHARE  # of the model's error, that the rows must cause for it to help


def correct_trial(
    corrector: Corrector,
    trial: Trial,
    problem: Problem,
    subproblem: Subproblem,
    step: Step,
    merit: Merit,
    history: History,
) -> Review:
    """Give the best of `trial` and its corrections, with its nonmonotone ratio."""
    plain = Review(trial, trial.ratio, torch.zeros_like(subproblem.model.members), merit.penalty)
    taken = TrialStep(step.vector, step.active, step.fraction, step.normal.consistent)
    arguments = corrector, plain, problem, subproblem, taken, merit, history
    return if_any(trial.ratio < GOOD_RATIO, _correct_poor_trial, arguments, plain)


class _Corrections(NamedTuple):
    wanted: Tensor  # whether one more may help
    trial: Trial  # the best so far
    ratio: Tensor
    evaluations: Tensor


def _correct_poor_trial(
    corrector: Corrector,
    plain: Review,
    problem: Problem,
    subproblem: Subproblem,
    taken: TrialStep,
    merit: Merit,
    history: History,
) -> Review:
    if subproblem.augmentation is None:  # Only the convex B is needed then, which halves what is copied.
        subproblem = subproblem._replace(model=subproblem.model._replace(hessian=subproblem.hessian))
    ratio, wanted = _review(plain.trial, merit, history, None, corrector)
    start = _Corrections(wanted, plain.trial, ratio, plain.evaluations)
    arguments = (
        MAX_CORRECTIONS,
        _correct_again,
        start,
        (corrector, problem, subproblem, taken, merit, history),
    )
    _, trial, ratio, evaluations = if_any(wanted, repeat, arguments, start, is_rare=True)
    return Review(trial, ratio, evaluations, merit.penalty)


def _correct_again(
    so_far: _Corrections,
    corrector: Corrector,
    problem: Problem,
    subproblem: Subproblem,
    taken: TrialStep,
    merit: Merit,
    history: History,
) -> _Corrections:
    trial = corrector.correct(problem, subproblem, taken, merit, so_far.trial)
    ratio, wanted = _review(trial, merit, history, so_far.trial.ratio, corrector)
    return _Corrections(wanted, trial, ratio, so_far.evaluations + 1)


@fused
def _review(
    trial: Trial,
    merit: Merit,
    history: History,
    last_ratio: Tensor | None,
    corrector: Corrector,
) -> tuple[Tensor, Tensor]:
    """Give the nonmonotone ratio, and the members that a correction, or one more, may help."""
    ratio = nonmonotone_ratio(trial, merit, history.measure_credit(merit))
    if last_ratio is None:
        wanted = ratio < GOOD_RATIO
    else:
        wanted = (ratio < corrector.aim) & (1 - trial.ratio < REQUIRED_DECREASE * (1 - last_ratio))
    row_error = merit.penalty * (trial.violation - merit.predicted_violation) / merit.predicted
    return ratio, wanted & (row_error > corrector.least_share * (1 - trial.ratio)) & (trial.ratio > -math.inf)


@fused
def keep_better(corrected: Trial, trial: Trial, usable: Tensor) -> Trial:
    return choose(usable & (corrected.ratio > trial.ratio), corrected, trial)
