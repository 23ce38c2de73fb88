"""The second-order correction (4.38) as the shortest step back to the rows' predicted values.

Solving the QP again would often take an interior-point run. This mostly takes one factorisation, so the
corrections go on until the step is good.
"""

import torch
from torch import Tensor

from ...batch import no_one
from ...problem.base import Problem
from ...qp import Guess, SparseTask
from ..notation.subproblem import Subproblem
from ..paper.acceptance import GOOD_RATIO
from ..safeguards.correction import Corrector, TrialStep, keep_better
from ..trial import Merit, Trial, evaluate_trial
from .quadratics import get_rows, prepare

ROW_SOFTNESS = 1e-10  # Rows that contradict each other must still give a step.


def _project_trial(
    problem: Problem, subproblem: Subproblem, taken: TrialStep, merit: Merit, trial: Trial
) -> Trial:
    model = subproblem.model
    step = _correct_step(subproblem, taken, trial)
    return keep_better(evaluate_trial(problem, model, step, merit, trial.multipliers), trial, model.finite)


def _correct_step(subproblem: Subproblem, taken: TrialStep, trial: Trial) -> Tensor:
    """Add the shortest correction to the step.

    The active rows go back to their predictions, and no other is to be more violated than predicted.
    """
    model, box = subproblem.model, subproblem.model.box
    change = model.jacobian.times(taken.vector)
    low, high = trial.values.low / model.row_scale, trial.values.high / model.row_scale
    error = -model.measure_row_error(taken.vector, trial.values)
    is_active = (model.low == model.high) | (taken.active.multipliers != 0)
    low = error.where(is_active, low - (model.low - change).clamp_min(0.0))
    high = error.where(is_active, high - (model.high - change).clamp_max(0.0))
    is_free = (taken.vector != box.lower) & (taken.vector != box.upper)
    step = box.to_model(trial.x - model.x).where(is_free, taken.vector)
    half_width = subproblem.radius.unsqueeze(1) * box.shape
    program = subproblem.build_vectors(subproblem.radius)._replace(
        gradient=torch.zeros_like(step),
        row_lower=low,
        row_upper=high,
        lower=(box.lower - step).maximum(-half_width) * is_free,
        upper=(box.upper - step).minimum(half_width) * is_free,
    )
    softness = torch.full_like(subproblem.radius, ROW_SOFTNESS)
    quadratic = prepare(subproblem, get_rows(model).make_diagonal(box.shape.square().reciprocal()), softness)
    guess = Guess((high < 0).double() - (low > 0).double(), program.gradient)
    # The trial point judges the answer, so one whose active set has not settled will do.
    return (
        step
        + subproblem.solver.solve_sparse(
            quadratic, SparseTask(program, guess, softness, no_one(softness))
        ).step
    )


PROJECTION = Corrector(_project_trial, GOOD_RATIO)
