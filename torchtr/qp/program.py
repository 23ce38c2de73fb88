"""The one kind of quadratic program that the back ends solve, and their answer to it."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import Dense, LowRank

SOLVED, INFEASIBLE, FAILED = 0, 1, 2

# An answer counts when each KKT residual is this small beside the terms that it sums.
ACCURACY = 1e-9


class Program(NamedTuple):
    """Minimise gᵀd + ½dᵀBd subject to row_lower ≤ Ad ≤ row_upper and lower ≤ d ≤ upper.

    All is float64. Equal limits make an equality. Rows may be dependent, zero or absent.
    """

    hessian: Dense | LowRank  # B, positive definite
    gradient: Tensor  # g: (batch, n)
    rows: Tensor  # A: (batch, m, n)
    row_lower: Tensor  # (batch, m), may be −∞
    row_upper: Tensor  # (batch, m), may be +∞
    lower: Tensor  # (batch, n), finite
    upper: Tensor  # (batch, n), finite
    rounding: Tensor  # (batch,): the error in the row limits, by which a row may be missed


class ProgramVectors(NamedTuple):
    """A Program without its matrices, for a back end that has prepared those already."""

    gradient: Tensor
    row_lower: Tensor
    row_upper: Tensor
    lower: Tensor
    upper: Tensor
    rounding: Tensor


class Solution(NamedTuple):
    """A point with g + Bd + Aᵀy + z = 0, for the members whose outcome is SOLVED.

    A multiplier is positive at an upper limit, negative at a lower one, and exactly zero elsewhere.
    The step never leaves its bounds. Members that are not solved hold finite values of no meaning.
    """

    step: Tensor  # d: (batch, n)
    multipliers: Tensor  # y: (batch, m)
    bound_multipliers: Tensor  # z: (batch, n)
    outcome: Tensor  # (batch,) int64: SOLVED, INFEASIBLE or FAILED


def leave_unsolved(program: Program) -> Solution:
    origin, none = torch.zeros_like(program.lower), torch.zeros_like(program.row_lower)
    return Solution(origin, none, origin, torch.full_like(program.rounding, FAILED, dtype=torch.int64))


class Guess(NamedTuple):
    """Multipliers of a similar program. Their signs suggest the active set; zeros suggest nothing."""

    multipliers: Tensor
    bound_multipliers: Tensor
