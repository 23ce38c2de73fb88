"""How the members of a run stand, in the forms that a Result and the log take from any method."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..algorithm.iteration import Advanced, StepReport
from ..algorithm.notation.model import Multipliers
from ..algorithm.safeguards.scaling import Scaling
from ..algorithm.state import State
from ..algorithm.termination.outcome import Diagnosis, Point
from ..algorithm.termination.progress import Counts
from ..batch import choose
from ..batch.devices import HOST, move
from ..compiler import may_hold
from ..planning.planner import Planner
from ..status import Status
from ..uncertainty import Ending

Sweep = list[Advanced]  # one iteration of each group of members


class WarmStart(NamedTuple):
    """What a later run can take over."""

    x: Tensor
    status: Tensor
    multipliers: Multipliers
    penalty: Tensor
    scaling: Scaling
    memory: Tensor  # of the quasi-Newton B
    updates: Tensor

    def choose_point(self, cold: Tensor) -> Tensor:
        """Choose the earlier run's point, for the members where that is worth having."""
        return choose((self.status == Status.NON_FINITE) | (self.status == Status.UNBOUNDED), cold, self.x)

    def apply(self, cold: State, with_memory: bool) -> State:
        """Give a cold state what was learnt.

        A failure's multipliers and μ would mislead, and are left out.
        """
        status = self.status
        sound = (status <= Status.OPTIMAL) | ((status >= Status.MAX_ITER) & (status != Status.NON_FINITE))
        state = cold._replace(
            multipliers=choose(sound, self.multipliers, cold.multipliers),
            penalty=cold.penalty.reset(sound, self.penalty),
            scaling=choose(sound, self.scaling, cold.scaling),
        )
        if with_memory:
            state = state._replace(quasi_newton=cold.quasi_newton.adopt(self.memory, self.updates * sound))
        return state


class Snapshot(NamedTuple):
    """What a Result needs to know of each member."""

    point: Point
    counts: Counts
    diagnosis: Diagnosis
    warm: WarmStart
    is_approximated: Tensor  # whether its B is a quasi-Newton one

    @property
    def ending(self) -> Ending:
        return Ending(self.point, self.warm.status, self.diagnosis.cause, self.warm.scaling.units)

    @classmethod
    def of_state(cls, state: State, with_memory: bool) -> Snapshot:
        """Describe members of the trust-region method, with their quasi-Newton memory or without."""
        (status, latest, point, diagnosis), (x, _, values, _) = state.outcome, state.iterate
        if may_hold(state.running):
            # The multipliers and the stationarity are those of the last point whose derivatives were taken.
            point = choose(state.running, latest.with_values(values)._replace(x=x), point)
        quasi_newton = state.quasi_newton
        memory = quasi_newton.memory if with_memory else quasi_newton.memory[:, :0]
        learned = state.multipliers, state.penalty.parameter, state.scaling
        warm = WarmStart(point.x, status, *learned, memory, quasi_newton.updates)
        return cls(point, state.counters.counts, diagnosis, warm, quasi_newton.in_use)

    @classmethod
    def of_point(cls, point: Point, status: Tensor, counts: Counts, diagnosis: Diagnosis) -> Snapshot:
        """Describe members that can give a warm start only their point and their multipliers."""
        scaling, unset = Scaling.unset(point.multipliers.rows, point.x), torch.full_like(point.loss, math.nan)
        memory, zero = point.x.new_zeros(len(point.x), 0, point.x.shape[1]), torch.zeros_like(status)
        warm = WarmStart(point.x, status, point.multipliers, unset, scaling, memory, zero)
        return cls(point, counts, diagnosis, warm, zero.bool())


class Standing(NamedTuple):
    """What the log and the progress bar show of some members, at their latest point."""

    loss: Tensor
    violation: Tensor
    stationarity: Tensor
    penalty: Tensor
    status: Tensor
    phase: Tensor
    iterations: Tensor  # those up to that point
    violations: Tensor  # (members, m)
    multipliers: Tensor  # (members, m)

    @classmethod
    def of(cls, state: State) -> Standing:
        outcome = state.outcome
        return cls.at(
            outcome.latest, state.penalty.parameter, outcome.status, state.phase, count_iterations(state)
        )

    @classmethod
    def at(cls, point: Point, penalty: Tensor, status: Tensor, phase: Tensor, iterations: Tensor) -> Standing:
        residuals = point.loss, point.violation, point.stationarity
        return cls(*residuals, penalty, status, phase, iterations, point.violations, point.multipliers.rows)


class Move(NamedTuple):
    """What the log shows of the step that some members have tried. `StepReport` explains the fields."""

    iterations: Tensor  # those up to the point that it began at
    radius: Tensor
    stepped: Tensor
    ratio: Tensor
    length: Tensor
    distance: Tensor  # that they have gone, in the user's units
    tau: Tensor
    accepted: Tensor
    corrected: Tensor

    @classmethod
    def of(cls, state: State, report: StepReport) -> Move:
        distance = torch.linalg.vector_norm(state.iterate.x - state.outcome.latest.x, dim=1)
        tried = report.ratio, report.length, distance, report.tau, report.accepted, report.corrected
        return cls(count_iterations(state), report.radius, report.stepped, *tried)


class Table(NamedTuple):
    """The `Standing` or the `Move` of some members, on the host: these `rows` from the `first` column on."""

    entries: np.ndarray
    rows: np.ndarray
    first: int = 0

    def read(self, column: int) -> np.ndarray:
        return self.entries[self.rows, self.first + column]


def tabulate(records: Iterable[Standing | Move]) -> Iterator[Table]:
    """Copy the records to the host in one transfer, once they are asked for."""
    for entries in move(tuple(map(torch.column_stack, records)), HOST):
        yield Table(entries.double().numpy(force=True), np.arange(len(entries)))


def count_iterations(state: State) -> Tensor:
    """Count the iterations up to the latest point. A running member has counted one that began there."""
    return state.counters.iterations - state.running.long()


class Observed(Protocol):
    """A run, as the log and the progress bar see it."""

    @property
    def planner(self) -> Planner: ...

    @property
    def is_running(self) -> bool: ...

    def list_running(self) -> list[Table]:
        """List the standing of the groups of members that are still at work."""

    def list_finished(self, first: int) -> list[Table]:
        """List the groups that have finished, from this one on. Their order never changes."""


class Observer(Protocol):
    def __call__(self, run: Observed, moves: Iterable[Table]) -> None:
        """Follow an iteration. A step on a minibatch has no moves."""
