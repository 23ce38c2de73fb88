"""Tests the curvature at a KKT point, which may be a saddle, a maximum or a point of inflection."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import UNDERFLOW, indices, largest, put, take
from ...batch.spectra import decompose
from ...fusion import fused
from ...problem.base import Problem
from ...qp import Guess, Solver
from ...qp.definite import sum_active_normals
from ..paper.model import Box, Model, Multipliers
from ..paper.subproblem import Subproblem
from .units import scale_columns

STALE_MULTIPLIERS = 0.01  # A relative change by which the model's B is no longer the Lagrangian's Hessian.
STRONGLY_ACTIVE = 1e-6  # of the gradient: only a limit with a larger multiplier is sure to stay active
# In units of B's largest entry: an augmentation that leaves only the directions along the active limits,
STIFF_AUGMENTATION = 1e7
# and the negative curvature that the error in x and in the multipliers could explain.
CURVATURE_TOLERANCE = 1e-6
# Newton's method stops about √tol short of a point of inflection, at a curvature of a few times that.
FLAT_CURVATURE = 10.0


class Curvature(NamedTuple):
    """Of the Lagrangian along the active constraints."""

    downhill: Tensor  # (members, n): a direction of negative curvature, or zero
    # Where there is too little to rule out descent: the curvature that a probe must overcome. Else zero.
    probe_curvature: Tensor


def fetch_exact_hessian(
    problem: Problem, subproblem: Subproblem, multipliers: Tensor
) -> tuple[Model, Tensor]:
    """The model with the Lagrangian's own Hessian, and the members that have one."""
    model = subproblem.model
    stale = find_stale(model.quasi_newton, subproblem.guess.multipliers, multipliers)
    if not len(members := indices(stale)):
        return model, ~stale
    weights = torch.nn.functional.pad(multipliers, (1, 0), value=1.0)
    fresh = problem.derivatives(*take((model.x, model.members, weights), members))[1]
    hessian = scale_columns(fresh, take(model.box.units, members)).hessian
    if hessian is None:
        return model, ~stale
    known = (~stale).index_copy(0, members, hessian.sum((1, 2)).isfinite())
    return model._replace(hessian=put(model.hessian, members, hessian)), known


@fused
def find_stale(quasi_newton: Tensor, old: Tensor, new: Tensor) -> Tensor:
    return quasi_newton | (largest(new - old) > STALE_MULTIPLIERS * largest(new))


def examine_curvature(
    solver: Solver,
    model: Model,
    multipliers: Multipliers,
    loss_scale: Tensor,
    tolerance: Tensor,
    mask: Tensor,
) -> Curvature:
    """For the members in `mask`, whose B is exact."""
    assert isinstance(model.hessian, Tensor)
    found, enough, flat = measure_flatness(model.box, loss_scale, tolerance)
    # Most Hessians are clearly definite in every direction.
    if not len(members := indices(mask & ~solver.is_above(model.hessian, flat))):
        return found
    parts = model, multipliers, loss_scale, enough
    matrix, flat, error = _augment(*(parts if len(members) == len(mask) else take(parts, members)))
    if not len(undecided := indices(~solver.is_above(matrix, flat))):
        return found
    members, matrix = members[undecided], matrix[undecided]
    saddles = indices(~solver.is_above(matrix, -error[undecided]))
    values, vectors = decompose(matrix[saddles])
    downhill = vectors[:, :, 0]
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every machine.
    found.downhill[members[saddles]] = downhill / downhill.gather(1, downhill.abs().argmax(1, keepdim=True))
    found.probe_curvature[members] = enough[members]
    found.probe_curvature[members[saddles]] -= values[:, 0] * model.box.extent[members[saddles]].square()
    return found


@fused
def measure_flatness(box: Box, loss_scale: Tensor, tolerance: Tensor) -> tuple[Curvature, Tensor, Tensor]:
    """No findings yet, and the curvature that rules out descent: in all, and by variable."""
    enough = FLAT_CURVATURE * tolerance.sqrt() * loss_scale
    flat = (enough / box.extent.square()).unsqueeze(1) / box.shape.square() + UNDERFLOW
    return Curvature(torch.zeros_like(flat), torch.zeros_like(enough)), enough, flat


@fused
def _augment(
    model: Model, multipliers: Multipliers, loss_scale: Tensor, enough: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """B in the region's units, made stiff across the active limits. Then the diagonals that it must exceed
    to be clearly definite, and fall short of to be clearly indefinite."""
    shape, square = model.box.shape, model.box.extent.square().unsqueeze(1)
    (rows, bounds), least = find_strongly_active(model, multipliers, loss_scale)
    normals, _ = sum_active_normals(model.jacobian * shape.unsqueeze(1), rows, bounds)
    assert isinstance(model.hessian, Tensor)
    matrix, flat = model.hessian * shape.unsqueeze(1) * shape.unsqueeze(2), enough.unsqueeze(1) / square
    size, ones = largest(matrix.flatten(1)).unsqueeze(1), torch.ones_like(shape)
    matrix = matrix + STIFF_AUGMENTATION * size.maximum(flat).unsqueeze(2) * normals
    return matrix, (flat + UNDERFLOW) * ones, (CURVATURE_TOLERANCE * size + least / square + UNDERFLOW) * ones


def find_strongly_active(model: Model, multipliers: Multipliers, loss_scale: Tensor) -> tuple[Guess, Tensor]:
    """The rows and the variables that are sure to stay at their limits, and the least multiplier of such."""
    box = model.box
    least = STRONGLY_ACTIVE * largest(model.gradient).maximum(loss_scale.clamp_max(1.0)).unsqueeze(1)
    rows = ((multipliers.rows * model.row_scale).abs() > least) | (model.low == model.high)
    return Guess(rows, (box.to_user(multipliers.bounds).abs() > least) | (box.lower == box.upper)), least
