"""Points outside a function's domain. Most of torch gives NaN there, but two parts of it raise."""

import math

import torch
from torch import Tensor

from ..batch import indices, join, put, take
from ..linalg import Dense, ExactHessian, Jacobian, MatrixFree, Operator
from .base import Problem
from .derivatives import Derivatives
from .errors import is_domain_error
from .values import Values


def try_values(problem: Problem, x: Tensor, members: Tensor) -> Values:
    """The values, with NaN for just those members whose point is out of the domain."""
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
    problem: Problem, x: Tensor, members: Tensor, weights: Tensor | None, as_operator: bool = False
) -> tuple[Values, Derivatives]:
    """The same for `Problem.derivatives`, or for `Problem.linearise`."""
    try:
        return problem.linearise(x, members) if as_operator else problem.derivatives(x, members, weights)
    except Exception as error:
        if not is_domain_error(error) or bool((values := try_values(problem, x, members)).finite().all()):
            raise
    (size, n), inside = x.shape, indices(values.finite())
    part = problem.derivatives(*take((x, members, weights), inside))[1] if len(inside) else None
    jacobian: Jacobian
    hessian: ExactHessian | None
    if as_operator and problem.gives_operators:  # Its dense zeros might not fit into memory.
        jacobian, hessian = MatrixFree(Operator.zeros(values.low[0], n), n), None
    elif problem.sparsity is None:
        jacobian = Dense(x.new_zeros(*values.low.shape, n))
        hessian = None if weights is None else Dense(x.new_zeros(size, n, n))
    else:
        jacobian, hessian = problem.sparsity.make_zeros(size, weights is not None)
    found = Derivatives(torch.zeros_like(x), jacobian, hessian, None)
    if part is not None:
        unused = None if part.unused is None else part.unused[:1].expand_as(x)
        found = put(
            found._replace(hessian=None if part.hessian is None else hessian, unused=unused), inside, part
        )
    return values, found
