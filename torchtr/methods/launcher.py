"""Takes the chunks of a run through its program, in stretches that suit whoever is watching."""

import math
from typing import NamedTuple

from ..algorithm.iteration import StepReport
from ..algorithm.state import State
from ..batch import indices, take
from ..batch.clock import OutOfTime, check_clock
from ..planning.planner import Planner
from .chunks import count_members
from .compiled import Stretch, run_program
from .replay import Replay
from .snapshot import Sweep

BAR_SECONDS = 0.3  # between two looks of the progress bar at a large batch


class Launched(NamedTuple):
    """What has become of the chunks."""

    sweep: Sweep  # those that have advanced
    left: list[State]  # those whose next iteration needs torch
    resting: list[State]  # those that have not had their turn
    replay: Replay | None  # of the iterations, if the log is to see them afterwards


class Launcher:
    def __init__(self, planner: Planner) -> None:
        self._planner, self._has_launched = planner, False

    def launch(self, running: list[State], finished: list[State], keeps_pace: bool) -> Launched:
        """Advance the members that a program can. If the run `keeps_pace`, that is by one iteration."""
        options, trace = self._planner.options, self._planner.callable_trace
        if trace is None or not running:
            return Launched([], running, [], None)
        # A small batch shows its functions' own values, which takes a call of those after each iteration.
        keeps_pace |= options.reports and not trace.is_trusted
        keeps_pace |= options.logs and self._planner.uses_kernel  # A journal lies on the host.
        replay = Replay(self._planner, running, finished) if options.logs and not keeps_pace else None
        if keeps_pace:
            stretch = Stretch(1, with_report=True)
        elif replay is not None:
            stretch = Stretch(replay.turns, journal=replay.journal)
        else:
            stretch = Stretch(seconds=BAR_SECONDS if options.progress else math.inf)
        launched, chunks = Launched([], [], [], replay), list(running)
        for place, chunk in enumerate(chunks, 1):
            if launched.sweep and stretch.seconds == BAR_SECONDS:
                launched.resting.append(chunk)
                continue
            try:
                check_clock()
                chunks += self._launch_chunk(
                    chunk, stretch._replace(to_come=count_members(chunks[place:])), launched
                )
            except OutOfTime:
                launched.resting.append(chunk)
        return launched

    def _launch_chunk(self, chunk: State, stretch: Stretch, launched: Launched) -> list[State]:
        """Add what becomes of a chunk to `launched`, and give the members that can go on at once."""
        is_first, self._has_launched = not self._has_launched, True
        if (course := run_program(self._planner, chunk, stretch._replace(is_first=is_first))) is None:
            launched.left.append(chunk)
            return []
        if launched.replay:
            launched.replay.add(course)
        has_left, _, state, report = course
        advanced = state, report or StepReport.of_no_step(state, state.region.radius)
        if len(leaving := indices(has_left)) < len(has_left):
            launched.sweep.append(take(advanced, indices(~has_left)) if len(leaving) else advanced)
        if not len(leaving):
            return []
        state = take(state, leaving)
        has_bfgs = self._planner.settings.hessian.memory is None
        if not has_bfgs or state.quasi_newton.memory.shape[1] or not bool(state.quasi_newton.in_use.any()):
            launched.left.append(state)
            return []
        # It may be only room for BFGS that they lack. A journal's turns must be the same for all its members.
        state = state._replace(quasi_newton=state.quasi_newton.make_room())
        launched.resting.extend([state] if launched.replay else [])
        return [] if launched.replay else [state]
