"""Tests the curvature at a KKT point, which may be a saddle, a maximum or a point of inflection."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import UNDERFLOW, apply, choose, dot, indices, largest, put, take
from ...fusion import fused
from ...linalg.dense import decompose
from ...problem.base import Problem
from ...qp import Solver
from ...qp.definite import sum_active_normals
from ..notation.model import Box, Model, Multipliers
from ..notation.subproblem import Subproblem
from ..safeguards.curvature import (
    CurvatureFindings,
    CurvatureTest,
    find_stale,
    find_strongly_active,
    measure_flatness,
)
from ..safeguards.probes import Site
from ..safeguards.units import scale_columns
from .flat_directions import probe_flat_directions

# In units of B's largest entry: an augmentation that leaves only the directions along the active limits,
STIFF_AUGMENTATION = 1e7
# and the negative curvature that the error in x and in the multipliers could explain.
CURVATURE_TOLERANCE = 1e-6


class Curvature(NamedTuple):
    """What is known of the Lagrangian's curvature along the active constraints."""

    downhill: Tensor  # (members, n): a direction of negative curvature, or zero
    # Where there is too little to rule out descent: the curvature that a probe must overcome. Else zero.
    probe_curvature: Tensor


def examine_curvature(
    problem: Problem, subproblem: Subproblem, site: Site, test: CurvatureTest
) -> CurvatureFindings:
    """Look for a way down by the exact Hessian's eigenvalues, and by values where those are too flat."""
    model, known = _fetch_exact_hessian(problem, subproblem, site.multipliers.rows)
    curvature = _find_downhill(
        subproblem.solver, model, site.multipliers, test.loss_scale, test.tolerance, test.side, known
    )
    found, flat = _weigh_curvature(test, curvature, known)
    if len(members := indices(flat)):
        parts = take((subproblem._replace(model=model), site, curvature.probe_curvature), members)
        found.steps[members], found.evaluations[members] = probe_flat_directions(problem, *parts)
    return found


@fused
def _weigh_curvature(
    test: CurvatureTest, curvature: Curvature, known: Tensor
) -> tuple[CurvatureFindings, Tensor]:
    """Give the findings before any probe, and the members to probe."""
    direction = test.direction.where(test.direction.any(1, True), curvature.downhill)
    flat = (curvature.probe_curvature > 0) & ~(direction.any(1) & test.untested)
    uninformed = test.untested & (~known | (flat & test.at_origin))
    return CurvatureFindings(
        direction, torch.zeros_like(direction), uninformed, torch.zeros_like(test.side)
    ), flat


def _fetch_exact_hessian(
    problem: Problem, subproblem: Subproblem, multipliers: Tensor
) -> tuple[Model, Tensor]:
    """Fetch the model with the Lagrangian's own Hessian, and the members that have one."""
    model = subproblem.model
    stale = find_stale(model.quasi_newton, subproblem.guess.multipliers, multipliers)
    if not len(members := indices(stale)):
        return model, ~stale
    weights = torch.nn.functional.pad(multipliers, (1, 0), value=1.0)
    fresh = problem.derivatives(*take((model.x, model.members, weights), members))[1]
    hessian = scale_columns(fresh, take(model.box.units, members)).hessian
    if hessian is None:
        return model, ~stale
    known = (~stale).index_copy(0, members, hessian.find_finite())
    return model._replace(hessian=put(model.hessian, members, hessian)), known


def _find_downhill(
    solver: Solver,
    model: Model,
    multipliers: Multipliers,
    loss_scale: Tensor,
    tolerance: Tensor,
    side: Tensor,
    mask: Tensor,
) -> Curvature:
    """Find negative or nearly flat curvature, for the members in `mask`, whose B is exact."""
    enough, flat = measure_flatness(model.box, loss_scale, tolerance)
    found = Curvature(torch.zeros_like(flat), torch.zeros_like(enough))
    # Most Hessians are clearly definite in every direction.
    if not len(members := indices(mask & ~solver.is_above(model.hessian.to_dense(), flat))):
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
    downhill = downhill / downhill.gather(1, downhill.abs().argmax(1, keepdim=True))
    box, sides = take((model.box, side), members[saddles])
    found.downhill[members[saddles]] = _choose_side(sides.unsqueeze(1) * downhill, matrix[saddles], box)
    found.probe_curvature[members] = enough[members]
    found.probe_curvature[members[saddles]] -= values[:, 0] * model.box.extent[members[saddles]].square()
    return found


def _choose_side(direction: Tensor, matrix: Tensor, box: Box) -> Tensor:
    """Keep a direction of negative curvature, unless the bounds leave more of that to its opposite."""
    ahead, behind = (
        way * (torch.where(way > 0, box.upper, box.lower) != 0) for way in (direction, -direction)
    )
    turns = dot(behind, apply(matrix, behind)) < dot(ahead, apply(matrix, ahead))
    return choose(turns, -direction, direction)


@fused
def _augment(
    model: Model, multipliers: Multipliers, loss_scale: Tensor, enough: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Make B stiff across the active limits, in the region's units.

    Also gives the diagonals that it must exceed to be clearly definite, and fall short of to be clearly
    indefinite.
    """
    shape, square = model.box.shape, model.box.extent.square().unsqueeze(1)
    (rows, bounds), least = find_strongly_active(model, multipliers, loss_scale)
    normals, _ = sum_active_normals(model.jacobian.scale_columns(shape).to_dense(), rows, bounds)
    matrix, flat = (
        model.hessian.to_dense() * shape.unsqueeze(1) * shape.unsqueeze(2),
        enough.unsqueeze(1) / square,
    )
    size, ones = largest(matrix.flatten(1)).unsqueeze(1), torch.ones_like(shape)
    matrix = matrix + STIFF_AUGMENTATION * size.maximum(flat).unsqueeze(2) * normals
    return matrix, (flat + UNDERFLOW) * ones, (CURVATURE_TOLERANCE * size + least / square + UNDERFLOW) * ones
