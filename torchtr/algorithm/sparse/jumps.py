"""Leaves a start that lies on a jump of the rows, as atan2 has one at zero.

Every step from there is rejected, however short. The Euclidean norm feels such a row however small its share
of the violation, where the L∞ norm of the dense rules passes over it.
"""

from ...compiler import when
from ...problem.base import Problem
from ..notation.subproblem import Step, Subproblem
from ..paper.acceptance import POOR_RATIO
from ..safeguards.correction import correct_trial
from ..safeguards.nonmonotone import History
from ..trial import Merit, Review, Trial, evaluate_trial
from .projection import PROJECTION

TINY_SHARE = (
    1e-6  # of a step. Smooth rows then change by about that share of what the whole step does to them.
)
JUMP_SHARE = 1e-2  # of the violation, by which they must have risen to show a jump


def review_sparse_trial(
    trial: Trial, problem: Problem, subproblem: Subproblem, step: Step, merit: Merit, history: History
) -> Review:
    """Correct the trial point. If it is a first one and still fails, see whether any other would."""
    review = correct_trial(PROJECTION, trial, problem, subproblem, step, merit, history)
    fails = history.latest_loss.isnan() & (review.ratio <= 0) & review.ratio.isfinite()
    is_doubted = fails & ~step.normal.consistent & (review.trial.violation > subproblem.model.violation)
    return when(is_doubted, _test_for_jump, (review, problem, subproblem, step, merit), review, is_rare=True)


def _test_for_jump(
    review: Review, problem: Problem, subproblem: Subproblem, step: Step, merit: Merit
) -> Review:
    """Accept the trial point, which is as good a start as any, if a tiny step raises the violation too."""
    model = subproblem.model
    near = evaluate_trial(problem, model, TINY_SHARE * step.vector, merit, review.trial.multipliers)
    jumps = near.violation > (1 + JUMP_SHARE) * model.violation
    return review._replace(
        ratio=review.ratio.masked_fill(jumps, POOR_RATIO), evaluations=review.evaluations + 1
    )
