"""The second-order correction (4.38) as a new solve of the subproblem."""

from torch import Tensor

from ...batch import choose
from ...compiler import fused
from ...problem.base import Problem
from ..notation.model import Model, Multipliers
from ..notation.subproblem import Step, Subproblem
from ..paper.acceptance import POOR_RATIO
from ..safeguards.correction import Corrector, TrialStep, keep_better
from ..trial import Merit, Trial, evaluate_trial
from .step import complete_step, try_whole_step


def correct_once(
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
    """Move the rows' limits by the error that their linearisation made at the trial point.

    A step that is only a `fraction` of the QP's needs the QP to correct that much more.
    """
    change = model.jacobian.times(model.box.to_model(trial.x - model.x))
    low, high = (
        side + ((reached / model.row_scale + change - side) / fraction.unsqueeze(1)).nan_to_num_(0.0)
        for side, reached in ((model.low, trial.values.low), (model.high, trial.values.high))
    )
    return model._replace(low=low, high=high)


@fused
def _adopt(
    subproblem: Subproblem, step: Step, taken: TrialStep, earlier: Multipliers
) -> tuple[Tensor, Multipliers, Tensor]:
    """Give the corrected step, its multipliers, and the members for which it is usable.

    The corrected QP has felt the rows' curvature, so its multipliers make the better B. Those of a shifted B
    partly pay for the shift, and are no better than the `earlier` ones.
    """
    model = subproblem.model
    multipliers = model.to_user(step.estimate, step.bound_multipliers)
    sound = step.normal.consistent & ~model.restoring & subproblem.is_unshifted
    usable = step.normal.consistent | ~taken.consistent
    return step.vector * taken.fraction.unsqueeze(1), choose(sound, multipliers, earlier), usable


NEW_SUBPROBLEM = Corrector(correct_once, POOR_RATIO)
