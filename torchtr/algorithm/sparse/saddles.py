"""Tests the curvature at a KKT point by the inertia, and then the values along the flattest direction."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose, everyone, largest, perturbation_direction, pick
from ...compiler import repeat, when
from ...problem.base import Problem
from ...problem.domain import try_values
from ...qp import Guess, Quadratic
from ..notation.model import Model
from ..notation.subproblem import Subproblem
from ..safeguards.curvature import (
    PROBE_RADII,
    CurvatureFindings,
    CurvatureTest,
    fetch_exact_hessian,
    find_strongly_active,
    is_lower,
    measure_flatness,
)
from ..safeguards.probes import Site
from .quadratics import prepare

# Of the first direction. The rest is −∇L, which points on down from a point of inflection.
GENERIC_SHARE = 0.1


def examine_inertia(
    problem: Problem, subproblem: Subproblem, site: Site, test: CurvatureTest
) -> CurvatureFindings:
    """Look for a way down along the flattest direction, unless the inertia rules one out."""
    exact, known = fetch_exact_hessian(problem, subproblem, site.multipliers.rows)
    box = subproblem.model.box
    quadratic = prepare(subproblem, exact.hessian)
    held = find_strongly_active(exact, site.multipliers, test.loss_scale)[0]
    # A step that moves every variable gathers the curvature of them all.
    enough = measure_flatness(box, test.loss_scale, test.tolerance).in_all / (
        box.extent.square() * box.shape.shape[1]
    )
    flat = ~(known & quadratic.is_convex(held, -enough.unsqueeze(1) / box.shape.square()))
    none = _Probes(flat, torch.zeros_like(exact.x), torch.zeros_like(exact.members))
    arguments = none, problem, subproblem.model, site, quadratic, held
    _, downhill, spent = when(flat & known, _find_downhill, arguments, none, is_rare=True)
    direction = test.direction.where(test.direction.any(1, True), downhill)
    return CurvatureFindings(
        direction, torch.zeros_like(direction), test.untested & flat & test.at_origin, spent
    )


class _Probes(NamedTuple):
    goes_on: Tensor
    downhill: Tensor  # a direction in which the Lagrangian falls, or zero
    evaluations: Tensor


def _find_downhill(
    none: _Probes, problem: Problem, model: Model, site: Site, quadratic: Quadratic, held: Guess
) -> _Probes:
    box = model.box
    pull = -box.to_user(site.gradient) * (held.bound_multipliers == 0)
    start = (pull / largest(pull).unsqueeze(1)).nan_to_num(0.0) + GENERIC_SHARE * perturbation_direction(pull)
    flattest = quadratic.find_flattest(held, start * box.magnitude) / box.magnitude
    flattest = (flattest / largest(flattest).unsqueeze(1)).nan_to_num(0.0)
    first = none._replace(goes_on=everyone(none.goes_on))
    return repeat(2 * len(PROBE_RADII), _probe, first, (problem, model, site, flattest))


def _probe(so_far: _Probes, problem: Problem, model: Model, site: Site, flattest: Tensor) -> _Probes:
    """Try the next of the radii and the signs."""
    box, turn = model.box, so_far.evaluations
    direction = flattest * pick(turn % 2 == 0, 1.0, -1.0).unsqueeze(1)
    step = pick(turn < 2, *PROBE_RADII).unsqueeze(1) * direction * box.magnitude
    x = problem.bounds.project(model.x + box.to_user(step), model.members)
    scales = model.row_scale, model.gradient
    falls = is_lower(site, scales, box.to_model(x - model.x), try_values(problem, x, model.members))
    return _Probes(~falls, choose(falls, direction, so_far.downhill), turn + 1)
