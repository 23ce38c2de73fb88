"""What the dense and the sparse test of a KKT point's curvature share."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import UNDERFLOW, dot, largest, no_one
from ...compiler import fused, if_any, when
from ...linalg import Hessian
from ...problem.base import Problem
from ...problem.values import Values
from ...qp import Guess
from ..notation.model import Box, Model, Multipliers
from ..notation.subproblem import Subproblem
from .probes import Site, subtract_lagrangians
from .units import scale_columns

STALE_MULTIPLIERS = 0.01  # A relative change by which the model's B is no longer the Lagrangian's Hessian.
STRONGLY_ACTIVE = 1e-6  # of the gradient: only a limit with a larger multiplier is sure to stay active
# Newton's method stops about √tol short of a point of inflection, at a curvature of a few times that.
FLAT_CURVATURE = 10.0
# Of a variable's magnitude. Terms of third and fourth order show at the first, a narrow dip at the second.
PROBE_RADII = (3e-2, 1e-3)


class CurvatureTest(NamedTuple):
    """What the test needs to know of the run."""

    loss_scale: Tensor
    tolerance: Tensor  # how stationary the point is, beside that scale
    direction: Tensor  # (members, n): a way down that an earlier check has found, or zero
    side: Tensor  # ±1: the way to take along a direction of negative curvature
    untested: Tensor  # False for the members that have come back to a point that they had left
    at_origin: Tensor  # whether the run has never moved


class Flatness(NamedTuple):
    in_all: Tensor
    by_variable: Tensor


class CurvatureFindings(NamedTuple):
    direction: Tensor  # (members, n): a way down, or zero
    steps: Tensor  # (members, n): to a lower point that was evaluated, or zero
    uninformed: Tensor  # the members of whose curvature nothing is known
    evaluations: Tensor


def fetch_exact_hessian(
    problem: Problem, subproblem: Subproblem, multipliers: Tensor
) -> tuple[Model, Tensor]:
    """Fetch the model with the Lagrangian's own Hessian, and the members that have one."""
    model = subproblem.model
    stale = _find_stale(model.quasi_newton, subproblem.guess.multipliers, multipliers)
    arguments = problem, model.x, model.members, multipliers, model.box.units, model.hessian
    # A sparse pattern that may have grown by now must be the same for all members.
    branch = when if problem.evaluator.joins_members else if_any
    hessian, known = branch(stale, _take_hessian, arguments, (model.hessian, ~stale), is_rare=True)
    return model._replace(hessian=hessian), known


def _take_hessian(
    problem: Problem, x: Tensor, members: Tensor, multipliers: Tensor, units: Tensor | None, stale: Hessian
) -> tuple[Hessian, Tensor]:
    weights = torch.nn.functional.pad(multipliers, (1, 0), value=1.0)
    hessian = scale_columns(problem.derivatives(x, members, weights)[1], units).hessian
    return (stale, no_one(members)) if hessian is None else (hessian, hessian.find_finite())


@fused
def _find_stale(quasi_newton: Tensor, old: Tensor, new: Tensor) -> Tensor:
    return quasi_newton | (largest(new - old) > STALE_MULTIPLIERS * largest(new))


@fused
def measure_flatness(box: Box, loss_scale: Tensor, tolerance: Tensor) -> Flatness:
    """Measure the curvature that rules out descent."""
    enough = FLAT_CURVATURE * tolerance.sqrt() * loss_scale
    flat = (enough / box.extent.square()).unsqueeze(1) / box.shape.square() + UNDERFLOW
    return Flatness(enough, flat)


def find_strongly_active(model: Model, multipliers: Multipliers, loss_scale: Tensor) -> tuple[Guess, Tensor]:
    """Find the rows and variables that are sure to stay at their limits, and such a least multiplier."""
    box = model.box
    least = STRONGLY_ACTIVE * largest(model.gradient).maximum(loss_scale.clamp_max(1.0)).unsqueeze(1)
    rows = ((multipliers.rows * model.row_scale).abs() > least) | (model.low == model.high)
    return Guess(rows, (box.to_user(multipliers.bounds).abs() > least) | (box.lower == box.upper)), least


@fused
def is_lower(site: Site, scales: tuple[Tensor, Tensor], step: Tensor, values: Values) -> Tensor:
    """Tell whether the `values` after this `step` are clearly below the site's.

    The `scales` are the rows' and the gradient.
    """
    row_scale, gradient = scales
    change = subtract_lagrangians(values, site.values, site.multipliers.rows)
    # A step off an active row gives up loss at first order, which the Lagrangian does not show.
    change = change + dot(site.pressure, step).clamp_min(0.0)
    # The Lagrangian accounts for the rows that have a multiplier, to second order. The others must hold.
    violation = largest(values.violations.where(site.multipliers.rows == 0, 0.0) / row_scale)
    least = site.noise + PROBE_RADII[0] ** 2 * site.least_slope
    return change + largest(gradient) * violation < -least
