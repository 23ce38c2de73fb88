"""The normal subproblem (2.6)-(2.7), rewritten as a QP as in the paper's section 5."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batch import TINY, dot, largest
from ...compiler import fused
from ...linalg import times
from ...problem.values import row_violations
from ...qp import SOLVED, Guess, Program, Solution
from ..notation.model import norm
from ..notation.subproblem import NormalProgress, Subproblem

NORMAL_FRACTION = 0.8  # δ of (2.7), as in section 5
ELASTIC_CURVATURE = 1e-6  # The QPs must be strictly convex. This changes the price μ by only a millionth.
CONSISTENT = 1e-6  # This share of the violation may be left by that curvature alone.


class NormalStep(NamedTuple):
    solution: Solution  # d₁ with its multipliers
    row_change: Tensor  # Jd₁
    violations: Tensor  # of the linearised rows at d₁
    curvature: Tensor  # Bd₁
    progress: NormalProgress


def compute_normal_step(subproblem: Subproblem, low: Tensor, high: Tensor) -> NormalStep:
    """Minimise ψ(d) = ½dᵀBd + μ‖violation of low ≤ Jd ≤ high‖ within the radius δΔ."""
    solution = subproblem.solve(*_build_elastic(subproblem, low, high), feasible=True)
    return _measure_progress(subproblem, low, high, solution)


@fused
def _measure_progress(subproblem: Subproblem, low: Tensor, high: Tensor, elastic: Solution) -> NormalStep:
    model, penalty, radius = subproblem.model, subproblem.penalty, NORMAL_FRACTION * subproblem.radius
    step, sides, bounds, outcome = elastic
    m, n = low.shape[1], model.x.shape[1]
    solution = Solution(step[:, :n], sides[:, :m] + sides[:, m:], bounds[:, :n], outcome)
    change, curvature = model.jacobian.times(solution.step), times(subproblem.hessian, solution.step)
    violations = row_violations(low - change, high - change)
    remaining = norm(violations, model.norm)
    subgradient = model.jacobian.transposed_times(solution.multipliers) + subproblem.bound_multipliers(
        solution
    )
    progress = NormalProgress(
        consistent=remaining <= CONSISTENT * model.violation + subproblem.build_program(radius).rounding,
        reduction=penalty * (model.violation - remaining) - 0.5 * dot(solution.step, curvature),
        length=largest(solution.step / model.box.shape) / radius,
        slope=(largest(subgradient * model.box.magnitude) / penalty).where(
            solution.outcome == SOLVED, math.inf
        ),
    )
    return NormalStep(solution, change, violations, curvature, progress)


@fused
def _build_elastic(subproblem: Subproblem, low: Tensor, high: Tensor) -> tuple[Program, Guess]:
    """Write the normal subproblem as a QP.

    Elastic variables t bear the violation: one in all for the L∞ norm, and one a row for L1. Each row appears
    twice, as low ≤ Jd + t and as Jd − t ≤ high.
    """
    program = subproblem.build_program(NORMAL_FRACTION * subproblem.radius)
    n, rows, l1 = program.rows.shape[2], program.rows, subproblem.model.l1
    penalty, (multipliers, bound_multipliers) = subproblem.penalty.unsqueeze(1), subproblem.guess
    violations = row_violations(low, high)
    start = violations if l1 else violations.amax(1, keepdim=True)
    count, total = start.shape[1], start.sum(1, keepdim=True)
    curvature = (ELASTIC_CURVATURE * penalty / total.clamp_min(TINY)).expand(-1, count)
    elastic = torch.ones_like(low).diag_embed() if l1 else torch.ones_like(low).unsqueeze(2)
    unlimited = torch.full_like(low, math.inf)
    extended = Program(
        hessian=program.hessian.extend(curvature),
        gradient=pad(penalty - curvature * start, (n, 0)),
        rows=torch.cat([torch.cat([rows, elastic], 2), torch.cat([rows, -elastic], 2)], 1),
        row_lower=torch.cat([low, -unlimited], 1),
        row_upper=torch.cat([unlimited, high], 1),
        lower=pad(program.lower, (0, count)),
        # No t can usefully exceed the present violation.
        upper=torch.cat([program.upper, (2 * total).expand(-1, count)], 1),
        rounding=program.rounding,
    )
    sides = torch.cat([multipliers.clamp_max(0.0), multipliers.clamp_min(0.0)], 1)
    return extended, Guess(sides, torch.cat([bound_multipliers, -(start == 0).double()], 1))
