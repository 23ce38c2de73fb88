"""The second-order correction (4.38), for steps that the curvature of the constraints spoils."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import apply, choose, indices, put, take
from ...fusion import fused
from ...problem.base import Problem
from ...qp import Guess
from ..paper.acceptance import GOOD_RATIO, POOR_RATIO, Merit, Review, Trial, evaluate_trial
from ..paper.model import Model, Multipliers
from ..paper.step import Step
from ..paper.subproblem import Subproblem
from .nonmonotone import History, nonmonotone_ratio
from .sqp_step import complete_step, try_whole_step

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


def correct_trial(
    corrector: Corrector,
    trial: Trial,
    problem: Problem,
    subproblem: Subproblem,
    step: Step,
    merit: Merit,
    history: History,
) -> Review:
    """The best of `trial` and its corrections, with its nonmonotone ratio."""
    count = torch.zeros_like(subproblem.model.members)
    if bool((trial.ratio >= GOOD_RATIO).all()):
        return Review(trial, trial.ratio, count, merit.penalty)
    if subproblem.augmentation is None:  # Only the convex B is needed then, which halves what is copied.
        subproblem = subproblem._replace(model=subproblem.model._replace(hessian=subproblem.hessian))
    ratio, wanted = _review(trial, merit, history, None, None, corrector.aim)
    for _ in range(MAX_CORRECTIONS):
        if not len(members := indices(wanted)):
            break
        taken = TrialStep(step.vector, step.active, step.fraction, step.normal.consistent)
        parts, last = (subproblem, taken, merit, trial), trial.ratio
        if len(members) == len(wanted):
            trial = corrector.correct(problem, *parts)
        else:
            trial = put(trial, members, corrector.correct(problem, *take(parts, members)))
        count += wanted
        ratio, wanted = _review(trial, merit, history, wanted, last, corrector.aim)
    return Review(trial, ratio, count, merit.penalty)


@fused
def _review(
    trial: Trial,
    merit: Merit,
    history: History,
    corrected: Tensor | None,
    last_ratio: Tensor | None,
    aim: float,
) -> tuple[Tensor, Tensor]:
    """The nonmonotone ratio, and the members that a correction, or one more, may help."""
    ratio = nonmonotone_ratio(trial, merit, history.measure_credit(merit))
    if corrected is None or last_ratio is None:
        wanted = ratio < GOOD_RATIO
    else:
        wanted = corrected & (ratio < aim) & (1 - trial.ratio < REQUIRED_DECREASE * (1 - last_ratio))
    row_error = merit.penalty * (trial.violation - merit.predicted_violation) / merit.predicted
    return ratio, wanted & (row_error > ROWS_SHARE * (1 - trial.ratio)) & (trial.ratio > -math.inf)


def _correct_once(
    problem: Problem, subproblem: Subproblem, taken: TrialStep, merit: Merit, trial: Trial
) -> Trial:
    """Solve the subproblem again, with the rows moved by the error that their linearisation made at x + s.

    That is (4.38) with the cross term kept, as in the step itself.
    """
    model = subproblem.model
    moved = _shift_rows(model, trial, taken.fraction)
    shifted = subproblem._replace(model=moved, penalty=merit.penalty, guess=taken.active)
    # A step that met the rows, and is so far off that the moved ones cannot be met, is too long to be mended.
    step = complete_step(shifted, try_whole_step(shifted), spared=taken.consistent)
    vector, multipliers, usable = _adopt(subproblem, step, taken, trial.multipliers)
    return keep_better(evaluate_trial(problem, model, vector, merit, multipliers), trial, usable)


@fused
def _shift_rows(model: Model, trial: Trial, fraction: Tensor) -> Model:
    """A step that is only a `fraction` of the QP's needs the QP to correct that much more."""
    change = apply(model.jacobian, model.box.to_model(trial.x - model.x))
    low, high = (
        side + ((reached / model.row_scale + change - side) / fraction.unsqueeze(1)).nan_to_num_(0.0)
        for side, reached in ((model.low, trial.values.low), (model.high, trial.values.high))
    )
    return model._replace(low=low, high=high)


@fused
def _adopt(
    subproblem: Subproblem, step: Step, taken: TrialStep, earlier: Multipliers
) -> tuple[Tensor, Multipliers, Tensor]:
    """The corrected QP has felt the rows' curvature, so its multipliers make the better B.

    Those of a shifted B partly pay for the shift, and are no better than the `earlier` ones.
    """
    model = subproblem.model
    multipliers = model.to_user(step.estimate, step.bound_multipliers)
    sound = step.normal.consistent & ~model.restoring & subproblem.is_unshifted
    usable = step.normal.consistent | ~taken.consistent
    return step.vector * taken.fraction.unsqueeze(1), choose(sound, multipliers, earlier), usable


@fused
def keep_better(corrected: Trial, trial: Trial, usable: Tensor) -> Trial:
    return choose(usable & (corrected.ratio > trial.ratio), corrected, trial)


NEW_SUBPROBLEM = Corrector(_correct_once, POOR_RATIO)
