"""Hands one member's matrices to the sparse solver, and reads the scales off their pattern."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ...batch import TINY, join, list_tensors, take
from ...linalg import Hessian, Jacobian, LowRank, Sparse
from ...qp import Guess, Quadratic
from ..notation.model import Model
from ..notation.subproblem import Subproblem

ORDINARY_SHARING = 10  # A variable of a stencil or a time step has up to so many rows.

MAX_COST = 1e6  # times the effect of the lightest variable that has a curvature of its own

MemberRule = TypeVar("MemberRule", bound=Callable[..., Any])


def by_member(rule: MemberRule) -> MemberRule:
    """Apply a rule that is written for a batch of one to each member in turn."""

    @wraps(rule)
    def call(*arguments: Any) -> Any:
        if (count := len(list_tensors(arguments)[0])) == 1:
            return rule(*arguments)
        return join([rule(*take(arguments, place)) for place in torch.arange(count, device="cpu").split(1)])

    return cast(MemberRule, call)


def get_rows(model: Model) -> Sparse:
    """Get the Jacobian, which the plan has made sparse along with these rules."""
    return cast(Sparse, model.jacobian)


def find_fixed(model: Model) -> Guess:
    """Find the equalities, and the variables that have no room."""
    return Guess(model.low == model.high, model.box.lower == model.box.upper)


def prepare(subproblem: Subproblem, hessian: Hessian, softness: float = 0.0) -> Quadratic:
    """Prepare the sparse solver for programs with this B.

    The objective is measured so that neither B nor the rows' `softness` is lost in the regularisation.
    Equilibration mends a measure that is too small, but not one that is too large.
    """
    model, box = subproblem.model, subproblem.model.box
    curvatures = hessian.times_magnitudes(box.shape) * box.shape
    cost = float(curvatures.min())
    if softness:
        cost = (cost / softness) ** 0.5
    else:
        cost = max(cost, float(torch.linalg.vector_norm(model.gradient * box.shape) / box.extent))
        effects = curvatures.maximum((model.gradient * box.shape).abs() / box.extent)
        cost = min(cost, MAX_COST * float(effects.where(model.hessian.get_diagonal() > 0, torch.inf).min()))
    cost = cost if cost > TINY else float(subproblem.penalty)
    return subproblem.solver.prepare_sparse(
        cast("Sparse | LowRank", hessian), get_rows(model), box.shape, cost
    )


def weigh_shared_rows(lengths: Tensor, jacobian: Jacobian) -> Tensor:
    """Shorten the lengths by which rows are scaled, where many rows share their variables.

    A row on variables that many others share must weigh as much as they do together in a Euclidean norm.
    Otherwise a regression would meet its samples' rows by shrinking coefficients that must have norm 1.
    """
    return (
        lengths
        / (cast(Sparse, jacobian).pattern.least_sharing.double() / ORDINARY_SHARING).clamp_min(1.0).sqrt()
    )


def sum_gradient(model: Model) -> Tensor:
    """Measure what the multipliers must balance. Along a chain of rows the gradient's entries add up."""
    return model.gradient.abs().sum(1)
