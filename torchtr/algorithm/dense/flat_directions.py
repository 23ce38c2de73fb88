"""Looks for a lower point beside a KKT point whose curvature is too flat to rule one out."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose, everyone, number_entries, perturbation_direction
from ...compiler import fused, repeat, when
from ...problem.base import Problem
from ...problem.domain import try_values
from ...qp import SOLVED, Program
from ..notation.subproblem import Subproblem
from ..safeguards.curvature import PROBE_RADII, is_lower
from ..safeguards.probes import Site
from .convex import build_subproblem

# A product of variables falls only for some of their signs, so the probes take all those of this many.
SIGNED_VARIABLES = 3


class _Search(NamedTuple):
    goes_on: Tensor
    pattern: Tensor  # of the next probe's signs, as bits
    found: Tensor  # the step to a lower point, or zero
    spent: Tensor


def probe_flat_directions(
    problem: Problem, subproblem: Subproblem, site: Site, flat: Tensor
) -> tuple[Tensor, Tensor]:
    """Probe for a lower point. Returns the step to it, or zero, and the evaluations spent.

    A slight tilt of the gradient hardly moves the subproblem's solution where the model is curved or a limit
    pushes back. In every other direction it takes the solution to the edge of the region.
    """
    model, box = subproblem.model, subproblem.model.box
    found, spent = torch.zeros_like(model.x), torch.zeros_like(model.members)
    for radius in PROBE_RADII:
        arguments = problem, subproblem, site, radius * box.magnitude, flat, spent
        found, spent = when(~found.any(1), _probe_within, arguments, (found, spent), is_rare=True)
    return found, spent


def _probe_within(
    problem: Problem, subproblem: Subproblem, site: Site, size: Tensor, flat: Tensor, spent: Tensor
) -> tuple[Tensor, Tensor]:
    """Probe within ±`size`, with one pattern of signs after another."""
    model, radius = subproblem.model, size.amax(1)
    region = model._replace(box=model.box._replace(shape=size / radius.unsqueeze(1)))
    subproblem = build_subproblem(subproblem.solver, region, radius, subproblem.penalty, subproblem.guess)
    search = _Search(everyone(spent), torch.zeros_like(spent), torch.zeros_like(size), spent)
    arguments = problem, subproblem, subproblem.build_program(radius), site, size, flat
    search = repeat(2 ** min(size.shape[1], SIGNED_VARIABLES), _probe_once, search, arguments)
    return search.found, search.spent


def _probe_once(
    search: _Search,
    problem: Problem,
    subproblem: Subproblem,
    program: Program,
    site: Site,
    size: Tensor,
    flat: Tensor,
) -> _Search:
    model, tilted = subproblem.model, _tilt(program, search.pattern, size, flat)
    step, _, _, outcome = subproblem.solve(tilted, subproblem.guess, feasible=False)
    is_solved, scales = outcome == SOLVED, (model.row_scale, model.gradient)
    arguments = problem, site, scales, step, model.box.to_user(step)
    is_found = when(is_solved, _is_lower_there, arguments, is_solved)
    return _Search(
        ~is_found, search.pattern + 1, choose(is_found, step, search.found), search.spent + is_solved
    )


def _is_lower_there(
    problem: Problem, site: Site, scales: tuple[Tensor, Tensor], step: Tensor, shift: Tensor
) -> Tensor:
    values = try_values(problem, problem.bounds.project(site.x + shift, site.members), site.members)
    return is_lower(site, scales, step, values)


@fused
def _tilt(program: Program, pattern: Tensor, size: Tensor, flat: Tensor) -> Program:
    """Tilt the gradient by a pattern of signs, within ±`size`."""
    direction = perturbation_direction(size, pattern)
    places = number_entries(size).clamp_max(SIGNED_VARIABLES + 1)
    bits = (pattern.unsqueeze(1) / (places - 1).exp2()).long() % 2
    signs = torch.where(places <= SIGNED_VARIABLES, 1 - 2 * bits, direction.sign())
    sides = size * direction.abs()  # They differ, so that no two terms tie.
    return program._replace(
        gradient=program.gradient + PROBE_RADII[0] ** 2 * flat.unsqueeze(1) * signs / size,
        lower=program.lower.maximum(-sides),
        upper=program.upper.minimum(sides),
    )
