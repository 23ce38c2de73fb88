"""Proofs that a point solves a program, or that nothing can. A NaN anywhere fails them."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, combine, dot, largest
from ..linalg import times
from ..linalg.dense import BLOCK_COLUMNS, combine_sizes
from .program import ACCURACY, Program, Solution

# Terms that cancel excuse less than the others, or large multipliers on opposite rows would excuse all.
CANCELLING_ACCURACY = ACCURACY / 1000


class Terms(NamedTuple):
    """A step and row multipliers, with the products that the KKT conditions are made of."""

    step: Tensor  # d
    multipliers: Tensor  # y
    curvature: Tensor  # Bd
    row_gradient: Tensor  # Aᵀy
    values: Tensor  # Ad
    value_sizes: Tensor  # |A||d|


def compute_terms(program: Program, step: Tensor, multipliers: Tensor) -> Terms:
    """Multiply out the KKT conditions."""
    rows = program.rows
    curvature = times(program.hessian, step)
    products = combine(multipliers, rows), apply(rows, step), _apply_sizes(rows, step)
    return Terms(step, multipliers, curvature, *products)


def lagrangian_gradient(program: Program, terms: Terms) -> Tensor:
    """Compute g + Bd + Aᵀy, which the bound multipliers must cancel."""
    return (program.gradient + terms.curvature).add_(terms.row_gradient)


def _apply_sizes(rows: Tensor, vector: Tensor) -> Tensor:
    """Compute |A||v|."""
    if rows.shape[-1] <= BLOCK_COLUMNS:
        return apply(rows.abs(), vector.abs())
    blocks = zip(rows.split(BLOCK_COLUMNS, -1), vector.abs().split(BLOCK_COLUMNS, -1), strict=True)
    first, *others = (apply(block.abs(), part) for block, part in blocks)
    return sum(others, first)


def row_tolerance(program: Program, terms: Terms, limit: Tensor, accuracy: float = ACCURACY) -> Tensor:
    """Say by how much each row may miss `limit`."""
    return program.rounding[:, None].add(terms.value_sizes + limit.abs(), alpha=accuracy)


def is_optimal(program: Program, terms: Terms, bound_multipliers: Tensor) -> Tensor:
    """Find which members meet their KKT conditions, (batch,)."""
    step, values, low, high = terms.step, terms.values, program.row_lower, program.row_upper
    below, above = row_tolerance(program, terms, low), row_tolerance(program, terms, high)
    # Each multiplier leaves its row, or the step, one place to be: on its limit, or anywhere between the two.
    rows_hold = values >= torch.where(terms.multipliers > 0, high - above, low - below)
    rows_hold &= (values <= torch.where(terms.multipliers < 0, low + below, high + above)) & (low <= high)
    least = torch.where(bound_multipliers > 0, program.upper, program.lower)
    most = torch.where(bound_multipliers < 0, program.lower, program.upper)
    outside = torch.maximum(least - step, step - most).maximum(program.lower - program.upper)
    candidates = rows_hold.all(-1) & (outside.amax(-1) <= 0)

    residual = lagrangian_gradient(program, terms).add_(bound_multipliers).abs_()
    force = largest(program.gradient)
    stationary = residual.amax(-1).sub_(force, alpha=ACCURACY) <= 0
    # The other terms cost passes over the matrices, and seldom decide.
    if (candidates & ~stationary).any():
        sizes = program.hessian.measure_terms(step) + combine_sizes(terms.multipliers, program.rows)
        tolerance = ACCURACY * (force[:, None] + terms.curvature.abs()) + CANCELLING_ACCURACY * sizes
        stationary = (residual - tolerance).amax(-1) <= 0
    return candidates & stationary


def verify(program: Program, solution: Solution) -> Tensor:
    """Find which members of `solution` meet their KKT conditions, whatever their outcome says."""
    terms = compute_terms(program, solution.step, solution.multipliers)
    return is_optimal(program, terms, solution.bound_multipliers)


def proves_infeasible(program: Program, multipliers: Tensor) -> Tensor:
    """Mark the members whose yᵀAd exceeds, all over the box, the most that the row limits allow (Farkas)."""
    limit = torch.where(multipliers > 0, program.row_upper, program.row_lower)
    usable = limit.abs() < torch.inf
    multipliers, limit = multipliers.where(usable, 0.0), limit.nan_to_num(0.0, 0.0, 0.0)
    row_gradient = combine(multipliers, program.rows)
    corner = torch.where(row_gradient > 0, program.lower, program.upper)
    sizes, tolerance = multipliers.abs(), program.rounding[:, None].add(limit.abs(), alpha=ACCURACY)
    gap = dot(row_gradient, corner) - torch.addcmul(multipliers * limit, sizes, tolerance).sum(-1)
    return (gap > 0) & (gap < torch.inf)
