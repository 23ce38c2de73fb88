"""Looks for a lower point beside a KKT point whose curvature is too flat to rule one out."""

import torch
from torch import Tensor

from ...batch import choose, indices, perturbation_direction, put, take
from ...fusion import fused
from ...problem.base import Problem
from ...problem.bounds import Bounds
from ...problem.domain import try_values
from ...problem.values import Values
from ...qp import SOLVED
from ..notation.subproblem import Subproblem
from ..safeguards.curvature import PROBE_RADII, is_lower
from ..safeguards.probes import Site
from ..safeguards.units import ORDINARY
from .convex import build_subproblem

# A product of variables falls only for some of their signs, so the probes take all those of this many.
SIGNED_VARIABLES = 3


def probe_flat_directions(
    problem: Problem, subproblem: Subproblem, site: Site, flat: Tensor
) -> tuple[Tensor, Tensor]:
    """Probe for a lower point. Returns the step to it, or zero, and the evaluations spent.

    A slight tilt of the gradient hardly moves the subproblem's solution where the model is curved or a limit
    pushes back. In every other direction it takes the solution to the edge of the region.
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
        part, scales, units = take((site, (model.row_scale, model.gradient), box.units), left)
        best, count = take((found, spent), left)
        bounds = problem.bounds.select(part.members)
        for step, usable in zip(steps, solved, strict=True):
            x, usable = _place_probe(part.x, step, usable, best, units, bounds)
            if bool(usable.any()):
                values = try_values(problem, problem.variables.round(x), part.members)
                best, count = _judge_probe(part, scales, values, (step, usable), (best, count))
        found, spent = put((found, spent), left, (best, count))
    return found, spent


@fused
def _place_probe(
    x: Tensor, step: Tensor, solved: Tensor, found: Tensor, units: Tensor | None, bounds: Bounds
) -> tuple[Tensor, Tensor]:
    """Give the points to evaluate, and the members that need theirs."""
    usable = solved & ~found.any(1)
    return (x + (step if units is None else step * units) * usable.unsqueeze(1)).clamp(*bounds), usable


@fused
def _judge_probe(
    site: Site,
    scales: tuple[Tensor, Tensor],
    values: Values,
    probe: tuple[Tensor, Tensor],
    so_far: tuple[Tensor, Tensor],
) -> tuple[Tensor, Tensor]:
    """Give the steps to lower points, and the evaluations spent, with this probe's."""
    (step, usable), (found, spent) = probe, so_far
    return choose(usable & is_lower(site, scales, step, values), step, found), spent + usable


def _solve_tilted(subproblem: Subproblem, size: Tensor, flat: Tensor) -> tuple[Tensor, Tensor]:
    """Solve for a step within ±`size` with each pattern of signs, and mark those that are solved."""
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
    step, _, _, outcome = subproblem.solve(program, guess, feasible=False)
    return step.view(-1, count, n), (outcome == SOLVED).view(-1, count)
