"""Step 1: the trial step (2.2)-(2.14)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...qp import SOLVED, Guess, Solution
from .normal import NormalProgress, NormalStep, compute_normal_step
from .subproblem import Subproblem

NEARLY_ACTIVE = 1e-6  # ε of (2.2), as in section 5


class Step(NamedTuple):
    vector: Tensor  # s
    multipliers: Tensor  # of the tangential QP's rows, for the KKT conditions
    bound_multipliers: Tensor
    active: Guess  # the active set of that QP, with the sides of the trust region
    estimate: Tensor  # the multipliers for the next B
    tau: Tensor  # τ of (2.8)
    fraction: Tensor  # the part of the subproblems' step that `vector` is
    normal: NormalProgress


def compute_step(subproblem: Subproblem) -> Step:
    """s = τd₁ + d₂: a normal step d₁ towards feasibility, and a tangential step d₂ that lowers the loss."""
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
    tangential = subproblem.solver.solve(program, subproblem.guess, feasible=True)
    return combine_steps(subproblem, normal, tangential, tau)


def combine_steps(subproblem: Subproblem, normal: NormalStep, tangential: Solution, tau: Tensor) -> Step:
    """(2.14), with d₂ = 0 where the tangential QP was not solved."""
    vector = tangential.step.where((tangential.outcome == SOLVED).unsqueeze(1), tau * normal.solution.step)
    return make_step(subproblem, tangential, normal.progress)._replace(vector=vector, tau=tau.squeeze(1))


def make_step(subproblem: Subproblem, solution: Solution, normal: NormalProgress) -> Step:
    """The whole of a QP's solution as a step."""
    (vector, multipliers, box_multipliers, _), one = solution, torch.ones_like(subproblem.radius)
    bounds, active = subproblem.bound_multipliers(solution), Guess(multipliers, box_multipliers)
    return Step(vector, multipliers, bounds, active, multipliers, one, one, normal)
