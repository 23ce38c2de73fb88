"""Speeds up the linear convergence of Newton's method at a singular solution.

At a root of multiplicity k each step is (k − 1)/k of the one before it, so the steps to come add up to a
known multiple of the present one (Aitken's process).
"""

from torch import Tensor

from ...batch import choose, dot
from ...compiler import fused, may_hold, when
from ...problem.base import Problem
from ..notation.model import Box, Iterate, Model
from ..paper.acceptance import POOR_RATIO
from ..trial import Merit, Trial, evaluate_trial

# The ratios of successive steps for multiplicities from 2 to 4, and how nearly parallel the steps must be.
MIN_RATIO, MAX_RATIO, PARALLEL = 0.45, 0.76, 0.99
REACH = 0.95  # of the remaining way: the solution itself has no usable derivatives
VIOLATION_DECREASE = 0.1  # what two more steps would hardly achieve


def extrapolate(
    problem: Problem, model: Model, merit: Merit, trial: Trial, iterate: Iterate
) -> tuple[Trial, Tensor]:
    """Try a point beyond `trial`. Returns the better of the two, and the members that have tried one."""
    longer, tries = _lengthen(model.box, iterate, trial)
    return when(tries, _try_further, (problem, model, merit, trial, longer), trial, is_rare=True), tries


def _try_further(problem: Problem, model: Model, merit: Merit, near: Trial, longer: Tensor) -> Trial:
    return _keep_better(evaluate_trial(problem, model, longer, merit, near.multipliers), near, merit)


@fused
def _lengthen(box: Box, iterate: Iterate, trial: Trial) -> tuple[Tensor, Tensor]:
    """Give the sum of the steps to come, and the members whose last two steps fit that pattern."""
    step, last_step = box.to_model(trial.x - iterate.x), box.to_model(iterate.last_step)
    product = dot(step, last_step)
    ratio = product / dot(last_step, last_step)
    tries = (ratio > MIN_RATIO) & (ratio < MAX_RATIO)
    if not may_hold(tries):
        return step, tries
    tries &= (ratio * product > PARALLEL**2 * dot(step, step)) & (trial.ratio > 0)
    longer = (step * (1 + REACH * ratio / (1 - ratio)).unsqueeze(1)).clamp(box.lower, box.upper)
    return choose(tries, longer, step), tries


@fused
def _keep_better(far: Trial, near: Trial, merit: Merit) -> Trial:
    """Keep the better of the two trials.

    The two are compared directly, since the merit function at x may be far larger than at either.
    """
    loss_gain = (near.values.loss - far.values.loss) * merit.loss_weight
    better = (loss_gain + merit.penalty * (near.violation - far.violation) > 0) & (
        far.violation <= near.violation
    )
    # Where the rows are singular the multipliers grow at each step, so μ is too small for a point further on.
    better |= (far.ratio > POOR_RATIO) & (far.violation < VIOLATION_DECREASE * near.violation)
    return choose(better, far, near)
