"""When a fit has converged. In a long valley the gradient is small far from the solution."""

import torch
from torch import Tensor

from ...batch import dot, pick
from ...compiler import fused, when
from ...problem.base import Problem
from ..dense.saddles import examine_curvature
from ..notation.model import Fit, Model, Multipliers
from ..notation.subproblem import Subproblem
from ..safeguards.curvature import CurvatureFindings, CurvatureTest
from ..safeguards.probes import Site
from ..safeguards.scaling import Scaling, shape_region
from ..termination.optimality import X_ROUNDINGS, Tolerances
from ..termination.outcome import Residuals
from .refinement import is_weak, solve_freely


def is_step_negligible(
    residuals: Residuals,
    model: Model,
    step: Tensor,
    scaling: Scaling,
    tolerances: Tolerances,
    settled: Tensor,
) -> Tensor:
    """Tell whether the `step` is within the tolerance of x, or of its uncertainty (Bates and Watts, 1981)."""
    if (fit := model.fit) is None:
        return torch.ones_like(settled)
    is_done, is_doubted, least = _compare_step(model, fit, step, tolerances, settled)
    return when(
        is_doubted, _is_free_gain_small, (model, residuals.point.multipliers, least), is_done, is_rare=True
    )


def _is_free_gain_small(model: Model, multipliers: Multipliers, least: Tensor) -> Tensor:
    return solve_freely(model, multipliers).gain <= least


@fused
def _compare_step(
    model: Model, fit: Fit, step: Tensor, tolerances: Tolerances, settled: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Mark the members whose step is negligible, and those of them where B may hide a longer one.

    Also gives the gain that counts as none.
    """
    box, tolerance = model.box, pick(settled, tolerances.acceptable, tolerances.target)
    sizes = box.to_model(model.x).abs().maximum(tolerances.epsilon * box.magnitude)
    least = tolerance.square() * fit.squares + (X_ROUNDINGS * tolerances.epsilon) ** 2 * fit.squared_terms
    is_short = (step.abs() <= tolerance.unsqueeze(1) * sizes).all(1)
    is_done = is_short | (dot(step, model.hessian.times(step)).abs() / 2 <= least)
    return is_done, is_done & ~settled & is_weak(model.hessian, step), least


def examine_in_units(
    problem: Problem, subproblem: Subproblem, site: Site, test: CurvatureTest
) -> CurvatureFindings:
    """Test the curvature in the variables' units. Over a fit's narrower region much of it would seem flat."""
    box = subproblem.model.box
    model = subproblem.model._replace(box=box._replace(shape=shape_region(box.magnitude, box.extent)))
    return examine_curvature(problem, subproblem._replace(model=model), site, test)
