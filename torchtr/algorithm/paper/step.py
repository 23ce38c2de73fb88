"""Step 1: the trial step (2.2)-(2.14)."""

import math

from torch import Tensor

from ...qp import SOLVED, Solution
from ..notation.subproblem import Step, Subproblem, make_step
from .normal import NormalStep, compute_normal_step

NEARLY_ACTIVE = 1e-6  # ε of (2.2), as in section 5


def compute_step(subproblem: Subproblem) -> Step:
    """Compute s = τd₁ + d₂: a normal step d₁ towards feasibility, and a tangential one for the loss."""
    model = subproblem.model
    # (2.2)-(2.4): only the limits that are violated or active enter the normal step.
    low, high, equal = model.low, model.high, model.low == model.high
    at_low, at_high = (low >= -NEARLY_ACTIVE) | equal, (high <= NEARLY_ACTIVE) | equal
    # (2.6)-(2.7)
    normal = compute_normal_step(subproblem, low.where(at_low, -math.inf), high.where(at_high, math.inf))
    # (2.8): τ keeps the other limits satisfied.
    change = normal.row_change
    room = (low / change).where(~at_low, 1.0).where(change < 0, (high / change.abs()).where(~at_high, 1.0))
    tau = room.amin(1, keepdim=True).clamp_max(1.0)
    # (2.9)-(2.13), written in s = τd₁ + d.
    program = subproblem.build_program(subproblem.radius)._replace(
        gradient=model.gradient - tau * normal.curvature,
        row_lower=(tau * change).where(at_low, low),
        row_upper=(tau * change).where(at_high, high),
    )
    tangential = subproblem.solve(program, subproblem.guess, feasible=True)
    return combine_steps(subproblem, normal, tangential, tau)


def combine_steps(subproblem: Subproblem, normal: NormalStep, tangential: Solution, tau: Tensor) -> Step:
    """Join the two steps by (2.14), with d₂ = 0 where the tangential QP was not solved."""
    vector = tangential.step.where((tangential.outcome == SOLVED).unsqueeze(1), tau * normal.solution.step)
    return make_step(subproblem, tangential, normal.progress)._replace(vector=vector, tau=tau.squeeze(1))
