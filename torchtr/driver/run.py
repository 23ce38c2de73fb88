"""Drives a batch through the iteration in chunks, dropping members as they finish."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import TypeVar

import torch

from ..algorithm.iteration import Advanced, Stopped, iterate
from ..algorithm.kinks import Rounds
from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..batch import take
from ..batch.transfer import HOST, move
from ..options import Options
from ..problem.base import Problem
from ..problem.sparsity import SparsityLost
from ..qp import Solver
from ..status import Status
from .chunks import Sorted, count_members, have_waited_enough, join_by_norm, join_on, may_wait, sort_members
from .fallback import adapt_state, revise_sparse_settings

RESERVED_TIME = 0.15  # a few iterations, even where they are slow

Fields = TypeVar("Fields")
Sweep = list[Advanced]  # one iteration of each group of members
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
        self,
        rounds: Rounds,
        solver: Solver,
        settings: Settings,
        options: Options,
        state: State,
        observe: Observer,
    ) -> None:
        self.problem, self.solver, self.settings, self._observe = rounds.problem, solver, settings, observe
        self._rounds, self._options = rounds, options
        self._device = state.members.device
        self._most = settings.placement.chunk
        self.running, self.finished = self._sort([state])
        self._waiting: list[Stopped] = []  # There are none unless others are running.

    def advance(self, watched: bool) -> None:
        """One iteration for the running members. If all have used up their last, they are tested at once.

        Unless the run is `watched`, its members need not keep pace, and some wait to make up a larger group.
        """
        self._repeat_if_lost(lambda: self._sweep(watched))
        if all(not bool(chunk.counters.has_time.any()) for chunk in self.running):
            self._repeat_if_lost(lambda: self._sweep(watched))

    def keep_time(self, is_late: Callable[[float], bool], seconds: float) -> None:
        """Of these `seconds`, a stabilised run uses the last share to come nearer its rows.

        `is_late(margin)` says whether less than that margin is left.
        """
        if is_late(0.0):
            self.stop(Status.MAX_TIME)
        elif self.settings.is_stabilised and is_late(RESERVED_TIME * seconds):
            self.running = [part._replace(counters=part.counters.begin_reserve()) for part in self.running]

    def stop(self, reason: Status) -> None:
        """Test the running members where they stand, and end them for this `reason`."""
        self._repeat_if_lost(lambda: self._stop(reason))

    def _repeat_if_lost(self, action: Callable[[], None]) -> None:
        """The second time the settings are dense ones."""
        with suppress(SparsityLost):
            return action()
        action()

    def _stop(self, reason: Status) -> None:
        self._leave_device()
        self._revise_settings()
        self._commit(self._conclude(self._waiting), self.running, [])
        sweep = []
        for chunk in self.running:
            counters = chunk.counters
            spent = chunk._replace(counters=counters.with_limit(counters.iterations))
            _, stopped = iterate(self.problem, self.solver, spent, self._choose_settings(chunk))
            assert stopped is not None  # With no iterations left, all members stop.
            [(state, report)] = self._conclude([stopped])
            status = state.outcome.status.masked_fill(state.outcome.status == Status.MAX_ITER, reason)
            counters = state.counters.with_limit(counters.limit)
            sweep.append((state.with_status(status)._replace(counters=counters), report))
        self._commit(list(map(self._rounds.report_truly, sweep)), [], [])

    def gather(self, fields: Callable[[State], Fields]) -> Fields:
        """Some `fields` of every member, in the order of the batch."""
        # A status that an exception has kept from being confirmed does not count.
        waiting = [state.with_status(torch.zeros_like(state.members)) for _, state in self._waiting]
        parts = self.finished + self.running + waiting
        members, joined = join_on(self._device, [(part.members, fields(part)) for part in parts])
        return (
            joined
            if len(members) < 2 or bool((members.diff() > 0).all())
            else take(joined, members.argsort())
        )

    def _choose_settings(self, chunk: State) -> Settings:
        return self.settings._replace(norm="l1") if bool(chunk.recovery.l1[0]) else self.settings

    def _revise_settings(self) -> None:
        """Kinks may call for exact Hessians, and the sparse rules may no longer serve."""
        old = self.settings
        if old.hessian.is_exact_at_kinks and self.problem.smoothing.kinks:
            self.settings = old.at_kinks()
        elif old.is_sparse and self.running:
            self.settings = revise_sparse_settings(self.problem, old, self._options, self.running)
        if self.settings is not old:
            self._most = min(self._most, self.settings.placement.chunk)
            adapt = partial(adapt_state, old=old, new=self.settings)
            self.finished = list(map(adapt, self.finished))  # All members' memories must have one shape.
            self.running = self._sort(list(map(adapt, self.running))).running

    def _leave_device(self) -> None:
        """Take the running members to the host, once they are too few to be worth a device's launches."""
        if not self.running or self.running[0].members.is_cpu:
            return
        if self.settings.placement.prefers_host(count_members(self.running), self.solver.solves):
            self._commit(self._conclude(self._waiting), self.running, [])
            self._most = self.settings.placement.host_chunk
            self.running = self._sort(list(move(tuple(self.running), HOST))).running

    def _sweep(self, watched: bool) -> None:
        self._leave_device()
        self._revise_settings()
        stepping, concluded, resting, waiting = Sweep(), Sweep(), list[State](), self._waiting
        for chunk in self.running:
            settings = self._choose_settings(chunk)
            # Members change the norm a few at a time. If they wait for the last, they go on as one chunk.
            if not watched and settings is not self.settings and not bool(self.running[0].recovery.l1[0]):
                resting.append(chunk)
                continue
            advanced, stopped = iterate(self.problem, self.solver, chunk, settings)
            if advanced is not None:
                stepping.append(self._rounds.review_step(advanced, settings))
            if stopped is not None and not watched and may_wait(stopped):
                if count_members([group.state for group in (*waiting, stopped)]) > self._most:
                    concluded, waiting = concluded + self._conclude(waiting), []
                waiting = [*waiting, stopped]
            elif stopped is not None:
                concluded += self._conclude([stopped])
        if waiting and have_waited_enough(waiting, [state for state, _ in stepping]):
            concluded, waiting = concluded + self._conclude(waiting), []
        sweep = stepping + concluded
        self._commit(list(map(self._rounds.report_truly, sweep)) if watched else sweep, resting, waiting)

    def _conclude(self, groups: list[Stopped]) -> Sweep:
        return [
            advanced
            for group in join_by_norm(groups, self.problem.variables.size)
            for advanced in self._rounds.conclude(group, self._choose_settings(group.state))
        ]

    def _sort(self, states: list[State]) -> Sorted:
        whole = self.problem.variables.size
        return sort_members(states, self._most if self.problem.takes_chunks else whole, whole)

    def _commit(self, sweep: Sweep, resting: list[State], waiting: list[Stopped]) -> None:
        if sweep:
            running, finished = self._sort(resting + [state for state, _ in sweep])
            self.running, self.finished, self._waiting = running, self.finished + finished, waiting
            self._observe(self, sweep)
