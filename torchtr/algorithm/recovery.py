"""What is tried before a member is given a final status."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..batch import choose, indices, largest
from ..problem.base import Problem
from ..status import Status
from ..qp.definite import across_held, is_definite
from .convex import Convex
from .knobs import K
from .model import Model, nudged, scatter
from .settings import Settings
from .state import State
from .stopping import is_feasible

NUDGE = K("NUDGE", 1e-2)
NUDGES = 8
RESTARTS = K("RESTARTS", 2)
UNBOUNDED_MULTIPLIER = 1e5


def concluded(
    problem: Problem, state: State, model: Model, convex: Convex, status: Tensor, settings: Settings
) -> State:
    """Give each member with a `status` that status, or else another try."""
    state = state._replace(arrived=torch.zeros_like(state.arrived))
    watch, point = state.watch, state.judged
    has_time = state.iterations < state.limit
    optimal, infeasible, stalled = (
        status == end for end in (Status.OPTIMAL, Status.INFEASIBLE, Status.STALLED)
    )
    reports_here = optimal | infeasible | (status == Status.UNBOUNDED) | (status == Status.FRITZ_JOHN)
    may_leave = has_time & (watch.nudges < NUDGES)

    # A stationary point may be a maximum or a saddle. Step off it: only a minimum draws the run back.
    level = torch.where(infeasible, point.violation, point.loss)
    is_new = ~((level - watch.doubted).abs() <= 1e-4 * level.abs() + 1e-8 * state.loss_scale * optimal)
    leaves, direction = infeasible & is_new & may_leave, scatter(state.x, watch.nudges)
    doubtful = optimal & is_new & may_leave & ~state.curvature.in_use
    if settings.hessian == "exact" and bool(doubtful.any()):
        saddles, downhill = _saddles(problem, state, model, convex, doubtful)
        leaves = leaves.index_fill(0, saddles, True)
        direction = direction.index_copy(0, saddles, downhill + 0.01 * direction[saddles])

    failed = (status != 0) & ~optimal
    if not bool((leaves | failed).any()):
        return state._replace(status=status, best=choose(optimal, point, state.best))

    # A run that has seen a feasible point cannot call the problem infeasible.
    was_feasible = (
        is_feasible(state.best.excess, state, settings, strict=False) & state.best.violation.isfinite()
    )
    strayed = infeasible & was_feasible
    leaves &= ~strayed
    restarts = (stalled | strayed) & has_time & (watch.restarts < RESTARTS)
    restores = (
        stalled
        & has_time
        & ~restarts
        & ~state.restoring
        & ~is_feasible(point.excess, state, settings, strict=False)
    )
    status = status.masked_fill(strayed, Status.STALLED)
    status = status.masked_fill(stalled & watch.faulty, Status.NON_FINITE)
    # Lemma 3.5: feasible, but the multipliers dwarf the gradient that they balance.
    forces = largest(point.multipliers * state.row_scale).maximum(state.penalty)
    fritz_john = (
        stalled
        & (point.violation <= settings.feasible)
        & (forces > UNBOUNDED_MULTIPLIER * largest(model.gradient))
        & (largest(point.multipliers) > 0)
    )
    fritz_john &= largest(point.multipliers) > UNBOUNDED_MULTIPLIER * largest(model.gradient)
    status = status.masked_fill(fritz_john, Status.FRITZ_JOHN)

    goes_on = leaves | restarts | restores
    shift = (NUDGE * direction * model.magnitude).masked_fill(model.lower == model.upper, 0.0)
    x = choose(
        leaves,
        nudged(problem, state.x, state.members, shift),
        choose(strayed & restarts, state.best.x, state.x),
    )
    moved = leaves | (strayed & restarts)
    radius = torch.where(leaves, 10 * NUDGE, torch.where(strayed, NUDGE, 1.0)) * model.extent
    curvature = state.curvature
    again = afresh(state, goes_on)
    state = again._replace(
        status=status.masked_fill(goes_on, Status.RUNNING),
        best=choose(
            ((reports_here & ~strayed) | fritz_john) & ~goes_on
            | ~model.finite & state.best.violation.isinf(),
            point,
            state.best,
        ),
        x=x,
        previous_x=choose(moved, state.x, state.previous_x),
        arrived=moved,
        radius=radius.where(goes_on, state.radius),
        penalty=state.penalty.masked_fill(restarts & stalled & ~state.restoring, math.nan),
        restoring=state.restoring | restores | (leaves & infeasible),
        multipliers=choose(
            leaves & optimal,
            point.multipliers,
            state.multipliers.masked_fill((restarts | restores).unsqueeze(1), 0.0),
        ),
        curvature=curvature._replace(
            in_use=curvature.in_use
            | (restarts & stalled & settings.may_switch & (watch.restarts == K("SWITCH", 0))),
            updates=curvature.updates.masked_fill(restarts, 0),
        ),
        watch=again.watch._replace(
            doubted=level.where(leaves, watch.doubted),
            nudges=watch.nudges + leaves,
            restarts=watch.restarts + restarts,
            penalty_cuts=watch.penalty_cuts.masked_fill(goes_on, 0),
        ),
        iterations=state.iterations + goes_on,
        evaluations=state.evaluations + moved,
    )
    return state


def afresh(state: State, mask: Tensor) -> State:
    """Forget these members' recent progress, which no longer compares with what comes."""
    watch = state.watch
    return state._replace(
        recent=state.recent.masked_fill(mask.view(-1, 1, 1), math.nan),
        watch=watch._replace(
            idle=watch.idle.masked_fill(mask, 0),
            least_error=watch.least_error.masked_fill(mask, math.inf),
            loss=watch.loss.masked_fill(mask, math.inf),
            violation=watch.violation.masked_fill(mask, math.inf),
        ),
    )


def with_restoration(state: State, settings: Settings) -> State:
    """Set the loss aside until the point is feasible: when μ dwarfs it anyway, or the iterations run out.

    This is the limit μ → ∞ of Lemma 3.4. Afterwards μ and the multipliers begin anew.
    """
    late = state.iterations >= state.reserve
    dwarfed = state.penalty > K("DWARF", 1e6) * state.slope_scale
    if not bool((late | dwarfed | state.restoring).any()):
        return state
    excess, was = state.values.excess, state.restoring
    # Close to feasible, a large μ means large multipliers, and the loss still decides where to end.
    dwarfed &= (largest(excess / state.row_scale) > K("FARV", 1e-3)) & (state.slope_scale > 0) & (state.watch.restorations < K("RESTS", 3)) & (not settings.paper)
    violated = ~is_feasible(excess * (1 + was.unsqueeze(1)), state, settings, strict=False)
    restoring = violated & (was | dwarfed | (late & (state.iterations < state.limit)))
    switched, anew = restoring != was, was & ~restoring & ~late
    if not bool(switched.any()):
        return state
    state, curvature = afresh(state, switched), state.curvature
    return state._replace(
        restoring=restoring,
        penalty=state.penalty.masked_fill(anew, math.nan),
        multipliers=state.multipliers.masked_fill(anew.unsqueeze(1), 0.0),
        curvature=curvature._replace(paired=curvature.paired & ~switched, updates=curvature.updates * ~anew),
        watch=state.watch._replace(restorations=state.watch.restorations + anew),
    )


def _saddles(
    problem: Problem, state: State, model: Model, convex: Convex, mask: Tensor
) -> tuple[Tensor, Tensor]:
    """The members in `mask` whose Lagrangian curves down along the active constraints, and which way."""
    hessian, point = model.hessian, state.judged
    assert isinstance(hessian, Tensor)
    stale = mask & (largest(point.multipliers - state.multipliers) > 0.01 * largest(point.multipliers))
    members = indices(stale | (mask & ~convex.unchanged))
    if not len(members):
        return members, state.x[:0]
    if bool(stale.any()):
        weights = torch.cat([torch.ones_like(point.loss).unsqueeze(1), point.multipliers], 1)
        fresh = problem.derivatives(state.x, state.members, weights)[1].hessian
        hessian = hessian if fresh is None else choose(stale, fresh.nan_to_num(0.0, 0.0, 0.0), hessian)
    # Only a limit that pushes back is sure to stay active.
    push = 1e-6 * largest(model.gradient).maximum(state.loss_scale.clamp_max(1.0)).unsqueeze(1)
    rows = ((point.multipliers * state.row_scale).abs() > push) | (model.low == model.high)
    pinned, shape = (point.bound_multipliers.abs() > push) | (model.lower == model.upper), model.shape[members]
    across, _ = across_held(model.jacobian[members] * shape.unsqueeze(1), rows[members], pinned[members])
    matrix = hessian[members] * shape.unsqueeze(1) * shape.unsqueeze(2)
    size = largest(matrix.flatten(1)).view(-1, 1, 1)
    matrix = matrix + 1e7 * size * across
    matrix.diagonal(dim1=1, dim2=2).add_(
        1e-6 * size[:, 0] + (push / model.extent.unsqueeze(1) ** 2)[members] + 1e-300
    )
    saddles = indices(~is_definite(matrix))
    downhill = torch.linalg.eigh(matrix[saddles]).eigenvectors[:, :, 0]
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every machine.
    downhill = downhill / downhill.gather(1, downhill.abs().argmax(1, keepdim=True))
    return members[saddles], downhill * (1 - 2 * (state.watch.nudges[members[saddles]] % 2)).unsqueeze(1)
