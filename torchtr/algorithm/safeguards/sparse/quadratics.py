"""Hands one member's matrices to the sparse solver."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ....batch import TINY, join, list_tensors, take
from ....batch.sparse import Sparse
from ....qp import Guess, Hessian, Quadratic
from ....qp.program import times_magnitudes
from ...paper.model import Model
from ...paper.subproblem import Subproblem

MemberRule = TypeVar("MemberRule", bound=Callable[..., Any])


def by_member(rule: MemberRule) -> MemberRule:
    """For a rule that is written for a batch of one."""

    @wraps(rule)
    def call(*arguments: Any) -> Any:
        if (count := len(list_tensors(arguments)[0])) == 1:
            return rule(*arguments)
        return join([rule(*take(arguments, place)) for place in torch.arange(count, device="cpu").split(1)])

    return cast(MemberRule, call)


def make_diagonal(model: Model, diagonal: Tensor) -> Sparse:
    return Sparse(diagonal, model.jacobian.pattern.identity)


def find_fixed(model: Model) -> Guess:
    """The equalities, and the variables that have no room."""
    return Guess(model.low == model.high, model.box.lower == model.box.upper)


def prepare(subproblem: Subproblem, hessian: Hessian, softness: float = 0.0) -> Quadratic:
    """The objective is measured so that neither B nor the rows' `softness` is lost in the regularisation.

    Equilibration mends a measure that is too small, but not one that is too large.
    """
    assert not isinstance(hessian, Tensor)
    model, box = subproblem.model, subproblem.model.box
    cost = float((times_magnitudes(hessian, box.shape) * box.shape).min())
    if softness:
        cost = (cost / softness) ** 0.5
    else:
        cost = max(cost, float(torch.linalg.vector_norm(model.gradient * box.shape) / box.extent))
    cost = cost if cost > TINY else float(subproblem.penalty)
    return subproblem.solver.prepare_sparse(hessian, model.jacobian, box.shape, cost)
