"""All that a member carries from one iteration to the next. Every tensor has the members first.

States are never changed in place, so an exception in an iteration leaves the last one whole.
Derivatives are not kept: they are taken anew at each point, so that nothing can be stale.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.base import Values
from ..qp import Guess

HISTORY = 4  # points that the lenient ratio looks back on


class Point(NamedTuple):
    """A point with its residuals, in the user's units."""

    x: Tensor
    loss: Tensor
    excess: Tensor  # (members, m)
    violation: Tensor
    stationarity: Tensor
    multipliers: Tensor  # (members, m)
    bound_multipliers: Tensor  # (members, n)


class Curvature(NamedTuple):
    """The quasi-Newton B."""

    in_use: Tensor  # False where the Hessian is exact
    memory: Tensor  # BFGS: (members, n, n). L-BFGS: the pairs (members, 2·PAIRS, n). Else (members, 0, n).
    updates: Tensor  # since B was last reset
    paired: Tensor  # whether the step from `previous_x` is still to be learned from
    previous_gradient: Tensor  # of the Lagrangian at `previous_x`, with the present multipliers


class Watch(NamedTuple):
    """What the stopping and recovery rules remember."""

    idle: Tensor  # iterations since the last progress
    least_error: Tensor
    loss: Tensor  # at the last progress
    violation: Tensor
    doubted: Tensor  # the loss or the violation at the last stationary point that was left to test it
    nudges: Tensor
    restarts: Tensor
    restorations: Tensor
    penalty_cuts: Tensor
    faulty: Tensor  # whether the last trial point was not finite


class State(NamedTuple):
    members: Tensor  # their places in the whole batch
    status: Tensor
    x: Tensor
    previous_x: Tensor
    origin: Tensor  # where the run on the present problem began
    values: Values  # at x
    multipliers: Tensor  # for the Lagrangian (2.5) and for guessing the active set; in the user's units
    bound_multipliers: Tensor
    radius: Tensor  # Δ; NaN until the first derivatives set it, like the next five
    penalty: Tensor  # μ
    row_scale: Tensor  # (members, m): the algorithm divides each row by this
    loss_scale: Tensor  # the largest loss so far, or its first change over a relative step of 1
    slope_scale: Tensor  # the largest entry of any gradient so far
    first_slopes: Tensor  # (members, n): |g| at the start, for the variables that were not zero
    l1: Tensor  # whether the run has changed over to the L1 norm
    restoring: Tensor  # whether the loss is set aside until the point is feasible
    recent: Tensor  # (members, 2, HISTORY): the losses and violations of the last few points
    curvature: Curvature
    watch: Watch
    judged: Point  # the last point whose derivatives were taken
    best: Point  # what a finished member reports
    arrived: Tensor  # whether no derivatives have been taken at x yet
    iterations: Tensor
    began: Tensor  # the iteration at which it stood at `origin`
    limit: Tensor  # the iteration at which to give up
    reserve: Tensor  # the iteration from which only feasibility counts
    evaluations: Tensor
    gradient_evaluations: Tensor

    @property
    def guess(self) -> Guess:
        """The constraints that are expected to be active."""
        return Guess(self.multipliers, self.bound_multipliers)


def first_state(x: Tensor, members: Tensor, values: Values, hessian: str, max_iter: int) -> State:
    """A state that has learned nothing yet."""
    size, n = x.shape
    unset = x.new_full((size,), math.nan)
    infinite = x.new_full((size,), math.inf)
    zero = torch.zeros_like(members)
    no = torch.zeros_like(members, dtype=torch.bool)
    multipliers, bound_multipliers = torch.zeros_like(values.low), torch.zeros_like(x)
    point = Point(
        x, values.loss, values.excess, values.excess.amax(1), infinite, multipliers, bound_multipliers
    )
    limit, reserve = budget(zero, max_iter)
    return State(
        members=members,
        status=zero,
        x=x,
        previous_x=x,
        origin=x,
        values=values,
        multipliers=multipliers,
        bound_multipliers=bound_multipliers,
        radius=unset,
        penalty=unset,
        row_scale=torch.full_like(multipliers, math.nan),
        loss_scale=unset,
        slope_scale=unset,
        first_slopes=torch.full_like(x, math.nan),
        l1=no,
        restoring=no,
        recent=x.new_full((size, 2, HISTORY), math.nan),
        curvature=Curvature(
            no if hessian == "exact" else ~no, x.new_zeros(size, 0, n), zero, no, bound_multipliers
        ),
        watch=Watch(zero, infinite, infinite, infinite, infinite, zero, zero, zero, zero, no),
        judged=point,
        best=point._replace(violation=infinite),
        arrived=~no,
        iterations=zero,
        began=zero,
        limit=limit,
        reserve=reserve,
        evaluations=zero + 1,
        gradient_evaluations=zero,
    )


def budget(iterations: Tensor, more: int) -> tuple[Tensor, Tensor]:
    """`limit` and `reserve` for `more` iterations. A long run keeps its last few to become feasible."""
    limit = iterations + more
    return limit, limit - min(more // 20, 20)
