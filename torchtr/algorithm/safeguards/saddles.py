"""Tests the curvature at a KKT point, which may be a saddle, a maximum or a point of inflection."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import UNDERFLOW, choose, combine, indices, largest, put, take
from ...batch.directions import perturbation_direction
from ...batch.spectra import decompose
from ...fusion import fused
from ...problem.base import Problem, Values
from ...problem.domain import try_values
from ...problem.variables import Bounds
from ...qp import SOLVED, Guess, Indefinite, Solver
from ...qp.definite import sum_active_normals
from ..hessian.convex import build_subproblem, describe_least_violation
from ..paper.model import Box, Model, Multipliers
from ..paper.subproblem import Subproblem
from .probes import Site, subtract_lagrangians
from .units import ORDINARY, scale_columns

Pair = tuple[Tensor, Tensor]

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
# A least violation is clear where it would rise by this share over a step as long as x. Smaller multipliers
# count as zero, and the slope that the others leave may be this share of that rise.
CLEAR_RISE, BALANCE = 1e-2, 0.1


class Curvature(NamedTuple):
    """Of the Lagrangian along the active constraints."""

    downhill: Tensor  # (members, n): a direction of negative curvature, or zero
    # Where there is too little to rule out descent: the curvature that a probe must overcome. Else zero.
    doubt: Tensor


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
    if not len(doubtful := indices(~solver.is_above(matrix, flat))):
        return found
    members, matrix = members[doubtful], matrix[doubtful]
    saddles = indices(~solver.is_above(matrix, -error[doubtful]))
    values, vectors = decompose(matrix[saddles])
    downhill = vectors[:, :, 0]
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every machine.
    found.downhill[members[saddles]] = downhill / downhill.gather(1, downhill.abs().argmax(1, keepdim=True))
    found.doubt[members] = enough[members]
    found.doubt[members[saddles]] -= values[:, 0] * model.box.extent[members[saddles]].square()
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
    matrix = matrix + AUGMENTATION * size.maximum(flat).unsqueeze(2) * normals
    return matrix, (flat + UNDERFLOW) * ones, (CURVATURE_TOLERANCE * size + least / square + UNDERFLOW) * ones


def find_strongly_active(model: Model, multipliers: Multipliers, loss_scale: Tensor) -> tuple[Guess, Tensor]:
    """The rows and the variables that are sure to stay at their limits, and the least multiplier of such."""
    box, least = (
        model.box,
        STRONGLY_ACTIVE * largest(model.gradient).maximum(loss_scale.clamp_max(1.0)).unsqueeze(1),
    )
    rows = ((multipliers.rows * model.row_scale).abs() > least) | (model.low == model.high)
    return Guess(rows, (box.to_user(multipliers.bounds).abs() > least) | (box.lower == box.upper)), least


def is_least_violation(subproblem: Subproblem, may_be_flat: Tensor) -> Tensor:
    """Whether the second-order conditions show a stationary point of the violation to be a minimum.

    It must be a strict one, unless it `may_be_flat`. In restoration an exact B is the Hessian of the rows
    alone, under the multipliers of the guess.
    """
    model = subproblem.model
    known = model.restoring & ~model.quasi_newton & isinstance(model.hessian, Tensor)
    if not bool(known.any()):
        return known
    lowered, balanced = _lower_curvature(subproblem, may_be_flat)
    return known & balanced & (subproblem.solver.convexify(lowered).shift == 0)


@fused
def _lower_curvature(subproblem: Subproblem, may_be_flat: Tensor) -> tuple[Indefinite, Tensor]:
    """B less the curvature of a clear rise; and whether its multipliers meet the first-order conditions."""
    model, box, (rows, bounds) = subproblem.model, subproblem.model.box, subproblem.guess
    weights = rows * model.row_scale
    size = (largest(weights) if model.l1 else weights.abs().sum(1)).unsqueeze(1)
    rise = CLEAR_RISE * size * model.violation.unsqueeze(1)
    slope = combine(weights, model.jacobian) * box.magnitude
    pressed = ((slope > rise) & (box.lower == 0)) | ((slope < -rise) & (box.upper == 0))
    balanced = (pressed | (box.lower == box.upper) | (slope.abs() <= BALANCE * rise)).all(1)
    strong = Guess(rows * (weights.abs() > CLEAR_RISE * size), bounds * pressed)
    given = describe_least_violation(subproblem._replace(guess=strong))
    floor = torch.where(may_be_flat.unsqueeze(1), BALANCE * rise, -rise) / box.magnitude.square()
    return given._replace(floor=floor), balanced & (largest(weights) > 0)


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
        part, scales, best, count = take(
            (site, (model.row_scale, model.gradient, box.units), found, spent), left
        )
        bounds = problem.bounds(part.members)
        for step, usable in zip(steps, solved, strict=True):
            x, usable = _place_probe(part.x, step, usable, best, scales[2], bounds)
            if bool(usable.any()):
                values = try_values(problem, problem.variables.round(x), part.members)
                best, count = _judge_probe(part, scales[:2], values, (step, usable), (best, count))
        found, spent = put((found, spent), left, (best, count))
    return found, spent


@fused
def _place_probe(
    x: Tensor, step: Tensor, solved: Tensor, found: Tensor, units: Tensor | None, bounds: Bounds
) -> tuple[Tensor, Tensor]:
    """The points to evaluate, and the members that need theirs."""
    usable = solved & ~found.any(1)
    return (x + (step if units is None else step * units) * usable.unsqueeze(1)).clamp(*bounds), usable


@fused
def _judge_probe(site: Site, scales: Pair, values: Values, probe: Pair, so_far: Pair) -> Pair:
    """The steps to lower points, and the evaluations spent, with this probe's."""
    (step, usable), (found, spent) = probe, so_far
    return choose(usable & is_lower(site, scales, values), step, found), spent + usable


def is_lower(site: Site, scales: Pair, values: Values) -> Tensor:
    """Whether these `values` are clearly below the site's. The `scales` are the rows' and the gradient."""
    row_scale, gradient = scales
    change = subtract_lagrangians(values, site.values, site.multipliers.rows)
    # The Lagrangian accounts for the rows that have a multiplier. The others must still hold.
    violation = largest(values.violations.where(site.multipliers.rows == 0, 0.0) / row_scale)
    least = site.noise + PROBE_RADII[0] ** 2 * site.least_slope
    return change + largest(gradient) * violation < -least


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
