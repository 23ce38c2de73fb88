"""What each member remembers of its rounds, and the values of the user's own functions."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose, everyone, indices, no_one, put, take
from ...batch.devices import move
from ...problem.base import Problem
from ...problem.domain import try_values
from ...problem.values import Values
from ..state import State
from ..termination.outcome import Point


class RoundState(NamedTuple):
    is_smoothed: Tensor
    is_stale: Tensor  # whether the widths were narrowed for another problem
    began: Tensor  # the iteration at which the round did, or at which a step was last tested for kinks
    stationarity: Tensor  # the worst in this round
    least_error: Tensor  # of a round
    idle: Tensor  # rounds since then
    crossings: Tensor  # of ridges, which have all led back to the loss
    crossed_loss: Tensor
    best: Point  # by the true values
    true_x: Tensor  # the last point at which those were taken
    true_values: Values

    def begin_problem(self, mask: Tensor) -> "RoundState":
        infinite, zero = torch.full_like(self.least_error, math.inf), torch.zeros_like(self.idle)
        fresh = self._replace(
            least_error=infinite,
            idle=zero,
            crossings=zero,
            crossed_loss=infinite,
            best=self.best._replace(violation=infinite),
            true_x=self.true_x * math.nan,
        )
        return choose(mask, fresh, self)


class RoundStates:
    """Keeps the RoundState of all members, apart from the State so that smooth problems pay nothing."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.whole: RoundState | None = None

    def read(self, state: State) -> RoundState:
        if self.whole is None:
            self.whole = self._start(state)
        return move(take(self.whole, state.members.to(self.problem.variables.device)), state.members.device)

    def find_smoothed(self, state: State) -> Tensor:
        """Find the members that are smoothed, without making a RoundState for a run that needs none."""
        return self.read(state).is_smoothed if self.problem.smoothing.kinks else no_one(state.members)

    def write(self, state: State, own: RoundState) -> None:
        assert self.whole is not None
        self.whole = put(self.whole, *move((state.members, own), self.problem.variables.device))

    def _start(self, state: State) -> RoundState:
        """Make the first state, in which a warm start's envelopes count as smoothed."""
        variables = self.problem.variables
        zero = torch.zeros(variables.size, dtype=torch.int64, device=variables.device)
        point, values = take(move((state.outcome.best, state.iterate.values), variables.device), zero)
        is_smoothed, none = self.problem.smoothing.find_members(), torch.zeros_like(point.loss)
        record = RoundState(
            is_smoothed, is_smoothed, zero, none, none, zero, zero, none, point, point.x, values
        )
        return record.begin_problem(everyone(zero))

    def evaluate(self, state: State, x: Tensor) -> tuple[State, Values]:
        """Give the true values at `x`, and the state that has counted the call if it took one."""
        own, problem = self.read(state), self.problem
        if own.true_x.equal(x):
            return state, own.true_values
        problem.evaluator.forget()
        try:
            with problem.smoothing.suspend():
                values = try_values(problem, x, state.members)
        finally:
            problem.evaluator.forget()
        self.write(state, own._replace(true_x=x, true_values=values))
        return count_calls(state, 1), values


def count_calls(state: State, calls: Tensor | int) -> State:
    return state._replace(counters=state.counters.add(evaluations=calls))


def change_some(state: State, mask: Tensor, change: Callable[[State], State]) -> State:
    """Apply `change` to the members in `mask`."""
    if not len(members := indices(mask)):
        return state
    return change(state) if len(members) == len(mask) else put(state, members, change(take(state, members)))
