"""Speeds up the linear convergence of Newton's method at a singular solution.

At a root of multiplicity k each step is (k − 1)/k of the one before it, so the steps to come add up to a
known multiple of the present one (Aitken's process).
"""

from torch import Tensor

from ...batch import choose, dot, indices, put, take
from ...problem.base import Problem
from ..paper.acceptance import POOR_RATIO, Merit, Trial, evaluate_trial
from ..paper.model import Model

# The ratios of successive steps for multiplicities from 2 to 4, and how nearly parallel the steps must be.
LEAST_RATIO, MOST_RATIO, PARALLEL = 0.45, 0.76, 0.99
REACH = 0.95  # of the remaining way: the solution itself has no usable derivatives
VIOLATION_DECREASE = 0.1  # what two more steps would hardly achieve


def extrapolate(
    problem: Problem, model: Model, merit: Merit, trial: Trial, last_step: Tensor
) -> tuple[Trial, Tensor]:
    """`trial`, or a better point further along; and the members that have tried one."""
    step, last_step = model.box.to_model(trial.x - model.x), model.box.to_model(last_step)
    product = dot(step, last_step)
    ratio = product / dot(last_step, last_step)
    tries = (ratio > LEAST_RATIO) & (ratio < MOST_RATIO)
    if not bool(tries.any()):
        return trial, tries
    tries &= (ratio * product > PARALLEL**2 * dot(step, step)) & (trial.ratio > 0)
    if not len(members := indices(tries)):
        return trial, tries
    longer = step * (1 + REACH * ratio / (1 - ratio)).unsqueeze(1)
    model, merit, near, longer = take((model, merit, trial, longer), members)
    far = evaluate_trial(problem, model, longer.clamp(model.box.lower, model.box.upper), merit)
    # The two are compared directly, since the merit function at x may be far larger than at either.
    loss_gain = (near.values.loss - far.values.loss) * merit.loss_weight
    better = (loss_gain + merit.penalty * (near.violation - far.violation) > 0) & (
        far.violation <= near.violation
    )
    # Where the rows are singular the multipliers grow at each step, so μ is too small for a point further on.
    better |= (far.ratio > POOR_RATIO) & (far.violation < VIOLATION_DECREASE * near.violation)
    return put(trial, members, choose(better, far, near)), tries
