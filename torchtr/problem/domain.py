"""Points outside a function's domain. Most of torch gives NaN there, but some of it raises."""

import math

import torch
from torch import Tensor

from ..batch import each, indices, join, put, take
from .autograd import Place
from .base import Problem
from .calls import is_domain_error
from .derivatives import Derivatives
from .squares.residuals import Misfit
from .values import Values


def try_values(problem: Problem, x: Tensor, members: Tensor) -> Values:
    """Give the values, with NaN for just those members whose point is out of the domain."""
    try:
        return problem.values(x, members)
    except Exception as error:
        if not is_domain_error(error, problem.functions.domain_errors):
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
        if not is_domain_error(error, problem.functions.domain_errors) or bool(
            (values := try_values(problem, x, members)).finite().all()
        ):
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


def try_misfit(problem: Problem, x: Tensor, members: Tensor, with_jacobian: bool) -> Misfit | None:
    """Give the residuals, with zeros for just those members whose point is out of the domain."""
    try:
        return problem.misfit(x, members, with_jacobian)
    except Exception as error:
        if not is_domain_error(error, problem.functions.domain_errors):
            raise
    inside = indices(try_values(problem, x, members).finite())
    if not len(inside) or (part := problem.misfit(x[inside], members[inside], with_jacobian)) is None:
        return None
    return put(each(lambda field: field.new_zeros(len(x), *field.shape[1:]), part), inside, part)


def evaluate_sample(problem: Problem, x: Tensor, members: Tensor, count: int) -> tuple[Place, Values]:
    """Make a run's first call, on up to `count` members that start inside the domain.

    The plan is made from this call, so the others must have no say in it. If no member is inside, the
    first ones are taken as they are, and their error reaches the user.
    """
    sample = Place(x[:count], members[:count])
    if len(x) > 1 and not problem.functions.evaluates_all:
        for part in map(Place, x.split(count), members.split(count)):
            if (found := _find_inside(problem, part)) is not None:
                return found
    return sample, problem.values(*sample)


def _find_inside(problem: Problem, place: Place) -> tuple[Place, Values] | None:
    """Find some members that are inside the domain, and leave them as the latest call."""
    try:
        values = problem.values(*place)
    except Exception as error:
        if not is_domain_error(error, problem.functions.domain_errors):
            raise
        halves = map(Place, place.x.chunk(2), place.members.chunk(2)) if len(place.x) > 1 else ()
        return next(filter(None, (_find_inside(problem, half) for half in halves)), None)
    if len(inside := indices(values.finite())) == len(place.x):
        return place, values
    return _find_inside(problem, take(place, inside)) if len(inside) else None
