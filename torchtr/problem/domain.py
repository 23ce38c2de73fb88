"""Points outside a function's domain. Most of torch gives NaN there, but two parts of it raise."""

import math

import torch
from torch import Tensor

from ..batch import indices, join, put, take
from .base import Problem
from .calls import is_domain_error
from .derivatives import Derivatives
from .values import Values


def try_values(problem: Problem, x: Tensor, members: Tensor) -> Values:
    """Give the values, with NaN for just those members whose point is out of the domain."""
    try:
        return problem.values(x, members)
    except Exception as error:
        if not is_domain_error(error):
            raise
    if len(x) > 1:
        return join([try_values(problem, *half) for half in zip(x.chunk(2), members.chunk(2), strict=True)])
    unknown = x.new_full((1, max(problem.rows.count, 1)), math.nan)
    return Values(unknown[:, 0], unknown, unknown, unknown)


def try_derivatives(
    problem: Problem, x: Tensor, members: Tensor, weights: Tensor | None
) -> tuple[Values, Derivatives]:
    """Take the derivatives, with zeros for just those members whose point is out of the domain."""
    try:
        return problem.derivatives(x, members, weights)
    except Exception as error:
        if not is_domain_error(error) or bool((values := try_values(problem, x, members)).finite().all()):
            raise
    inside = indices(values.finite())
    part = problem.derivatives(*take((x, members, weights), inside))[1] if len(inside) else None
    jacobian, hessian = problem.evaluator.make_zeros(x, values.low.shape[1], weights is not None)
    found = Derivatives(torch.zeros_like(x), jacobian, hessian, None)
    if part is not None:
        unused = None if part.unused is None else part.unused[:1].expand_as(x)
        found = found._replace(hessian=None if part.hessian is None else hessian, unused=unused)
        found = put(found, inside, part)
    return values, found
