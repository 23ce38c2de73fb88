"""Tests the curvature at a KKT point by the inertia, and then the values along the flattest direction."""

from itertools import product

import torch
from torch import Tensor

from ...batch import largest, perturbation_direction
from ...linalg import Hessian
from ...problem.base import Problem
from ...problem.domain import try_values
from ..notation.subproblem import Subproblem
from ..safeguards.curvature import (
    PROBE_RADII,
    CurvatureFindings,
    CurvatureTest,
    find_stale,
    find_strongly_active,
    is_lower,
    measure_flatness,
)
from ..safeguards.probes import Site
from ..safeguards.units import scale_columns
from .quadratics import by_member, prepare

# Of the first direction. The rest is −∇L, which points on down from a point of inflection.
GENERIC_SHARE = 0.1


def examine_inertia(
    problem: Problem, subproblem: Subproblem, site: Site, test: CurvatureTest
) -> CurvatureFindings:
    """Look for a way down along the flattest direction, unless the inertia rules one out."""
    downhill, flat, spent = _find_downhill(problem, subproblem, site, test.loss_scale, test.tolerance)
    direction = test.direction.where(test.direction.any(1, True), downhill)
    return CurvatureFindings(
        direction, torch.zeros_like(direction), test.untested & flat & test.at_origin, spent
    )


@by_member
def _find_downhill(
    problem: Problem, subproblem: Subproblem, site: Site, loss_scale: Tensor, tolerance: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Find a direction in which the Lagrangian falls, or zero; whether any is flat; and the evaluations."""
    model, box = subproblem.model, subproblem.model.box
    hessian: Hessian | None = model.hessian
    none, spent = torch.zeros_like(model.x), torch.zeros_like(model.members)
    if find_stale(model.quasi_newton, subproblem.guess.multipliers, site.multipliers.rows):
        weights = torch.nn.functional.pad(site.multipliers.rows, (1, 0), value=1.0)
        hessian = scale_columns(problem.derivatives(model.x, model.members, weights)[1], box.units).hessian
    if hessian is None:
        return none, model.finite, spent
    quadratic = prepare(subproblem, hessian)
    held = find_strongly_active(model, site.multipliers, loss_scale)[0]
    # A step that moves every variable gathers the curvature of them all.
    enough = measure_flatness(box, loss_scale, tolerance).in_all / (box.extent.square() * model.x.shape[1])
    if quadratic.is_convex(held, shift=-float(enough)):
        return none, ~model.finite, spent
    pull = -box.to_user(site.gradient) * (held.bound_multipliers == 0)
    start = (pull / largest(pull)).nan_to_num(0.0) + GENERIC_SHARE * perturbation_direction(pull)
    flattest = quadratic.find_flattest(held, start * box.magnitude) / box.magnitude
    flattest = (flattest / largest(flattest)).nan_to_num(0.0)
    for radius, sign in product(PROBE_RADII, (1, -1)):
        x = problem.bounds.project(
            model.x + box.to_user(sign * radius * flattest * box.magnitude), model.members
        )
        spent += 1
        if is_lower(
            site,
            (model.row_scale, model.gradient),
            box.to_model(x - model.x),
            try_values(problem, x, model.members),
        ):
            return sign * flattest, model.finite, spent
    return none, model.finite, spent
