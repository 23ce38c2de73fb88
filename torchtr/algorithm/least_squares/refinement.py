"""Gauss-Newton's step from A itself, where AᵀA has lost the way, or the region would mislead."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import apply, choose, combine, dot, everyone, largest
from ...compiler import fused, repeat, when
from ...linalg import Hessian
from ...linalg.factorisations import decompose_singular
from ...linalg.subspace import find_subspace
from ...problem.base import Problem
from ..notation.model import Iterate, Model, Multipliers
from ..paper.acceptance import CONTRACTION, GOOD_RATIO, POOR_RATIO
from ..safeguards.extrapolation import extrapolate
from ..trial import Merit, Trial, evaluate_trial

# Of B's diagonal: the curvature below which a direction is weak, and the QP's step along it is in doubt.
WEAK_CURVATURE = 1e-7
MAX_PARTS = 3  # of the whole way, that are tried
SHRUNK = 1 / 3  # of a variable and of the loss: a step that leaves less suggests a model far above its data
MAX_INWARD_SHARE = 1.1  # of each variable, by which the whole step may then change it
RANK_ROUNDINGS = 100.0  # A smaller singular value is one of a model that has too many parameters.


class FreeStep(NamedTuple):
    """The least squares step that keeps the active rows and bounds, with no trust region."""

    vector: Tensor  # in the user's units
    gain: Tensor  # in the linearised loss


class _Parts(NamedTuple):
    """The search along the whole way."""

    goes_on: Tensor
    share: Tensor  # of that way, to be tried next
    best: Trial
    tries: Tensor


def find_limits(model: Model, multipliers: Multipliers) -> tuple[Tensor, Tensor]:
    """Give the active rows' gradients in the user's units, and the variables that a bound holds."""
    box = model.box
    rows = model.jacobian.to_dense() * ((multipliers.rows != 0) | (model.low == model.high)).unsqueeze(2)
    rows = rows if box.units is None else rows / box.units.unsqueeze(1)
    return rows, (multipliers.bounds != 0) | (box.lower == box.upper)


def solve_freely(model: Model, multipliers: Multipliers, start: Tensor | None = None) -> FreeStep:
    """Solve by the singular values, from x or from the step `start`. However small a column is, it counts."""
    assert model.fit is not None
    residuals, jacobian = model.fit.misfit
    residuals = residuals if start is None else residuals + apply(jacobian, start)
    scales, projector = find_subspace(largest(jacobian.mT), *find_limits(model, multipliers))
    left, values, right = decompose_singular(jacobian / scales.unsqueeze(1) @ projector)
    parts = combine(residuals, left) * (
        values > RANK_ROUNDINGS * model.epsilon * values[:, :1].clamp_min(1.0)
    )
    way = -apply(projector, combine((parts / values).nan_to_num(0.0), right))
    return FreeStep(way / scales, dot(parts, parts))


@fused
def is_weak(hessian: Hessian, step: Tensor) -> Tensor:
    """Tell whether the `step` lies along a weak direction."""
    return dot(step, hessian.times(step)).abs() < WEAK_CURVATURE * dot(step.square(), hessian.get_diagonal())


def refine_trial(
    problem: Problem, model: Model, merit: Merit, trial: Trial, iterate: Iterate
) -> tuple[Trial, Tensor]:
    """After a good step along a weak direction, try the whole way, and then shorter parts of it."""
    further, tries = extrapolate(problem, model, merit, trial, iterate)
    if model.fit is None:
        return further, tries
    found, dwarfs = (further, tries.long()), _may_dwarf_data(model, model.fit.squares, further)
    found = when(dwarfs, _try_shrinking, (problem, model, merit, *found), found, is_rare=True)
    is_due = is_weak(model.hessian, model.box.to_model(trial.x - model.x)) & ~model.restoring
    is_due &= trial.ratio >= GOOD_RATIO
    return when(is_due, _try_whole_way, (problem, model, merit, trial, *found), found, is_rare=True)


def _try_whole_way(
    problem: Problem, model: Model, merit: Merit, near: Trial, best: Trial, tries: Tensor
) -> tuple[Trial, Tensor]:
    lower, upper = problem.bounds.select(model.members)
    rest = solve_freely(model, near.multipliers, near.x - model.x)
    room = (torch.where(rest.vector > 0, upper, lower) - near.x) / rest.vector
    share = room.where(rest.vector != 0, math.inf).amin(1).clamp_max(1.0)
    parts = repeat(
        MAX_PARTS, _try_part, _Parts(everyone(share), share, best, tries), (problem, model, merit, near, rest)
    )
    return parts.best, parts.tries


def _try_part(
    parts: _Parts, problem: Problem, model: Model, merit: Merit, near: Trial, rest: FreeStep
) -> _Parts:
    _, share, best, tries = parts
    longer = model.box.to_model(near.x - model.x + share.unsqueeze(1) * rest.vector)
    far = evaluate_trial(problem, model, longer, merit, near.multipliers)
    is_kept = far.actual - best.actual > POOR_RATIO * share * (2 - share) * rest.gain
    return _Parts(~is_kept, CONTRACTION * share, choose(is_kept, far, best), tries + 1)


def _try_shrinking(
    problem: Problem, model: Model, merit: Merit, near: Trial, tries: Tensor
) -> tuple[Trial, Tensor]:
    """Try the whole step for a model that dwarfs its data, if that takes no variable much beyond zero.

    The region lets the amplitudes fall only by a share in each step, and the other variables would meanwhile
    bend the model so that its terms cancel.
    """
    step = solve_freely(model, near.multipliers).vector
    is_inward = (step.abs() <= MAX_INWARD_SHARE * model.x.abs().maximum((near.x - model.x).abs())).all(1)
    return when(is_inward, _keep_if_far_better, (problem, model, merit, near, step), near), tries + is_inward


def _keep_if_far_better(problem: Problem, model: Model, merit: Merit, near: Trial, step: Tensor) -> Trial:
    far = evaluate_trial(problem, model, model.box.to_model(step), merit, near.multipliers)
    return choose(far.actual - near.actual > GOOD_RATIO * near.values.loss, far, near)


@fused
def _may_dwarf_data(model: Model, squares: Tensor, trial: Trial) -> Tensor:
    """Mark the members whose step has removed most of the loss, and much of some variable."""
    has_shrunk = (trial.x.abs() < SHRUNK * model.x.abs()).any(1)
    return (
        has_shrunk & (trial.actual > (1 - SHRUNK) * squares) & (trial.ratio >= GOOD_RATIO) & ~model.restoring
    )
