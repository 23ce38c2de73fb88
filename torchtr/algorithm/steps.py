"""Step 1: the trial step (2.6)-(2.14), in a trust region that is a box as in the paper's section 5."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, combine, dot, indices, largest, put, take
from ..problem.base import excess
from ..qp import SOLVED, Guess, LowRank, Program, Solution, Solver, times
from .convex import Convex, convex_for_normal_step
from .model import Model, norm
from .normal import normal_step
from .settings import Settings

NORMAL_SHARE = 0.8  # δ of (2.7)
ACTIVE = 1e-6  # ε of (2.2)
WIDE = 10.0  # see `shortened`


class Step(NamedTuple):
    """Multipliers are those of the scaled rows."""

    step: Tensor  # s
    multipliers: Tensor  # of the tangential QP: the estimate for the KKT conditions
    bound_multipliers: Tensor  # of the bounds alone, without those of the trust region
    active: Guess  # what was active in the last QP, sides of the trust region too
    estimate: Tensor  # the multipliers for the next B
    consistent: Tensor  # whether the step meets the linearised constraints
    tau: Tensor  # τ of (2.8)
    share: Tensor  # of the subproblem's step that `step` is
    normal_gain: Tensor  # ψ(0) − ψ(d₁) of (2.18)
    normal_length: Tensor  # ‖d₁‖ as a share of δΔ
    slope: Tensor  # how steeply the violation can fall, by the normal step's multipliers


def trial_step(
    solver: Solver,
    model: Model,
    stiff: Convex,
    radius: Tensor,
    penalty: Tensor,
    guess: Guess,
    settings: Settings,
) -> Step:
    """s = τd₁ + d₂.

    Where the linearised constraints can be met inside the region, the two parts add up to the
    solution of one QP. Only the other members, and the paper's variant, take them one by one.
    """
    if settings.paper:
        return _two_parts(solver, model, stiff.hessian, radius, penalty, guess, settings)
    program = _program(model, stiff.hessian, radius)
    solution = solver.solve(program, guess, feasible=False)
    multipliers = solution.multipliers
    if stiff.stiffness is not None:
        # The added curvature has carried ρ·aᵀs of each multiplier.
        whole = multipliers + stiff.stiffness * apply(model.jacobian, solution.step)
        multipliers = whole.where((whole * multipliers > 0) | (model.low == model.high), 0.0)
    consistent, one = solution.outcome == SOLVED, torch.ones_like(radius)
    gain, bounds = penalty * model.violation, _of_bounds(solution, model)
    step = Step(
        solution.step,
        multipliers,
        bounds,
        Guess(*solution[1:3]),
        multipliers,
        consistent,
        one,
        one,
        gain,
        one,
        one,
    )
    rest = indices(~consistent)
    if len(rest):
        if len(rest) < len(consistent):
            model, stiff, radius, penalty, guess = take((model, stiff, radius, penalty, guess), rest)
        hessian = stiff.hessian
        if stiff.stiffness is not None:
            hessian = convex_for_normal_step(solver, model, radius, penalty, guess, settings.l1)
        step = put(step, rest, _two_parts(solver, model, hessian, radius, penalty, guess, settings))
    return step


def shortened(step: Step, model: Model, radius: Tensor) -> Step:
    """The share of the subproblem's step that is taken.

    A limited-memory QP is solved in a wider box and then cut to the radius: in many variables a box
    that binds would clip a few entries and leave the step as long as before.
    """
    share = model.pace
    if isinstance(model.hessian, LowRank):
        share = (radius / largest(step.step / model.shape)).clamp_max(1.0) * (1.0 if share is None else share)
    return step if share is None else step._replace(step=step.step * share.unsqueeze(1), share=share)


def _program(model: Model, hessian: Tensor | LowRank, radius: Tensor) -> Program:
    """The model within the bounds and the trust region."""
    if isinstance(hessian, LowRank):
        radius = WIDE * radius.maximum(model.extent)
    reach = radius.unsqueeze(1) * model.shape
    lower, upper = torch.maximum(model.lower, -reach), torch.minimum(model.upper, reach)
    rounding = (1e-14 * model.extent).clamp_max_(1e-9)  # Any more would outlast the test of feasibility.
    return Program(hessian, model.gradient, model.jacobian, model.low, model.high, lower, upper, rounding)


def _of_bounds(solution: Solution, model: Model) -> Tensor:
    """The multipliers of the box where its side is a bound, not the trust region's."""
    return solution.bound_multipliers * ((solution.step == model.upper) | (solution.step == model.lower))


def _two_parts(
    solver: Solver,
    model: Model,
    hessian: Tensor | LowRank,
    radius: Tensor,
    penalty: Tensor,
    guess: Guess,
    settings: Settings,
) -> Step:
    inner, outer = (
        _program(model, hessian, NORMAL_SHARE * radius),
        _program(model, hessian, radius),
    )
    if settings.paper:
        # (2.2)-(2.4): only the sides that are violated or active enter the normal step.
        at_low, at_high = model.low >= -ACTIVE, model.high <= ACTIVE
        at_low, at_high = at_low | (model.low == model.high), at_high | (model.low == model.high)
        inner = inner._replace(
            row_lower=model.low.where(at_low, -math.inf), row_upper=model.high.where(at_high, math.inf)
        )
    normal = normal_step(solver, inner, penalty, guess, settings.l1)  # (2.6)-(2.7)
    change = apply(model.jacobian, normal.step)
    left = excess(inner.row_lower - change, inner.row_upper - change)
    curved = times(hessian, normal.step)
    gain = penalty * (model.violation - norm(left, settings)) - 0.5 * dot(normal.step, curved)

    if settings.paper:
        room = torch.where(
            change < 0,
            (model.low / change).where(~at_low, 1.0),
            (model.high / change.abs()).where(~at_high, 1.0),
        )
        tau = room.amin(1, keepdim=True).clamp_max(1.0)  # (2.8)
        idle = torch.zeros_like(model.finite)
        # (2.9)-(2.13), written in s = τd₁ + d.
        outer = outer._replace(
            gradient=model.gradient - tau * curved,
            row_lower=(tau * change).where(at_low, model.low),
            row_upper=(tau * change).where(at_high, model.high),
        )
    else:
        # All rows were in the normal step, so τ = 1. The tangential step keeps the cross term d₁ᵀBd,
        # and may leave any violation that is no larger than the normal step's.
        tau = torch.ones_like(left[:, :1])
        slack = left if settings.l1 else left.amax(1, keepdim=True)
        slack = slack + 1e-9 * (model.violation.unsqueeze(1) - slack).clamp_min(0.0) * (slack > 0)
        # With no loss to lower, d₁ is the whole step, and its rows would only make a degenerate QP.
        idle = largest(model.gradient) == 0
        slack = slack.masked_fill(idle.unsqueeze(1), math.inf)
        outer = outer._replace(row_lower=model.low - slack, row_upper=model.high + slack)
        guess = Guess(normal.multipliers, normal.bound_multipliers)
    tangential = solver.solve(outer, guess, feasible=settings.paper)
    step = tangential.step.where(
        ((tangential.outcome == SOLVED) & ~idle).unsqueeze(1), tau * normal.step
    )  # (2.14)

    consistent = norm(left, settings) <= 1e-6 * model.violation + outer.rounding
    slope = largest(
        (combine(normal.multipliers, model.jacobian) + _of_bounds(normal, model)) * model.magnitude
    )
    return Step(
        step=step,
        multipliers=tangential.multipliers,
        bound_multipliers=_of_bounds(tangential, model),
        active=Guess(*tangential[1:3]),
        estimate=tangential.multipliers.where((consistent | settings.paper).unsqueeze(1), normal.multipliers),
        consistent=consistent,
        tau=tau.squeeze(1),
        share=torch.ones_like(gain),
        normal_gain=gain,
        normal_length=largest(normal.step / model.shape) / (NORMAL_SHARE * radius),
        slope=(slope / penalty).where(normal.outcome == SOLVED, math.inf),
    )
