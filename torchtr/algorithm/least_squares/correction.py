"""The second-order correction (4.38), for the residuals as for the rows.

It bends the step along a curved valley, as geodesic acceleration does (Transtrum and Sethna, 2012), but from
the trial point's own residuals.
"""

import math

from torch import Tensor

from ...batch import apply, combine
from ...compiler import fused
from ...problem.base import Problem
from ...problem.domain import try_misfit
from ...problem.squares.residuals import Misfit
from ..dense.correction import correct_once
from ..notation.subproblem import Step, Subproblem
from ..paper.acceptance import GOOD_RATIO
from ..safeguards.correction import Corrector, TrialStep, correct_trial
from ..safeguards.nonmonotone import History
from ..trial import Merit, Review, Trial


def correct_fit(
    trial: Trial, problem: Problem, subproblem: Subproblem, step: Step, merit: Merit, history: History
) -> Review:
    """Give the best of `trial` and its corrections.

    Every step must lower P. A first loss is often so large that it would excuse a leap onto any plateau.
    """
    return correct_trial(
        _WITH_RESIDUALS, trial, problem, subproblem, step, merit, History(history.points * math.nan)
    )


def _correct_with_residuals(
    problem: Problem, subproblem: Subproblem, taken: TrialStep, merit: Merit, trial: Trial
) -> Trial:
    model = subproblem.model
    there = model.fit and try_misfit(problem, trial.x, model.members, False)
    if model.fit and there and there.residuals.shape == model.fit.misfit.residuals.shape:
        change = _measure_pull(model.fit.misfit, there.residuals, trial.x - model.x, merit.loss_weight)
        model = model._replace(gradient=model.gradient + model.box.to_user(change))
    return correct_once(problem, subproblem._replace(model=model), taken, merit, trial)


@fused
def _measure_pull(misfit: Misfit, reached: Tensor, step: Tensor, weight: Tensor) -> Tensor:
    """Measure what the error r(x + s) − r − As adds to the gradient."""
    error = reached - misfit.residuals - apply(misfit.jacobian, step)
    return (2 * combine(error, misfit.jacobian) * weight.unsqueeze(1)).nan_to_num(0.0, 0.0, 0.0)


_WITH_RESIDUALS = Corrector(_correct_with_residuals, GOOD_RATIO, -math.inf)
