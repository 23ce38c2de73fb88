"""A member's whole solve as one program: from its start and its data to what a Result needs."""

from functools import lru_cache

import torch
from torch import Tensor

from ..algorithm.loop import Course, run_members
from ..algorithm.state import State
from ..compiler import when
from ..compiler.fusion import Programs
from ..problem.base import Problem
from ..status import Status
from ..tracing.recorded import MemberData
from .compiled import MAX_KEPT_LOOPS, MAX_TURNS, Kind
from .revision import end_untested
from .snapshot import Snapshot, WarmStart


@lru_cache(MAX_KEPT_LOOPS)
def find_whole_solve(kind: Kind, max_iter: int) -> Programs:
    """Give the programs that take x0, the members' data and a warm start or None, and give a Snapshot.

    Its status is RUNNING for a member that needs torch, and MAX_TIME for one that was interrupted.
    """
    settings, has_memory = kind.settings, kind.settings.hessian.kind != "exact"

    def solve(x: Tensor, given: MemberData, warm: WarmStart | None) -> Snapshot:
        (problem, solver), members = kind.make_parts(given), torch.zeros_like(x[:, 0], dtype=torch.int64)
        x = problem.bounds.project(x if warm is None else warm.choose_point(x), members)
        state = State.start(x, members, problem.values(x, members), settings.hessian.kind, max_iter)
        state = state if warm is None else warm.apply(state, has_memory)
        state = state._replace(quasi_newton=state.quasi_newton.make_room())
        start = Course(state.running, members + MAX_TURNS, state, None)
        has_left, _, state, _ = run_members(problem, solver, settings, start)
        state = when(state.running & ~has_left, end_late, (problem, state), state, is_rare=True)
        return Snapshot.of_state(state, has_memory)

    def end_late(problem: Problem, state: State) -> State:
        return end_untested(problem, state, Status.MAX_TIME, settings.tolerances.feasibility)

    return Programs(solve)
