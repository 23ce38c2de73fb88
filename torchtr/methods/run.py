"""Drives a batch through the iteration in chunks, dropping members as they finish."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TypeVar

import torch

from ..algorithm.hessian.quasi_newton import QuasiNewton
from ..algorithm.iteration import Advanced, StepReport, Stopped, iterate
from ..algorithm.kinks import Rounds
from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..batch import take
from ..batch.clock import OutOfTime, check_clock, read_clock
from ..batch.devices import HOST, move
from ..planning.planner import Planner
from ..problem.sparsity import SparsityLost
from ..status import Status
from .chunks import Sorted, count_members, join_on, sort_members
from .launcher import Launcher
from .revision import end_untested
from .snapshot import Move, Observer, Standing, Sweep, Table, tabulate

RESERVED_TIME = 0.15  # a few iterations, even where they are slow

Fields = TypeVar("Fields")


class Run:
    """The states of all members. An exception in an iteration leaves them as they were."""

    def __init__(self, planner: Planner, rounds: Rounds, state: State, observe: Observer) -> None:
        self.planner, self.problem, self.solver = planner, planner.problem, planner.solver
        self._rounds, self._observe, self._device = rounds, observe, state.members.device
        self.settings, self._chunk = planner.settings, planner.placement.chunk
        began = read_clock()
        if planner.uses_kernel:  # The states are kept on the host, and sorting them here would take waits.
            state, self._chunk = move(state, HOST), planner.placement.host_chunk
        self.running, self.finished = self._sort([state])
        self._copying = read_clock() - began  # Gathering a large batch in the end takes about as long.
        self._launcher = Launcher(planner)

    @property
    def is_running(self) -> bool:
        return bool(self.running)

    def list_running(self) -> list[Table]:
        return list(tabulate(map(Standing.of, self.running)))

    def list_finished(self, first: int) -> list[Table]:
        return list(tabulate(map(Standing.of, self.finished[first:])))

    def advance(self, keeps_pace: bool) -> None:
        """Advance the running members. If that was their last iteration, test them at once.

        If the run `keeps_pace` they make one iteration. Otherwise those in a program may go on to their end.
        """
        self._attempt(lambda: self._sweep(keeps_pace))
        if all(not bool(chunk.counters.has_time.any()) for chunk in self.running):
            self._attempt(lambda: self._sweep(keeps_pace))

    def keep_time(self, is_late: Callable[[float], bool], seconds: float) -> None:
        """Stop a run that is late. Under soft rows the last of its `seconds` serve to come nearer them.

        `is_late(margin)` says whether less than that margin is left.
        """
        if is_late(self._copying):
            self.stop(Status.MAX_TIME)
        elif self.settings.rules.late_growth is not None and is_late(RESERVED_TIME * seconds):
            self.running = [part._replace(counters=part.counters.begin_reserve()) for part in self.running]

    def stop(self, reason: Status) -> None:
        """Test the running members where they stand, and end them for this `reason`."""
        self._attempt(lambda: self._stop(reason))
        self._commit([self._end_untested(state, reason) for state in self.running], [])

    def _attempt(self, action: Callable[[], None]) -> None:
        """Run the action while there is time. If the derivatives prove dense, again under a new plan."""
        with suppress(OutOfTime), self.planner.enforce_deadline(self._copying):
            check_clock()
            with suppress(SparsityLost):
                return action()
            action()

    def _stop(self, reason: Status) -> None:
        self._leave_device()
        self._follow_plan()
        sweep = Sweep()
        with suppress(OutOfTime):
            for chunk in self.running:
                check_clock()
                counters = chunk.counters
                spent = chunk._replace(counters=counters.with_limit(counters.iterations))
                _, stopped = iterate(self.problem, self.solver, spent, self._choose_settings(chunk))
                assert stopped is not None  # With no iterations left, all members stop.
                [(state, report)] = self._conclude(stopped)
                status = state.outcome.status.masked_fill(state.outcome.status == Status.MAX_ITER, reason)
                counters = state.counters.with_limit(counters.limit)
                sweep.append((state.with_status(status)._replace(counters=counters), report))
        self._commit(list(map(self._rounds.report_truly, sweep)), self.running[len(sweep) :])

    def _end_untested(self, state: State, reason: Status) -> Advanced:
        state = end_untested(self.problem, state, reason, self.settings.tolerances.feasibility)
        state = self._rounds.finish(state, self.settings)
        return self._rounds.report_truly((state, StepReport.of_no_step(state, state.region.radius)))

    def gather(self, fields: Callable[[State], Fields]) -> Fields:
        """Gather some `fields` of every member, in the order of the batch."""
        parts = self.finished + self.running
        members, joined = join_on(self._device, [(part.members, fields(part)) for part in parts])
        return (
            joined
            if len(members) < 2 or bool((members.diff() > 0).all())
            else take(joined, members.argsort())
        )

    def _choose_settings(self, chunk: State) -> Settings:
        return self.settings._replace(norm="l1") if bool(chunk.recovery.l1[0]) else self.settings

    def _follow_plan(self) -> None:
        """Take up the planner's latest plan. If its rules or its Hessian are new, so must B be."""
        planner, old = self.planner, self.settings
        is_another = planner.revise(self.running)
        self.settings = planner.settings
        if is_another:
            self._chunk = min(self._chunk, planner.placement.chunk)
            adapt = partial(_adapt_state, old=old, new=self.settings)
            self.finished = list(map(adapt, self.finished))  # All members' memories must have one shape.
            self.running = self._sort(list(map(adapt, self.running))).running

    def _leave_device(self) -> None:
        """Take the running members to the host, once they are too few to be worth a device's launches."""
        if not self.running or self.running[0].members.is_cpu:
            return
        if self.planner.placement.prefers_host(count_members(self.running), self.solver.solves):
            self._chunk = self.planner.placement.host_chunk
            self.running = self._sort(list(move(tuple(self.running), HOST))).running

    def _sweep(self, keeps_pace: bool) -> None:
        self._leave_device()
        self._follow_plan()
        stepping, left, resting, replay = self._launcher.launch(self.running, self.finished, keeps_pace)
        left = left if left is self.running else self._sort(left).running
        if replay is not None:  # Its iterations come before those under torch.
            resting, finished = self._sort(resting + [state for state, _ in stepping])
            self.running, self.finished, stepping = resting + left, self.finished + finished, []
            replay.play(self._observe, self.is_running)
        concluded = Sweep()
        for chunk in left:
            settings = self._choose_settings(chunk)
            try:
                check_clock()
                advanced, stopped = iterate(self.problem, self.solver, chunk, settings)
                if advanced is not None:
                    stepping.append(self._rounds.review_step(advanced, settings))
            except OutOfTime:  # The chunks that have had their turn keep their step.
                resting.append(chunk)
                continue
            if stopped is not None:
                concluded += self._conclude(stopped)
        sweep, is_watched = stepping + concluded, keeps_pace or self.planner.options.reports
        self._commit(list(map(self._rounds.report_truly, sweep)) if is_watched else sweep, resting)

    def _conclude(self, stopped: Stopped) -> Sweep:
        try:
            return self._rounds.conclude(stopped, self._choose_settings(stopped.state))
        except OutOfTime:  # A status that has not been confirmed does not count.
            state = stopped.state.with_status(torch.zeros_like(stopped.state.members))
            return [(state, StepReport.of_no_step(state, stopped.subproblem.radius))]

    def _sort(self, states: list[State]) -> Sorted:
        whole = self.problem.variables.size
        return sort_members(states, self._chunk if self.problem.evaluator.takes_chunks else whole, whole)

    def _commit(self, sweep: Sweep, resting: list[State]) -> None:
        if sweep:
            running, finished = self._sort(resting + [state for state, _ in sweep])
            self.running, self.finished = running, self.finished + finished
            self._observe(self, tabulate(Move.of(*advanced) for advanced in sweep))


def _adapt_state(state: State, old: Settings, new: Settings) -> State:
    """Begin B anew, and in another norm μ and the multipliers too."""
    changed = state.running & (old.norm != new.norm)
    state = state.forget_progress(changed).forget_multipliers(changed)
    return state._replace(quasi_newton=QuasiNewton.start(state.iterate.x, new.hessian.kind))
