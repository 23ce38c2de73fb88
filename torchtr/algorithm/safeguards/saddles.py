"""Tests the curvature at a KKT point, which may be a saddle, a maximum or a point of inflection."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import UNDERFLOW, indices, largest, put, take
from ...problem.base import Problem
from ...problem.perturbation import perturbation_direction
from ...qp import SOLVED
from ...qp.definite import is_definite, sum_active_normals
from ..hessian.convex import build_subproblem
from ..paper.model import Model, Multipliers
from ..paper.subproblem import Subproblem
from .probes import Site, measure_change
from .units import ORDINARY, scale_columns

STALE_MULTIPLIERS = 0.01  # A relative change by which the model's B is no longer the Lagrangian's Hessian.
STRONGLY_ACTIVE = 1e-6  # of the gradient: only a limit with a larger multiplier is sure to stay active
# In units of B's largest entry: an augmentation that leaves only the directions along the active limits,
AUGMENTATION = 1e7
# and the negative curvature that the error in x and in the multipliers could explain.
CURVATURE_TOLERANCE = 1e-6
# Newton's method stops about √tol short of a point of inflection, at a curvature of a few times that.
FLAT_CURVATURE = 10.0
# Of a variable's magnitude. Terms of third and fourth order show at the first, a narrow dip at the second.
PROBE_RADII = (3e-2, 1e-3)
# A product of variables falls only for some of their signs, so the probes take all those of this many.
SIGNED_VARIABLES = 3


class Curvature(NamedTuple):
    """Of the Lagrangian along the active constraints."""

    downhill: Tensor  # (members, n): a direction of negative curvature, or zero
    # Where there is too little to rule out descent: the curvature that a probe must overcome. Else zero.
    doubt: Tensor


def fetch_exact_hessian(
    problem: Problem, subproblem: Subproblem, multipliers: Tensor
) -> tuple[Model, Tensor]:
    """The model with the Lagrangian's own Hessian, and the members that have one."""
    model, change = subproblem.model, largest(multipliers - subproblem.guess.multipliers)
    stale = model.quasi_newton | (change > STALE_MULTIPLIERS * largest(multipliers))
    if not len(members := indices(stale)):
        return model, ~stale
    weights = torch.nn.functional.pad(multipliers, (1, 0), value=1.0)
    fresh = problem.derivatives(*take((model.x, model.members, weights), members))[1]
    hessian = scale_columns(fresh, take(model.box.units, members)).hessian
    if hessian is None:
        return model, ~stale
    known = (~stale).index_copy(0, members, hessian.sum((1, 2)).isfinite())
    return model._replace(hessian=put(model.hessian, members, hessian)), known


def examine_curvature(
    model: Model, multipliers: Multipliers, loss_scale: Tensor, tolerance: float, mask: Tensor
) -> Curvature:
    """For the members in `mask`, whose B is exact."""
    box, hessian = model.box, model.hessian
    assert isinstance(hessian, Tensor)
    found = Curvature(torch.zeros_like(model.x), torch.zeros_like(loss_scale))
    enough = FLAT_CURVATURE * tolerance**0.5 * loss_scale
    flat = (enough / box.extent.square()).unsqueeze(1)
    # Most Hessians are clearly definite in every direction.
    members = indices(mask & ~_is_above(hessian.clone(), flat / box.shape.square() + UNDERFLOW))
    if not len(members):
        return found

    least = STRONGLY_ACTIVE * largest(model.gradient).maximum(loss_scale.clamp_max(1.0)).unsqueeze(1)
    rows = ((multipliers.rows * model.row_scale).abs() > least) | (model.low == model.high)
    bounds = (box.to_user(multipliers.bounds).abs() > least) | (box.lower == box.upper)
    shape = box.shape[members]
    normals, _ = sum_active_normals(
        model.jacobian[members] * shape.unsqueeze(1), rows[members], bounds[members]
    )
    matrix = hessian[members] * shape.unsqueeze(1) * shape.unsqueeze(2)
    size = largest(matrix.flatten(1)).unsqueeze(1)
    matrix += AUGMENTATION * size.maximum(flat[members]).unsqueeze(2) * normals
    doubtful = indices(~_is_above(matrix.clone(), flat[members] + UNDERFLOW))
    members, matrix, size = members[doubtful], matrix[doubtful], size[doubtful]
    error = CURVATURE_TOLERANCE * size + (least / box.extent.unsqueeze(1) ** 2)[members] + UNDERFLOW
    saddles = indices(~_is_above(matrix, -error))
    values, vectors = torch.linalg.eigh(matrix[saddles])
    downhill = vectors[:, :, 0]
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every machine.
    found.downhill[members[saddles]] = downhill / downhill.gather(1, downhill.abs().argmax(1, keepdim=True))
    found.doubt[members] = enough[members]
    found.doubt[members[saddles]] -= values[:, 0] * box.extent[members[saddles]].square()
    return found


def probe_flat_directions(
    problem: Problem, subproblem: Subproblem, site: Site, flat: Tensor
) -> tuple[Tensor, Tensor]:
    """A step to a lower point, or zero, and the evaluations spent.

    A slight tilt of the gradient hardly moves the subproblem's solution where the model is curved or a
    limit pushes back. In every other direction it takes the solution to the edge of the region.
    """
    model, box = subproblem.model, subproblem.model.box
    found, spent = torch.zeros_like(model.x), torch.zeros_like(model.members)
    # Bounds far apart are the only sign of a large variable that the derivatives say nothing of.
    room = (box.upper - box.lower).nan_to_num(posinf=0.0)
    wide = room.where(room > ORDINARY * box.magnitude, box.magnitude)
    sizes = [radius * box.magnitude for radius in PROBE_RADII]
    if not wide.equal(box.magnitude):
        sizes.append(PROBE_RADII[0] * wide)
    for size in sizes:
        if not len(left := indices(~found.any(1))):
            break
        steps, solved = _solve_tilted(*take((subproblem, size, flat), left))
        part, (row_scale, gradient, units) = take((site, (model.row_scale, model.gradient, box.units)), left)
        for step, usable in zip(steps, solved, strict=True):
            if not bool((usable := usable & ~found[left].any(1)).any()):
                continue
            shift = (step if units is None else step * units) * usable.unsqueeze(1)
            change, values = measure_change(problem, part, problem.project(part.x + shift, part.members))
            # The Lagrangian accounts for the rows that have a multiplier. The others must still hold.
            violation = largest(values.violations.where(part.multipliers.rows == 0, 0.0) / row_scale)
            least = part.noise + PROBE_RADII[0] ** 2 * part.least_slope
            lower = usable & (change + largest(gradient) * violation < -least)
            found[left[lower]] = step[lower]
            spent[left] += usable
    return found, spent


def _solve_tilted(subproblem: Subproblem, size: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
    """The steps within ±`size` for each pattern of signs, (patterns, members, n), and which are solved."""
    model, radius, (count, n) = subproblem.model, size.amax(1), size.shape
    region = model._replace(box=model.box._replace(shape=size / radius.unsqueeze(1)))
    subproblem = build_subproblem(subproblem.solver, region, radius, subproblem.penalty, subproblem.guess)
    pairs = torch.arange(count << min(n, SIGNED_VARIABLES), device=size.device)
    parts = subproblem.build_program(radius), subproblem.guess, size, flat
    (program, guess, size, flat), pattern = take(parts, pairs % count), pairs // count
    direction, places = perturbation_direction(size, pattern), torch.arange(n, device=size.device)
    bits = pattern.unsqueeze(1) >> places % SIGNED_VARIABLES & 1
    signs = torch.where(places < SIGNED_VARIABLES, 1 - 2 * bits, direction.sign())
    sides = size * direction.abs()  # They differ, so that no two terms tie.
    program = program._replace(
        gradient=program.gradient + PROBE_RADII[0] ** 2 * flat.unsqueeze(1) * signs / size,
        lower=program.lower.maximum(-sides),
        upper=program.upper.minimum(sides),
    )
    step, _, _, outcome = subproblem.solver.solve(program, guess, feasible=False)
    return step.view(-1, count, n), (outcome == SOLVED).view(-1, count)


def _is_above(matrices: Tensor, diagonal: Tensor) -> Tensor:
    """Whether matrices − diag(diagonal) are positive definite. It leaves them so changed."""
    matrices.diagonal(dim1=1, dim2=2).sub_(diagonal)
    return is_definite(matrices)
