"""Drives a batch through the iteration in chunks, dropping members as they finish."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import torch

from ..algorithm.iteration import Sweep, iterate
from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..batch import indices, join, take
from ..problem.base import Problem
from ..qp import Solver
from ..status import Status

Fields = TypeVar("Fields")
Observer = Callable[["Run | Estimates", Sweep], None]


class Estimates:
    """Stands for a Run on minibatches, which has no sweeps. Its state is only built if someone looks."""

    def __init__(self, problem: Problem, solver: Solver, describe: Callable[[], State]) -> None:
        self.problem, self.solver, self._describe = problem, solver, describe
        self.finished: list[State] = []

    @cached_property
    def running(self) -> list[State]:
        return [self._describe()]


class Run:
    """The states of all members. An exception in an iteration leaves them as they were."""

    def __init__(
        self, problem: Problem, solver: Solver, settings: Settings, state: State, observe: Observer
    ) -> None:
        self.problem, self.solver, self.settings, self._observe = problem, solver, settings, observe
        self.running: list[State] = []
        self.finished: list[State] = []
        self._sort([state])

    def advance(self) -> None:
        """One iteration for every running member. If all have used up their last, they are tested at once."""
        self._commit([group for chunk in self.running for group in self._iterate(chunk)])
        if all(not bool(chunk.counters.has_time.any()) for chunk in self.running):
            self._commit([group for chunk in self.running for group in self._iterate(chunk)])

    def stop(self, reason: Status) -> None:
        """Test the running members where they stand, and end them for this `reason`."""
        sweep = []
        for chunk in self.running:
            counters = chunk.counters
            # With no iterations left all members stop, and so stay one group.
            [(state, report)] = self._iterate(
                chunk._replace(counters=counters.with_limit(counters.iterations))
            )
            status = state.outcome.status.masked_fill(state.outcome.status == Status.MAX_ITER, reason)
            counters = state.counters.with_limit(counters.limit)
            sweep.append((state.with_status(status)._replace(counters=counters), report))
        self._commit(sweep)

    def gather(self, fields: Callable[[State], Fields]) -> Fields:
        """Some `fields` of every member, in the order of the batch."""
        parts = self.finished + self.running
        members, joined = torch.cat([part.members for part in parts]), join(list(map(fields, parts)))
        return (
            joined
            if len(members) < 2 or bool((members.diff() > 0).all())
            else take(joined, members.argsort())
        )

    def _iterate(self, chunk: State) -> Sweep:
        settings = self.settings._replace(l1=True) if bool(chunk.recovery.l1[0]) else self.settings
        return iterate(self.problem, self.solver, chunk, settings)

    def _commit(self, sweep: Sweep) -> None:
        if sweep:
            self._sort([state for state, _ in sweep])
            self._observe(self, sweep)

    def _sort(self, states: list[State]) -> None:
        """Set the finished members aside, and pack the others into chunks of a good size and of one norm."""
        groups: list[list[State]] = [[], [], list(self.finished)]
        for state in states:
            if len(state.members) == 1:  # A single problem would spend a twentieth of its time on the below.
                groups[2 if int(state.outcome.status) else int(state.recovery.l1)].append(state)
                continue
            kinds = torch.where(state.running, state.recovery.l1, 2)
            for kind, count in enumerate(kinds.bincount(minlength=3).tolist()):
                if count or (kind == 2 and not len(kinds)):
                    groups[kind].append(state if count == len(kinds) else take(state, indices(kinds == kind)))
        self.finished, self.running = groups[2], self._pack(groups[0]) + self._pack(groups[1])

    def _pack(self, states: list[State]) -> list[State]:
        chunks: list[State] = []
        most = self.settings.chunk if self.problem.takes_chunks else self.problem.variables.size
        for state in states:
            size = len(state.members)
            if chunks and len(chunks[-1].members) + size <= most:
                chunks[-1] = join([chunks[-1], state])
            elif size > most:
                places = torch.arange(size, device=state.members.device)
                chunks += [take(state, part) for part in places.chunk(-(-size // most))]
            else:
                chunks.append(state)
        return chunks
