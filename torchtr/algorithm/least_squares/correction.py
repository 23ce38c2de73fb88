"""The second-order correction (4.38), for the residuals as for the rows.

It bends the step along a curved valley, as geodesic acceleration does (Transtrum and Sethna, 2012), but from
the trial point's own residuals.
"""

import math

from ...batch import apply, combine
from ...problem.base import Problem
from ...problem.domain import try_misfit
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
    if model.misfit is not None:
        (residuals, jacobian), there = model.misfit, try_misfit(problem, trial.x, model.members, False)
        if there is not None and there.residuals.shape == residuals.shape:
            error = there.residuals - residuals - apply(jacobian, model.box.to_model(trial.x - model.x))
            change = 2 * combine(error, jacobian) * merit.loss_weight.unsqueeze(1)
            model = model._replace(gradient=model.gradient + change.nan_to_num_(0.0, 0.0, 0.0))
    return correct_once(problem, subproblem._replace(model=model), taken, merit, trial)


_WITH_RESIDUALS = Corrector(_correct_with_residuals, GOOD_RATIO, -math.inf)
