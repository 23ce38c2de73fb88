"""Steps on a different closure each time, as with minibatches. The paper has no such case.

Solving each minibatch's problem would hop from one batch's solution to the next. So the step is taken
on the present closure plus a fixed linear offset, which moves its values and first derivatives to a
running average over the earlier closures. The average is carried from point to point by differences
within one closure (Cutkosky and Orabona's STORM, 2019), so no ratio or curvature pair sees two batches.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, choose, combine, dot, largest, take
from ..problem.base import Output, Problem, Values, excess
from ..problem.derivatives import Derivatives
from .model import lagrangian_weights
from .settings import Settings
from .state import State

# Successive changes that point the same way are a drift to follow, not noise to average.
DRIFTING = 0.8


class Linear(NamedTuple):
    """The loss and the rows to first order at `x`; or the difference of two such."""

    x: Tensor
    loss: Tensor
    low: Tensor
    high: Tensor
    gradient: Tensor
    jacobian: Tensor


class Stream(NamedTuple):
    """What is kept while the closure changes at every step."""

    age: Tensor  # how many closures before the present one are in the average
    average: Linear
    offset: Linear  # the average less the present closure
    hessian: Tensor  # the average of the exact Hessians; (members, 0, n) without them
    surprise: Tensor  # the direction in which the present closure differed from the average
    agreement: Tensor  # (members, 2): fading sums of the cosines between successive surprises, and of 1


def shifted(values: Values, offset: Linear, x: Tensor) -> Values:
    """A closure's `values` at `x`, with the offset."""
    step = x - offset.x
    change = apply(offset.jacobian, step)
    low, high = values.low + offset.low - change, values.high + offset.high - change
    return Values(values.loss + offset.loss + dot(offset.gradient, step), low, high, excess(low, high))


def averaged(
    problem: Problem, state: State, stream: Stream | None, changed: Tensor, settings: Settings
) -> tuple[State, Stream]:
    """Take the present closure into the average of the `changed` members, and begin anew for the others.

    `state.curvature.paired` is still that of the last step; the pair is measured again on this closure.
    """
    before = choose(state.curvature.paired, state.previous_x, state.x) if stream is None else stream.average.x
    there = _linear(before, *problem.derivatives(before, state.members, None))
    values, found = problem.derivatives(state.x, state.members, lagrangian_weights(state, settings))
    here = _linear(state.x, values, found)
    hessian = found.jacobian[:, :0] if found.hessian is None else found.hessian.nan_to_num(0.0, 0.0, 0.0)
    if stream is None:
        stream = Stream(
            state.radius.new_full(changed.shape, -1.0),
            there,
            there,
            hessian,
            there.x.new_zeros(len(changed), 1),
            state.x.new_zeros(len(changed), 2),
        )

    # Limits that are infinite, and closures that were not finite, tell nothing.
    gap = Linear(
        *((old - new).nan_to_num_(0.0, 0.0, 0.0) for old, new in zip(stream.average, there, strict=True))
    )
    rows = (gap.low + gap.high) * state.penalty.unsqueeze(1) / state.row_scale
    surprise = torch.cat([gap.gradient + combine(state.multipliers, gap.jacobian), rows], 1)
    surprise = (surprise / torch.linalg.vector_norm(surprise, dim=1, keepdim=True)).nan_to_num_(0.0)
    news = torch.stack([dot(surprise, stream.surprise), dot(stream.surprise, stream.surprise)], 1)
    agreement = (0.9 * stream.agreement + news) * changed.unsqueeze(1)
    drifting = agreement[:, 0] > DRIFTING * agreement[:, 1]
    age = torch.where(drifting, 0.5 * stream.age - 1, stream.age + 1).clamp_min(0.0) * changed

    # The present closure's weight falls a little more slowly than 1/age, so that early errors fade.
    kept = 1 - (1 + age / 2) ** -0.8
    offset = Linear(state.x, *(field * kept.view(-1, *[1] * (field.dim() - 1)) for field in gap[1:]))
    average = Linear(state.x, *(new + shift for new, shift in zip(here[1:], offset[1:], strict=True)))
    if hessian.shape == stream.hessian.shape:
        hessian = hessian.lerp(stream.hessian, kept.view(-1, 1, 1))
    earlier = (there.gradient + offset.gradient).masked_fill(state.restoring.unsqueeze(1), 0.0)
    earlier = earlier + combine(state.multipliers, there.jacobian + offset.jacobian)
    curvature = state.curvature._replace(
        previous_gradient=earlier, paired=state.curvature.paired & (before == state.previous_x).all(1)
    )
    stream = Stream(age, average, offset, hessian, surprise, agreement)
    # The offset is linear, and holds only nearby.
    reach = largest(state.x).clamp_min(1.0) * 0.3
    radius = state.radius.minimum(reach).where(age > 0, state.radius)
    return state._replace(values=shifted(values, offset, state.x), curvature=curvature, radius=radius), stream


def _caution(stream: Stream) -> Tensor:
    """A full step would carry the errors of few samples into the average, so steps shorten with time."""
    return (1 + stream.age / 0.3) ** 0.5


def _linear(x: Tensor, values: Values, derivatives: Derivatives) -> Linear:
    return Linear(x, values.loss, values.low, values.high, derivatives.gradient, derivatives.jacobian)


class AveragedProblem(Problem):
    """`problem` with the stream's offset, for the length of one step."""

    def __init__(self, problem: Problem, stream: Stream) -> None:
        vars(self).update(vars(problem))
        self._problem, self._stream = problem, stream
        self.pace = 1 / _caution(stream)

    def call(self, x: Tensor, members: Tensor) -> Output:
        return self._problem.call(x, members)

    def forget(self) -> None:
        self._problem.forget()

    def values(self, x: Tensor, members: Tensor) -> Values:
        return shifted(self._problem.values(x, members), self._of(members).offset, x)

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        stream = self._of(members)
        values, own = self._problem.derivatives(x, members, None)
        hessian = stream.hessian if weights is not None and stream.hessian.shape[1] else None
        offset = stream.offset
        moved = Derivatives(
            own.gradient + offset.gradient, own.jacobian + offset.jacobian, hessian, own.unused
        )
        return shifted(values, offset, x), moved

    def _of(self, members: Tensor) -> Stream:
        return self._stream if len(members) == len(self._stream.age) else take(self._stream, members)
