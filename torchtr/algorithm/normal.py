"""The normal subproblem (2.6)-(2.7), rewritten as a QP as in the paper's section 5."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..problem.base import excess
from ..qp import Guess, LowRank, Program, Solution, Solver

# The QPs need curvature in the elastic variables. This much changes their price μ by a millionth.
ELASTIC_CURVATURE = 1e-6


def normal_step(solver: Solver, program: Program, penalty: Tensor, guess: Guess, l1: bool) -> Solution:
    """Minimise ½dᵀBd + μ‖violation of the program's rows‖ within its bounds. Its gradient is ignored.

    Elastic variables t bear the violation: one in all for the L∞ norm, one a row for L1.
    Each row appears twice, as low ≤ Ad + t and as Ad − t ≤ high.
    """
    size, m, n = program.rows.shape
    violated = excess(program.row_lower, program.row_upper)
    start = violated if l1 else violated.amax(1, keepdim=True)
    count = start.shape[1]
    # No t can usefully exceed the present violation.
    total = start.sum(1, keepdim=True)
    curvature = (ELASTIC_CURVATURE * penalty.unsqueeze(1) / total.clamp_min(1e-100)).expand(-1, count)
    price = penalty.unsqueeze(1) - curvature * start
    elastic = (
        torch.eye(m, dtype=start.dtype, device=start.device).expand(size, m, m)
        if l1
        else start.new_ones(size, m, 1)
    )
    unlimited = torch.full_like(program.row_lower, math.inf)
    solution = solver.solve(
        Program(
            hessian=_extended(program.hessian, curvature),
            gradient=pad(price, (n, 0)),
            rows=torch.cat(
                [torch.cat([program.rows, elastic], 2), torch.cat([program.rows, -elastic], 2)], 1
            ),
            row_lower=torch.cat([program.row_lower, -unlimited], 1),
            row_upper=torch.cat([unlimited, program.row_upper], 1),
            lower=pad(program.lower, (0, count)),
            upper=torch.cat([program.upper, (2 * total).expand(-1, count)], 1),
            rounding=program.rounding,
        ),
        Guess(
            torch.cat([guess.multipliers.clamp_max(0.0), guess.multipliers.clamp_min(0.0)], 1),
            torch.cat([guess.bound_multipliers, -(start == 0).double()], 1),
        ),
        feasible=True,
    )
    multipliers = solution.multipliers[:, :m] + solution.multipliers[:, m:]
    return Solution(solution.step[:, :n], multipliers, solution.bound_multipliers[:, :n], solution.outcome)


def _extended(hessian: Tensor | LowRank, diagonal: Tensor) -> Tensor | LowRank:
    """The block matrix of `hessian` and a diagonal."""
    count = diagonal.shape[1]
    if isinstance(hessian, LowRank):
        return LowRank(
            torch.cat([hessian.diagonal, diagonal], 1), pad(hessian.basis, (0, count)), hessian.middle
        )
    extended = pad(hessian, (0, count, 0, count))
    extended.diagonal(dim1=1, dim2=2)[:, -count:] = diagonal
    return extended
