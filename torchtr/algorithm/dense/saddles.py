"""Tests the curvature at a KKT point, which may be a saddle, a maximum or a point of inflection."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import UNDERFLOW, apply, choose, dot, largest, number_entries
from ...compiler import fused, when
from ...linalg.factorisations import decompose
from ...problem.base import Problem
from ...qp import Solver
from ...qp.definite import sum_active_normals
from ..notation.model import Box, Model, Multipliers
from ..notation.subproblem import Subproblem
from ..safeguards.curvature import (
    CurvatureFindings,
    CurvatureTest,
    fetch_exact_hessian,
    find_strongly_active,
    measure_flatness,
)
from ..safeguards.probes import Site
from .flat_directions import probe_flat_directions

# In units of B's largest entry: an augmentation that leaves only the directions along the active limits.
STIFF_AUGMENTATION = 1e7


class Curvature(NamedTuple):
    """What is known of the Lagrangian's curvature along the active constraints."""

    downhill: Tensor  # (members, n): a direction of negative curvature, or zero
    # Where there is too little to rule out descent: the curvature that a probe must overcome. Else zero.
    probe_curvature: Tensor


def examine_curvature(
    problem: Problem, subproblem: Subproblem, site: Site, test: CurvatureTest
) -> CurvatureFindings:
    """Look for a way down by the exact Hessian's eigenvalues, and by values where those are too flat."""
    model, known = fetch_exact_hessian(problem, subproblem, site.multipliers.rows)
    curvature = _find_downhill(
        subproblem.solver, model, site.multipliers, test.loss_scale, test.tolerance, test.side, known
    )
    found, flat = _weigh_curvature(test, curvature, known)
    arguments = problem, subproblem._replace(model=model), site, curvature.probe_curvature
    steps, spent = when(
        flat, probe_flat_directions, arguments, (found.steps, found.evaluations), is_rare=True
    )
    return found._replace(steps=steps, evaluations=spent)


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
    none = Curvature(torch.zeros_like(flat), torch.zeros_like(enough))
    # Most Hessians are clearly definite in every direction.
    is_doubted = mask & ~solver.is_above(model.hessian.to_dense(), flat)
    arguments = solver, model, multipliers, loss_scale, enough, side, none
    return when(is_doubted, _test_along_limits, arguments, none, is_rare=True)


def _test_along_limits(
    solver: Solver,
    model: Model,
    multipliers: Multipliers,
    loss_scale: Tensor,
    enough: Tensor,
    side: Tensor,
    none: Curvature,
) -> Curvature:
    matrix, flat, error = _augment(model, multipliers, loss_scale, enough)
    arguments = solver, matrix, error, model.box, enough, side
    return when(~solver.is_above(matrix, flat), _test_for_saddle, arguments, none, is_rare=True)


def _test_for_saddle(
    solver: Solver, matrix: Tensor, error: Tensor, box: Box, enough: Tensor, side: Tensor
) -> Curvature:
    flat = Curvature(torch.zeros_like(error), enough)
    return when(
        ~solver.is_above(matrix, -error), _follow_eigenvector, (matrix, box, enough, side), flat, is_rare=True
    )


def _follow_eigenvector(matrix: Tensor, box: Box, enough: Tensor, side: Tensor) -> Curvature:
    values, vectors = decompose(matrix)
    downhill = vectors[:, :, 0]
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every machine.
    is_peak = number_entries(downhill) == downhill.abs().argmax(1, keepdim=True) + 1
    downhill = downhill / (downhill * is_peak).sum(1, True)
    return Curvature(
        _choose_side(side.unsqueeze(1) * downhill, matrix, box), enough - values[:, 0] * box.extent.square()
    )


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
    matrix = model.hessian.to_dense() * shape.unsqueeze(1) * shape.unsqueeze(2)
    flat = enough.unsqueeze(1) / square
    size, ones = largest(matrix.flatten(1)).unsqueeze(1), torch.ones_like(shape)
    matrix = matrix + STIFF_AUGMENTATION * size.maximum(flat).unsqueeze(2) * normals
    return matrix, (flat + UNDERFLOW) * ones, (least / square + UNDERFLOW) * ones
