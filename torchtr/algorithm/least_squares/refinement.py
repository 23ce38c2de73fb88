"""Gauss-Newton's step from A itself, where AᵀA has lost the way, or the region would mislead."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import apply, choose, combine, dot, everyone, indices, largest, put, take
from ...fusion import fused
from ...linalg import Hessian
from ...linalg.subspace import decompose_singular, find_subspace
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
    length: Tensor  # squared, with A's columns scaled alike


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
    return FreeStep(way / scales, dot(parts, parts), dot(way, way))


@fused
def is_weak(hessian: Hessian, step: Tensor) -> Tensor:
    """Tell whether the `step` lies along a weak direction."""
    return dot(step, hessian.times(step)).abs() < WEAK_CURVATURE * dot(step.square(), hessian.get_diagonal())


def refine_trial(
    problem: Problem, model: Model, merit: Merit, trial: Trial, iterate: Iterate
) -> tuple[Trial, Tensor]:
    """After a good step along a weak direction, try the whole way, and then shorter parts of it."""
    further, tries = extrapolate(problem, model, merit, trial, iterate)
    further, tries = _try_shrinking(problem, model, merit, further, tries.long())
    is_due = is_weak(model.hessian, model.box.to_model(trial.x - model.x)) & ~model.restoring
    is_due &= trial.ratio >= GOOD_RATIO
    if model.fit is None or not len(members := indices(is_due)):
        return further, tries
    model, merit, near, best = take((model, merit, trial, further), members)
    step, (lower, upper) = near.x - model.x, problem.bounds.select(model.members)
    rest = solve_freely(model, near.multipliers, step)
    room = (torch.where(rest.vector > 0, upper, lower) - near.x) / rest.vector
    share = room.where(rest.vector != 0, math.inf).amin(1).clamp_max(1.0)
    is_open = everyone(share)
    for _ in range(MAX_PARTS):
        longer = model.box.to_model(step + (share * is_open).unsqueeze(1) * rest.vector)
        far = evaluate_trial(problem, model, longer, merit, near.multipliers)
        is_kept = is_open & (far.actual - best.actual > POOR_RATIO * share * (2 - share) * rest.gain)
        best, tries = choose(is_kept, far, best), tries.index_add(0, members, is_open.long())
        if not bool((is_open := is_open & ~is_kept).any()):
            break
        share = CONTRACTION * share
    return put(further, members, best), tries


def _try_shrinking(
    problem: Problem, model: Model, merit: Merit, trial: Trial, tries: Tensor
) -> tuple[Trial, Tensor]:
    """Try the whole step for a model that dwarfs its data, if that takes no variable much beyond zero.

    The region lets the amplitudes fall only by a share in each step, and the other variables would meanwhile
    bend the model so that its terms cancel.
    """
    if model.fit is None or not len(members := indices(_may_dwarf_data(model, model.fit.squares, trial))):
        return trial, tries
    part, merit, near = take((model, merit, trial), members)
    step = solve_freely(part, near.multipliers).vector
    is_inward = (step.abs() <= MAX_INWARD_SHARE * part.x.abs().maximum((near.x - part.x).abs())).all(1)
    if not bool(is_inward.any()):
        return trial, tries
    step = choose(is_inward, step, near.x - part.x)
    far = evaluate_trial(problem, part, part.box.to_model(step), merit, near.multipliers)
    is_kept = is_inward & (far.actual - near.actual > GOOD_RATIO * near.values.loss)
    return put(trial, members, choose(is_kept, far, near)), tries.index_add(0, members, is_inward.long())


@fused
def _may_dwarf_data(model: Model, squares: Tensor, trial: Trial) -> Tensor:
    """Mark the members whose step has removed most of the loss, and much of some variable."""
    has_shrunk = (trial.x.abs() < SHRUNK * model.x.abs()).any(1)
    return (
        has_shrunk & (trial.actual > (1 - SHRUNK) * squares) & (trial.ratio >= GOOD_RATIO) & ~model.restoring
    )
