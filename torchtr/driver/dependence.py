"""Whether a problem's rows call for the stabilised rules."""

import torch
from torch import Tensor

from ..algorithm.dense.redundancy import find_dependence
from ..algorithm.hessian.limited_memory import DENSE_VARIABLES
from ..batch import TINY
from ..options import Options
from ..problem.base import Problem
from ..problem.domain import try_derivatives
from ..problem.samples import MAX_BLOCK_ENTRIES, MIN_SAMPLE_ROWS

PIVOTING_ROWS = 500  # With hard rows, limited memory pivots on them, and is slow beyond this.
MIN_VARIABLES = 50  # Below this, exact Hessians serve even a network better.
# The rows are nearly dependent if this share of them lie within this angle of the others' span.
DEPENDENT_SHARE, DEPENDENT_ANGLE = 0.25, 1e-3


def allows_stabilisation(options: Options) -> bool:
    return options.variant == "robust" and options.norm is None and options.hessian in ("auto", "lbfgs")


def needs_stabilisation(problem: Problem, x: Tensor, members: Tensor) -> bool:
    """By the rows at `x`, where these members have just been evaluated."""
    n, m = problem.variables.count, problem.rows.count
    if m < MIN_SAMPLE_ROWS or n < MIN_VARIABLES or not len(x):
        return False
    is_network = problem.has_network_rows
    if n > DENSE_VARIABLES and (is_network or m > PIVOTING_ROWS or m * n > MAX_BLOCK_ENTRIES):
        return True
    if n <= DENSE_VARIABLES and not is_network:
        return False
    if (1 - DEPENDENT_SHARE) * m >= n:
        return True
    rows = try_derivatives(problem, x, members, None)[1].jacobian.to_dense()[:1]
    lengths = torch.linalg.vector_norm(rows, dim=2)
    found = find_dependence(rows / lengths.clamp_min(TINY).unsqueeze(2), DEPENDENT_ANGLE)
    return int((found.is_dependent & (lengths > 0)).sum()) >= DEPENDENT_SHARE * m
