"""Hands the model's matrices to the sparse solver."""

from typing import cast

import torch
from torch import Tensor

from ...batch import TINY, dot
from ...linalg import Hessian, Sparse
from ...qp import FAILED, Guess, Quadratic, Solution
from ..notation.model import Model
from ..notation.subproblem import Subproblem

MAX_COST = 1e6  # times the effect of the lightest variable that has a curvature of its own


def make_no_solution(model: Model) -> Solution:
    zero = torch.zeros_like(model.x)
    return Solution(zero, torch.zeros_like(model.low), zero, torch.full_like(model.members, FAILED))


def get_rows(model: Model) -> Sparse:
    """Get the Jacobian, which the plan has made sparse along with these rules."""
    return cast(Sparse, model.jacobian)


def find_fixed(model: Model) -> Guess:
    """Find the equalities, and the variables that have no room."""
    return Guess(model.low == model.high, model.box.lower == model.box.upper)


def prepare(subproblem: Subproblem, hessian: Hessian, softness: Tensor | None = None) -> Quadratic:
    """Prepare the sparse solver for programs with this B.

    The objective is measured so that neither B nor the rows' `softness` is lost in the regularisation.
    Equilibration mends a measure that is too small, but not one that is too large.
    """
    model, box = subproblem.model, subproblem.model.box
    curvatures = hessian.times_magnitudes(box.shape) * box.shape
    cost = curvatures.amin(1)
    if softness is not None:
        cost = (cost / softness).sqrt()
    else:
        slopes = model.gradient * box.shape / box.extent.unsqueeze(1)
        # A variable that the rows pull on is not light, however little it does to the loss itself.
        pulls = model.jacobian.abs().transposed_times(subproblem.guess.multipliers.abs() * model.row_scale)
        forces = slopes.abs() + pulls * box.shape / box.extent.unsqueeze(1)
        effects = curvatures.maximum(forces).where(model.hessian.get_diagonal() > 0, torch.inf)
        cost = cost.maximum(dot(slopes, slopes).sqrt()).minimum(MAX_COST * effects.amin(1))
    return Quadratic.of(hessian, get_rows(model), box.shape, cost.where(cost > TINY, subproblem.penalty))


def sum_gradient(model: Model) -> Tensor:
    """Measure what the multipliers must balance. Along a chain of rows the gradient's entries add up."""
    return model.gradient.abs().sum(1)
