"""What is tried before a member is given a final status."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..batch import choose, indices, largest
from ..problem.base import Problem
from ..qp.definite import across_held, is_definite
from ..status import Status
from .convex import Convex
from .model import Model, nudged, scatter
from .optimality import is_feasible
from .settings import Settings
from .state import State
from .stopping import is_lost

NUDGE = 1e-2  # of a variable's magnitude
NUDGES = 8
RESTARTS = 2
RESTORATIONS = 3
# With multipliers this far above the gradient, a feasible stall is a Fritz John point.
LARGE_MULTIPLIER = 1e5
# With μ this far above every gradient so far, the loss no longer counts.
DWARFING = 1e6


def concluded(
    problem: Problem, state: State, model: Model, convex: Convex, status: Tensor, settings: Settings
) -> State:
    """Give each member with a `status` that status, or else another try, which counts as an iteration."""
    state = state._replace(status=status, arrived=torch.zeros_like(state.arrived))
    has_time = state.iterations < state.limit
    state = _stepped_off(problem, state, model, convex, has_time, settings)
    optimal = state.status == Status.OPTIMAL
    if bool((state.status > Status.OPTIMAL).any()):
        state = _finalised(_restarted(state, model, has_time, settings), model, settings)
    return state._replace(
        best=choose(optimal, state.judged, state.best),
        iterations=state.iterations + (state.status != status).logical_and_(state.status == Status.RUNNING),
    )


def _stepped_off(
    problem: Problem, state: State, model: Model, convex: Convex, has_time: Tensor, settings: Settings
) -> State:
    """A stationary point of the loss or of the violation may be a saddle. Only a minimum draws a run back."""
    watch, point = state.watch, state.judged
    optimal, infeasible = state.status == Status.OPTIMAL, state.status == Status.INFEASIBLE
    level = torch.where(infeasible, point.violation, point.loss)
    known = (level - watch.doubted).abs() <= 1e-4 * level.abs() + 1e-8 * state.loss_scale * optimal
    untested = has_time & (watch.nudges < NUDGES) & ~known
    leaves, saddles = infeasible & untested, None
    if settings.hessian == "exact":
        saddles = _saddles(problem, state, model, convex, optimal & untested & ~state.curvature.in_use)
        leaves = leaves if saddles is None else leaves.index_fill(0, saddles[0], True)
    if not bool(leaves.any()):
        return state
    direction = scatter(state.x, watch.nudges)
    if saddles is not None:
        direction = direction.index_copy(0, saddles[0], saddles[1] + 0.01 * direction[saddles[0]])
    shift = (NUDGE * direction * model.magnitude).masked_fill(model.lower == model.upper, 0.0)
    state = _moved(state, leaves, nudged(problem, state.x, state.members, shift))
    return state._replace(
        radius=(10 * NUDGE * model.extent).where(leaves, state.radius),
        restoring=state.restoring | (leaves & infeasible),
        multipliers=choose(leaves & optimal, point.multipliers, state.multipliers),
        watch=state.watch._replace(doubted=level.where(leaves, watch.doubted), nudges=watch.nudges + leaves),
    )


def _restarted(state: State, model: Model, has_time: Tensor, settings: Settings) -> State:
    """What a run has learned can be what holds it back: begin anew, here or elsewhere."""
    status, watch, point = state.status, state.watch, state.judged
    stalled, infeasible = status == Status.STALLED, status == Status.INFEASIBLE
    feasible = is_feasible(point.excess, state, settings, strict=False)
    strayed = infeasible & _was_feasible(state, settings)
    may_restart = has_time & (watch.restarts < RESTARTS)
    # The two norms have different local minima, and the L∞ norm lets all but the worst rows decay.
    other_norm = (
        (infeasible & ~strayed) | (stalled & ~feasible & (watch.restarts > 0)) | (status == Status.FRITZ_JOHN)
    )
    other_norm = (other_norm | is_lost(state, settings)) & has_time & ~state.l1 & settings.may_switch_norm
    restarts = (stalled | strayed) & may_restart & ~other_norm
    restores = stalled & has_time & ~(restarts | other_norm | state.restoring | feasible)
    anew, again = restarts | other_norm, restarts | other_norm | restores
    if not bool(again.any()):
        return state
    x = choose(other_norm, state.origin, choose(strayed & restarts, state.best.x, state.x))
    state, curvature = _moved(state, again, x), state.curvature
    # A run that has strayed from a feasible point takes shorter steps from there, with its larger μ.
    radius = torch.where(strayed, NUDGE * model.extent, math.nan)
    # Exact Hessians that lead to a stall are not helping.
    in_use = curvature.in_use | (restarts & stalled & settings.may_switch_hessian)
    return state._replace(
        radius=radius.where(again, state.radius),
        penalty=state.penalty.masked_fill(anew & ~strayed, math.nan),
        row_scale=state.row_scale.masked_fill(other_norm.unsqueeze(1), math.nan),
        multipliers=state.multipliers.masked_fill(again.unsqueeze(1), 0.0),
        l1=state.l1 | other_norm,
        restoring=(state.restoring & ~other_norm) | restores,
        best=choose(other_norm & infeasible, point, state.best),
        curvature=curvature._replace(
            in_use=in_use.masked_fill(other_norm, settings.hessian != "exact"),
            updates=curvature.updates * ~anew,
        ),
        watch=state.watch._replace(
            restarts=watch.restarts + restarts, penalty_cuts=watch.penalty_cuts * ~again
        ),
    )


def _finalised(state: State, model: Model, settings: Settings) -> State:
    """Name each failure as exactly as can be, and choose the point to report."""
    status, point, best = state.status, state.judged, state.best
    stalled = status == Status.STALLED
    large = largest(point.multipliers * state.row_scale) > LARGE_MULTIPLIER * largest(model.gradient)
    status = status.masked_fill(stalled & large & (point.violation <= settings.feasible), Status.FRITZ_JOHN)
    status = status.masked_fill(stalled & state.watch.faulty, Status.NON_FINITE)
    # A run that has seen a feasible point cannot call the problem infeasible.
    status = status.masked_fill(
        (status == Status.INFEASIBLE) & _was_feasible(state, settings), Status.STALLED
    )
    here = (status == Status.UNBOUNDED) | (status == Status.FRITZ_JOHN)
    here |= (status == Status.INFEASIBLE) & ((point.violation <= best.violation) | ~state.l1)
    here |= (status == Status.NON_FINITE) & best.violation.isinf()
    return state._replace(status=status, best=choose(here, point, best))


def _was_feasible(state: State, settings: Settings) -> Tensor:
    return is_feasible(state.best.excess, state, settings, strict=False) & state.best.violation.isfinite()


def _moved(state: State, mask: Tensor, x: Tensor) -> State:
    """These members run on from `x`."""
    moved = mask & (x != state.x).any(1)
    return afresh(state, mask)._replace(
        status=state.status.masked_fill(mask, Status.RUNNING),
        x=choose(moved, x, state.x),
        previous_x=choose(moved, state.x, state.previous_x),
        arrived=state.arrived | moved,
        evaluations=state.evaluations + moved,
    )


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
    dwarfed = state.penalty > DWARFING * state.slope_scale
    if not bool((late | dwarfed | state.restoring).any()):
        return state
    excess, was = state.values.excess, state.restoring
    # Close to feasible, a large μ means large multipliers, and the loss still decides where to end.
    dwarfed &= (
        ((largest(excess / state.row_scale) > 1e-3) | (state.penalty > DWARFING**2 * state.slope_scale))
        & (state.slope_scale > 0)
        & (state.watch.restorations < RESTORATIONS)
        & (not settings.paper)
    )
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
) -> tuple[Tensor, Tensor] | None:
    """The members in `mask` whose Lagrangian curves down along the active constraints, and which way."""
    hessian, point = model.hessian, state.judged
    assert isinstance(hessian, Tensor)
    stale = mask & (largest(point.multipliers - state.multipliers) > 0.01 * largest(point.multipliers))
    members = indices(stale | (mask & ~convex.unchanged))
    if not len(members):
        return None
    if bool(stale.any()):
        weights = torch.cat([torch.ones_like(point.loss).unsqueeze(1), point.multipliers], 1)
        fresh = problem.derivatives(state.x, state.members, weights)[1].hessian
        hessian = hessian if fresh is None else choose(stale, fresh.nan_to_num(0.0, 0.0, 0.0), hessian)
    # Only a limit that pushes back is sure to stay active.
    push = 1e-6 * largest(model.gradient).maximum(state.loss_scale.clamp_max(1.0)).unsqueeze(1)
    rows = ((point.multipliers * state.row_scale).abs() > push) | (model.low == model.high)
    pinned, shape = (
        (point.bound_multipliers.abs() > push) | (model.lower == model.upper),
        model.shape[members],
    )
    across, _ = across_held(model.jacobian[members] * shape.unsqueeze(1), rows[members], pinned[members])
    matrix = hessian[members] * shape.unsqueeze(1) * shape.unsqueeze(2)
    size = largest(matrix.flatten(1)).view(-1, 1, 1)
    matrix = matrix + 1e7 * size * across
    matrix.diagonal(dim1=1, dim2=2).add_(
        1e-6 * size[:, 0] + (push / model.extent.unsqueeze(1) ** 2)[members] + 1e-300
    )
    saddles = indices(~is_definite(matrix))
    if not len(saddles):
        return None
    downhill = torch.linalg.eigh(matrix[saddles]).eigenvectors[:, :, 0]
    # An eigenvector's sign is arbitrary. Fixing it makes the answer the same on every machine.
    downhill = downhill / downhill.gather(1, downhill.abs().argmax(1, keepdim=True))
    return members[saddles], downhill * (1 - 2 * (state.watch.nudges[members[saddles]] % 2)).unsqueeze(1)
