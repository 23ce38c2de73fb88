"""Standard errors at the end of a run, for the option `errors`. `covariance` has the formulas."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from ..algorithm.termination.outcome import Point
from ..batch import indices, take
from ..planning.planner import Planner
from ..problem.evaluator import Evaluator
from ..problem.modes import enable_passes
from ..problem.squares.residuals import Misfit, read_residuals
from ..status import Status
from ..text.messages import Cause
from .covariance import Solution, estimate_from_curvature, estimate_from_residuals

MAX_CHUNK_ENTRIES = 2**22  # in the matrices of the members that are taken at once


class Ending(NamedTuple):
    """Where and how each member has ended."""

    point: Point
    status: Tensor
    cause: Tensor
    units: Tensor


def estimate_covariance(planner: Planner, ending: Ending, members: Tensor) -> Tensor | None:
    """Estimate the covariance if it is asked for, as (members, n, n). It is NaN without a solution."""
    if (kind := planner.options.errors) is None:
        return None
    problem, point, status = planner.problem, ending.point, ending.status
    size, n = point.x.shape
    covariance, is_level = point.x.new_full((size, n, n), math.nan), ending.cause == Cause.LEVEL_FIT
    is_wanted = (status == Status.OPTIMAL) | ((status == Status.STALLED) & is_level)
    if problem.smoothing.kinks:
        is_wanted &= _warn_of_kinks(kind, is_wanted & problem.smoothing.find_members()[members], ending)
    entries = n * (n + problem.rows.count + problem.functions.squares.residuals)
    chunk = max(1, min(planner.placement.chunk, MAX_CHUNK_ENTRIES // entries))
    with _open_functions(planner) as evaluator:
        for places in indices(is_wanted).split(chunk if evaluator.takes_chunks else size or 1):
            if len(places):
                covariance[places] = _estimate(planner, evaluator, *take((ending, members), places))
    return covariance


def _warn_of_kinks(kind: str, is_smoothed: Tensor, ending: Ending) -> Tensor:
    """Mark the members whose errors do not hang on a kink. One within a residual only bends the model."""
    is_unsound = is_smoothed & (ending.point.multipliers.rows.any(1) | (kind == "likelihood"))
    if count := int(is_unsound.sum()):
        warnings.warn(
            f"the standard errors of {count:,} solution(s) are NaN: each lies at a kink, as of abs or max, "
            "where derivatives do not tell its spread; estimate that by refitting resampled data",
            stacklevel=2,
        )
    return ~is_unsound


@contextmanager
def _open_functions(planner: Planner) -> Iterator[Evaluator]:
    """Give an evaluator with dense matrices, of the functions as the user wrote them."""
    problem = planner.problem
    with problem.count_time(), problem.smoothing.suspend():
        if not problem.smoothing.kinks:
            yield planner.dense_evaluator
            return
        problem.autograd.forget()
        try:
            yield problem.autograd
        finally:
            problem.autograd.forget()


def _estimate(planner: Planner, evaluator: Evaluator, ending: Ending, members: Tensor) -> Tensor:
    problem, (x, *_, multipliers) = planner.problem, ending.point
    is_fit = planner.options.errors == "least_squares"
    weights = None if is_fit else torch.nn.functional.pad(multipliers.rows, (1, 0), value=1.0)
    values, derivatives = evaluator.derivatives(x, members, weights)
    lower, upper = problem.bounds.select(members)
    solution = Solution(
        x,
        ending.units,
        derivatives.gradient,
        derivatives.jacobian.to_dense(),
        multipliers,
        values.low == values.high,
        (lower == upper).expand_as(x),
        ending.status != Status.OPTIMAL,
    )
    if not is_fit and derivatives.hessian is not None:
        return estimate_from_curvature(solution, derivatives.hessian.to_dense(), planner.settings.tolerances)
    if is_fit and (misfit := _take_misfit(planner, evaluator, x, members)) is not None:
        return estimate_from_residuals(solution, misfit, planner.settings.tolerances)
    lack = "is no longer a sum of squares" if is_fit else "has no second derivatives"
    raise ValueError(
        f"errors={planner.options.errors!r} fails, since at the solution the loss {lack}; drop `errors`"
    )


def _take_misfit(planner: Planner, evaluator: Evaluator, x: Tensor, members: Tensor) -> Misfit | None:
    """Take the residuals' Jacobian: by a pass for each residual, if backward passes have no derivatives."""
    autograd, differentiator = planner.problem.autograd, planner.problem.functions.differentiator
    if not differentiator.custom and (misfit := evaluator.misfit(x, members, True)) is not None:
        return misfit
    if (residuals := read_residuals(tape := autograd.evaluate(x, members).tape)) is None:
        return None
    with enable_passes():
        jacobian = differentiator.take_rows(tape, residuals)
    return autograd.select(Misfit(residuals.detach().double(), jacobian), x, members)
