"""B, the Hessian of the Lagrangian: exact, by Powell's damped BFGS, or by its limited-memory form."""

from __future__ import annotations

import torch
from torch import Tensor

from ..batch import combine, dot, largest
from ..problem.base import Problem
from ..problem.derivatives import Derivatives
from ..qp import LowRank, times
from .settings import DENSE_VARIABLES, PAIRS, Settings
from .state import Curvature, State

# Newton's method takes tens of iterations. In a far longer run "auto" gives BFGS a turn, between these.
TURN = (300, 700)


def curvature_at(
    problem: Problem, state: State, derivatives: Derivatives, shape: Tensor, settings: Settings
) -> tuple[Curvature, Tensor | LowRank]:
    """The updated memory, and B at the present point."""
    curvature, exact = state.curvature, derivatives.hessian
    if settings.hessian == "exact":
        if exact is None and not settings.may_switch_hessian:
            raise ValueError(
                "hessian='exact' needs second derivatives, which this problem lacks; return the loss with "
                "its graph and use operations that can be differentiated twice, or use hessian='bfgs'"
            ) from problem.differentiator.second_order_error
        if exact is None:
            curvature = curvature._replace(in_use=torch.ones_like(curvature.in_use))
        else:
            broken = ~(exact.sum((1, 2)).abs() < torch.inf)
            if settings.may_switch_hessian and bool((state.iterations >= TURN[0]).any()):
                age = state.iterations - state.began
                curvature = curvature._replace(
                    in_use=(curvature.in_use | (age == TURN[0])) & (age != TURN[1])
                )
            if not bool((broken | curvature.in_use).any()):
                return curvature, exact
            exact = exact.nan_to_num(0.0, 0.0, 0.0)
            if not settings.may_switch_hessian:
                return curvature, exact
            curvature = curvature._replace(in_use=curvature.in_use | broken)

    step = state.x - state.previous_x
    change = (
        derivatives.gradient + combine(state.multipliers, derivatives.jacobian) - curvature.previous_gradient
    )
    learns = curvature.paired & curvature.in_use & (dot(step, step) > 0) & (dot(change, change) < torch.inf)
    first = torch.ones_like(shape) if settings.paper else _first_diagonal(state, derivatives.gradient, shape)
    update = _limited_memory if settings.hessian == "lbfgs" else _dense
    memory, learned, hessian = update(curvature, first, step, change, learns, settings)
    if exact is not None and isinstance(hessian, Tensor):
        hessian = hessian.where(curvature.in_use.view(-1, 1, 1), exact)
    updates = curvature.updates + learned
    return curvature._replace(memory=memory, updates=updates, paired=torch.zeros_like(learns)), hessian


def _first_diagonal(state: State, gradient: Tensor, shape: Tensor) -> Tensor:
    """A B₀ that keeps the first, blind step to a quarter of the radius. The paper takes B₀ = I."""
    steepest = 4 * largest(gradient * shape)
    return (steepest.where(steepest > 0, 1e-3 * state.penalty) / state.radius).unsqueeze(1) / shape.square()


def _damped(step: Tensor, change: Tensor, expected: Tensor) -> Tensor:
    """Powell's mix of y and Bs, whose curvature along s is at least a fifth of B's."""
    seen, modelled = dot(step, change), dot(step, expected)
    share = torch.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1.0).unsqueeze(1)
    return share * change + (1 - share) * expected


def _dense(
    curvature: Curvature, first: Tensor, step: Tensor, change: Tensor, learns: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Tensor]:
    matrix, new = curvature.memory, curvature.updates == 0
    if not matrix.shape[1] or bool(new.any()):
        if not settings.paper:
            # The first pair tells the size of the curvature, which B₀ could only guess.
            size = dot(step, change) / dot(step, first * step)
            first = first * size.where(learns & (size > 0), 1.0).unsqueeze(1)
        start = torch.diag_embed(first)
        matrix = start.where(new.view(-1, 1, 1), matrix) if matrix.shape[1] else start
    expected = combine(step, matrix)
    if not settings.paper:
        # An update unlearns too much curvature only along its own step, so all of B shrinks with it.
        size = (dot(step, change) / dot(step, expected)).nan_to_num(1.0)
        size = size.clamp(0.5, 1.0).where(learns & (size >= 0), 1.0)
        matrix, expected = matrix * size.view(-1, 1, 1), expected * size.unsqueeze(1)
    change = _damped(step, change, expected)
    gained, lost = (
        change * dot(step, change).rsqrt().unsqueeze(1),
        expected * dot(step, expected).rsqrt().unsqueeze(1),
    )
    learns = learns & (gained + lost).sum(1).isfinite()
    left = torch.stack([gained, -lost], 2).where(learns.view(-1, 1, 1), 0.0)
    right = torch.stack([gained, lost], 1).where(learns.view(-1, 1, 1), 0.0)
    matrix = torch.baddbmm(matrix, left, right)
    return matrix, learns, matrix


def _limited_memory(
    curvature: Curvature, first: Tensor, step: Tensor, change: Tensor, learns: Tensor, settings: Settings
) -> tuple[Tensor, Tensor, Tensor | LowRank]:
    """The memory holds the steps, oldest first, and then their changes. Unused places are zero."""
    size, n = step.shape
    pairs, new = curvature.memory, curvature.updates == 0
    if not pairs.shape[1]:
        pairs = step.new_zeros(size, 2 * PAIRS, n)
    elif bool(new.any()):
        pairs = pairs.masked_fill(new.view(-1, 1, 1), 0.0)
    first = first.amin(1)
    if bool(learns.any()):
        seen = dot(step, change)
        first = (seen / dot(step, step)).where(new & learns & (seen > 0), first)
        change = _damped(step, change, times(_compact(pairs, first), step))
        length = torch.linalg.vector_norm(step, dim=1, keepdim=True)
        newest = (step / length).unsqueeze(1), (change / length).unsqueeze(1)
        longer = torch.cat([pairs[:, 1:PAIRS], newest[0], pairs[:, PAIRS + 1 :], newest[1]], 1)
        learns = learns & (dot(step, change) > 0)
        pairs = longer if bool(learns.all()) else longer.where(learns.view(-1, 1, 1), pairs)
    hessian = _compact(pairs, first)
    if n > DENSE_VARIABLES:
        return pairs, learns, hessian
    # For few variables the dense back ends are the quicker way to the same step.
    dense = torch.diag_embed(hessian.diagonal) + pairs.mT @ hessian.middle @ pairs
    return pairs, learns, 0.5 * (dense + dense.mT)


def _compact(pairs: Tensor, first: Tensor) -> LowRank:
    """The compact form of Byrd, Nocedal and Schnabel (1994), with `first` as γ until there is a pair."""
    products = pairs[:, :PAIRS] @ pairs.mT
    lengths, crossed = products[:, :, :PAIRS], products[:, :, PAIRS:]
    curvatures = crossed.diagonal(dim1=1, dim2=2)
    newest = curvatures[:, -1]
    gamma = (dot(pairs[:, -1], pairs[:, -1]) / newest).where(newest > 0, first).view(-1, 1, 1)
    unused = torch.diag_embed((curvatures <= 0).to(pairs.dtype))
    earlier = crossed.tril(-1) / gamma
    inner = torch.cat(
        [
            torch.cat([lengths + unused, earlier], 2),
            torch.cat([earlier.mT, unused - torch.diag_embed(curvatures) / gamma], 2),
        ],
        1,
    )
    factors = torch.cat([gamma.sqrt().expand(-1, PAIRS, 1), gamma.rsqrt().expand(-1, PAIRS, 1)], 1)
    middle = -factors * torch.linalg.inv_ex(inner).inverse.nan_to_num(0.0, 0.0, 0.0) * factors.mT
    return LowRank(gamma.view(-1, 1).expand(-1, pairs.shape[2]), pairs, 0.5 * (middle + middle.mT))
