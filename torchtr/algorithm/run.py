"""Drives a batch through the iteration in chunks, dropping members as they finish."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import torch

from ..batch import indices, join, take
from ..problem.base import Problem
from ..qp import Solver
from ..status import Status
from .iteration import Record, iterate
from .settings import Settings
from .state import State

Fields = TypeVar("Fields")
Pass = list[tuple[State, Record]]


class Run:
    """The states of all members. An exception in `sweep` leaves them as they were."""

    def __init__(self, problem: Problem, solver: Solver, settings: Settings, state: State) -> None:
        self.problem, self.solver, self.settings = problem, solver, settings
        self.running: list[State] = []
        self.finished: list[State] = []
        self._sort([state])

    def sweep(self) -> Pass:
        """One iteration for every running member. Returns the new state and the record of each chunk."""
        passed = [self._iterate(chunk) for chunk in self.running]
        self._sort([state for state, _ in passed])
        return passed

    def _iterate(self, chunk: State) -> tuple[State, Record]:
        settings = self.settings._replace(l1=True) if bool(chunk.l1[0]) else self.settings
        return iterate(self.problem, self.solver, chunk, settings)

    def has_spent_members(self) -> bool:
        """Whether all that still run have reached their limit, so that a sweep would only judge them."""
        return bool(self.running) and all(
            bool((chunk.iterations >= chunk.limit).all()) for chunk in self.running
        )

    def stop(self) -> Pass:
        """Judge the running members where they stand, and end them as STOPPED."""
        passed = []
        for chunk in self.running:
            state, record = self._iterate(chunk._replace(limit=chunk.iterations))
            status = state.status.masked_fill(state.status == Status.MAX_ITER, Status.STOPPED)
            passed.append((state._replace(status=status, limit=chunk.limit), record))
        self._sort([state for state, _ in passed])
        return passed

    def gathered(self, fields: Callable[[State], Fields]) -> Fields:
        """Some `fields` of every member, in the order of the batch."""
        parts = self.finished + self.running
        if len(parts) == 1:
            return fields(parts[0])
        return take(
            join([fields(part) for part in parts]), torch.cat([part.members for part in parts]).argsort()
        )

    def state(self, trim: Callable[[State], State] = lambda part: part) -> State:
        """The whole state, in the order of the batch."""
        depth = max(trim(part).curvature.memory.shape[1] for part in self.finished + self.running)
        return self.gathered(lambda part: _with_memory(trim(part), depth))

    def outcome(self) -> State:
        """`state` for a Result alone. The large fields that only another iteration would read are empty."""

        def lean(part: State) -> State:
            nothing = part.x[:, :0]
            memory = part.curvature.memory[:, : 0 if self.settings.hessian == "exact" else None]
            curvature = part.curvature._replace(memory=memory, previous_gradient=nothing)
            return part._replace(previous_x=nothing, origin=nothing, curvature=curvature)

        return self.state(lean)

    def _sort(self, states: list[State]) -> None:
        """Set the finished members aside, and pack the others into chunks of a good size and of one norm."""
        groups: list[list[State]] = [[], [], list(self.finished)]
        for state in states:
            kinds = torch.where(state.status == Status.RUNNING, state.l1, 2)
            counts = kinds.bincount(minlength=3).tolist()
            for kind, count in enumerate(counts):
                if count or (kind == 2 and not len(kinds)):
                    groups[kind].append(state if count == len(kinds) else take(state, indices(kinds == kind)))
        self.finished, self.running = groups[2], self._packed(groups[0]) + self._packed(groups[1])

    def _packed(self, states: list[State]) -> list[State]:
        chunks: list[State] = []
        for state in states:
            if chunks and len(chunks[-1].x) + len(state.x) <= self.settings.chunk:
                depth = max(chunks[-1].curvature.memory.shape[1], state.curvature.memory.shape[1])
                chunks[-1] = join([_with_memory(chunks[-1], depth), _with_memory(state, depth)])
            elif len(state.x) > self.settings.chunk:
                places = torch.arange(len(state.x), device=state.x.device)
                chunks += [take(state, part) for part in places.chunk(-(-len(places) // self.settings.chunk))]
            else:
                chunks.append(state)
        return chunks


def _with_memory(state: State, depth: int) -> State:
    """A chunk has a quasi-Newton memory only once a member needs it; joining chunks needs it in all."""
    memory = state.curvature.memory
    if memory.shape[1] == depth:
        return state
    return state._replace(
        curvature=state.curvature._replace(memory=memory.new_zeros(len(memory), depth, memory.shape[2]))
    )
