"""Steps on a different closure each time, as with minibatches. The paper has no such case.

Solving each minibatch's problem would hop from one batch's solution to the next. So the step is taken
on the present closure plus a fixed linear offset, which moves its values and first derivatives to a
running average over the earlier closures. The average is carried from point to point by differences
within one closure (Cutkosky and Orabona's STORM, 2019), so no ratio or curvature pair sees two batches.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algorithm.linearisation import lagrangian_weights
from ..algorithm.state import State
from ..batch import apply, choose, combine, dot, each, largest, take
from ..problem.base import Output, Problem, Values
from ..problem.derivatives import Derivatives

# Successive innovations with this mean cosine are a drift to follow, not noise to average.
DRIFTING, AGREEMENT_DECAY = 0.8, 0.9
WEIGHT_DECAY = 0.8  # A new closure's weight falls as this power of the age, so that early errors fade.
MOST_RADIUS = 0.3  # of the largest variable: the offset is linear, and holds only nearby
FULL_STEP_AGE = 0.3  # Full steps would carry the errors of few samples along, so they shrink from this age.


class Linear(NamedTuple):
    """The loss and the rows to first order at `x`; or the difference of two such."""

    x: Tensor
    loss: Tensor
    low: Tensor
    high: Tensor
    gradient: Tensor
    jacobian: Tensor


class Average(NamedTuple):
    """What is kept while the closure changes at every step."""

    age: Tensor  # how many closures before the present one are in the average
    mean: Linear
    offset: Linear  # the average less the present closure
    hessian: Tensor  # the average of the exact Hessians; (members, 0, n) without them
    innovation: Tensor  # the direction in which the present closure differed from the average
    agreement: Tensor  # (members, 2): fading sums of the cosines between successive innovations, and of 1


def add_offset(values: Values, offset: Linear, x: Tensor) -> Values:
    """A closure's `values` at `x`, with the offset."""
    step = x - offset.x
    change = apply(offset.jacobian, step)
    low, high = values.low + offset.low - change, values.high + offset.high - change
    return Values.of(values.loss + offset.loss + dot(offset.gradient, step), low, high)


def update_average(
    problem: Problem, state: State, average: Average | None, changed: Tensor, kind: str
) -> tuple[State, Average]:
    """Take the present closure into the average of the `changed` members, and begin anew for the others.

    The last step's curvature pair is measured again on this closure.
    """
    x, previous_x = state.iterate.x, state.iterate.previous_x
    multipliers, has_pair = state.multipliers.rows, state.quasi_newton.has_pair
    before = choose(has_pair, previous_x, x) if average is None else average.mean.x
    there = _linearise(before, *problem.derivatives(before, state.members, None))
    weights = lagrangian_weights(state.recovery.restoring, multipliers, kind)
    values, found = problem.derivatives(x, state.members, weights)
    here = _linearise(x, values, found)
    hessian = found.jacobian[:, :0] if found.hessian is None else found.hessian.nan_to_num(0.0, 0.0, 0.0)
    if average is None:
        zeros = x.new_zeros(len(x), 2)
        average = Average(zeros[:, 0] - 1, there, there, hessian, zeros[:, :1], zeros)

    # Limits that are infinite, and closures that were not finite, tell nothing.
    gap = each(lambda old, new: (old - new).nan_to_num_(0.0, 0.0, 0.0), average.mean, there)
    rows = (gap.low + gap.high) * state.penalty.parameter.unsqueeze(1) / state.scaling.rows
    innovation = torch.cat([gap.gradient + combine(multipliers, gap.jacobian), rows], 1)
    innovation = (innovation / torch.linalg.vector_norm(innovation, dim=1, keepdim=True)).nan_to_num_(0.0)
    news = torch.stack([dot(innovation, average.innovation), dot(average.innovation, average.innovation)], 1)
    agreement = (AGREEMENT_DECAY * average.agreement + news) * changed.unsqueeze(1)
    drifting = agreement[:, 0] > DRIFTING * agreement[:, 1]
    age = torch.where(drifting, 0.5 * average.age - 1, average.age + 1).clamp_min(0.0) * changed

    kept = 1 - (1 + age / 2) ** -WEIGHT_DECAY
    offset = Linear(x, *(field * kept.view(-1, *[1] * (field.dim() - 1)) for field in gap[1:]))
    mean = Linear(x, *(new + shift for new, shift in zip(here[1:], offset[1:], strict=True)))
    if hessian.shape == average.hessian.shape:
        hessian = hessian.lerp(average.hessian, kept.view(-1, 1, 1))
    earlier = (there.gradient + offset.gradient).masked_fill(state.recovery.restoring.unsqueeze(1), 0.0)
    earlier = earlier + combine(multipliers, there.jacobian + offset.jacobian)
    radius = state.region.radius.minimum(largest(x).clamp_min(1.0) * MOST_RADIUS)
    return state._replace(
        iterate=state.iterate.revise(x, add_offset(values, offset, x)),
        quasi_newton=state.quasi_newton.begin_pair(has_pair & (before == previous_x).all(1), earlier),
        region=state.region.reset(age > 0, radius),
    ), Average(age, mean, offset, hessian, innovation, agreement)


def _linearise(x: Tensor, values: Values, derivatives: Derivatives) -> Linear:
    return Linear(x, values.loss, values.low, values.high, derivatives.gradient, derivatives.jacobian)


class AveragedProblem(Problem):
    """`problem` with the average's offset, for the length of one step."""

    def __init__(self, problem: Problem, average: Average) -> None:
        vars(self).update(vars(problem))
        self._problem, self._average = problem, average
        self.step_size = 1 / (1 + average.age / FULL_STEP_AGE) ** 0.5

    def call(self, x: Tensor, members: Tensor) -> Output:
        return self._problem.call(x, members)

    def forget(self) -> None:
        self._problem.forget()

    def values(self, x: Tensor, members: Tensor) -> Values:
        return add_offset(self._problem.values(x, members), self._select(members).offset, x)

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        average = self._select(members)
        values, own = self._problem.derivatives(x, members, None)
        hessian = average.hessian if weights is not None and average.hessian.shape[1] else None
        offset = average.offset
        moved = Derivatives(own.gradient + offset.gradient, own.jacobian + offset.jacobian, hessian, own[-1])
        return add_offset(values, offset, x), moved

    def _select(self, members: Tensor) -> Average:
        return self._average if len(members) == len(self._average.age) else take(self._average, members)
