"""A member's whole solve as one program: from its start and its data to what a Result needs."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.loop import Course, run_members
from ..algorithm.state import State
from ..batch import each, largest
from ..batch.packing import pack, unpack
from ..compiler import fused, when
from ..compiler.fusion import Programs
from ..horizon import move_warm_start
from ..problem.base import Problem
from ..problem.values import Values
from ..status import Status
from ..storage import load, schema, store
from ..tracing.agreement import Tolerance
from ..tracing.recorded import MemberData
from .compiled import MAX_KEPT_LOOPS, MAX_TURNS, Kind
from .revision import end_untested
from .snapshot import Snapshot, WarmStart


class Solved(NamedTuple):
    """What the program gives. Each tensor costs a microsecond or two, so most are packed."""

    x: Tensor
    status: Tensor  # RUNNING for a member that needs torch, and MAX_TIME for one that was interrupted
    values: Tensor  # the loss and the violations, and then the size of each
    warm: Tensor  # a WarmStart
    rest: Tensor  # the other fields of a Snapshot
    iterations: Tensor


class WholeSolve:
    """Its `programs` take x0, the members' data, and a packed warm start or None."""

    def __init__(self, kind: Kind, max_iter: int, n: int) -> None:
        self._kind, self._max_iter, self.programs = kind, max_iter, Programs(self.solve)
        self._has_memory = kind.settings.hessian.kind != "exact"
        x = torch.zeros(1, n, dtype=torch.float64, device="cpu")
        rows = x.new_zeros(1, max(kind.outline.rows, 1))
        self._like = Snapshot.of_state(self._start(x, Values(x[:, 0], rows, rows, rows)), self._has_memory)

    def solve(self, x: Tensor, given: MemberData, packed: Tensor | None) -> Solved:
        problem, solver = self._kind.make_parts(given)
        members = torch.zeros_like(x[:, 0], dtype=torch.int64)
        warm = None if packed is None else unpack(packed, self._like.warm)
        x = problem.bounds.project(x if warm is None else warm.choose_point(x), members)
        state = self._start(x, problem.values(x, members))
        state = state if warm is None else warm.apply(state, self._has_memory)
        start = Course(state.running, members + MAX_TURNS, state, None)
        has_left, _, state, _ = run_members(problem, solver, self._kind.settings, start)
        state = when(state.running & ~has_left, self._end_late, (problem, state), state, is_rare=True)
        snapshot = Snapshot.of_state(state, self._has_memory)
        point, scaling = snapshot.point, state.scaling
        sizes = scaling.loss, scaling.rows * largest(point.x).clamp_min(1.0).unsqueeze(1)
        values, rest = pack((point.loss, point.violations, sizes)), pack(_list_rest(snapshot))
        return Solved(
            point.x, state.outcome.status, values, pack(snapshot.warm), rest, state.counters.iterations
        )

    def describe(self, solved: Solved) -> Snapshot:
        """Unpack the members, with the loss and the violations in `values`."""
        point, counts, diagnosis, is_approximated = unpack(solved.rest, _list_rest(self._like))
        loss, violations = unpack(solved.values, (point.loss, point.violations))
        point = point._replace(loss=loss, violations=violations, violation=violations.amax(1))
        return Snapshot(point, counts, diagnosis, unpack(solved.warm, self._like.warm), is_approximated)

    def find_packed_sources(self, variables: Tensor, rows: Tensor) -> Tensor | None:
        """Give the columns of a packed warm start that move into each place, as those of x and the rows."""
        if self._has_memory:
            return None
        like = each(Tensor.double, self._like.warm)
        places = unpack(
            torch.arange(pack(like).shape[1], dtype=torch.float64, device="cpu").unsqueeze(0), like
        )
        moved = move_warm_start(stored := store(places, schema.WARM_START), variables, rows) | {
            "updates": stored["updates"]
        }
        return pack(load(WarmStart, schema.WARM_START, moved, None))[0].long()

    def _start(self, x: Tensor, values: Values) -> State:
        members = torch.zeros_like(values.loss, dtype=torch.int64)
        state = State.start(x, members, values, self._kind.settings.hessian.kind, self._max_iter)
        has_bfgs = self._kind.settings.hessian.memory is None
        return state._replace(quasi_newton=state.quasi_newton.make_room()) if has_bfgs else state

    def _end_late(self, problem: Problem, state: State) -> State:
        return end_untested(problem, state, Status.MAX_TIME, self._kind.settings.tolerances.feasibility)


find_whole_solve = lru_cache(MAX_KEPT_LOOPS)(WholeSolve)


def _list_rest(snapshot: Snapshot) -> tuple[Any, ...]:
    return snapshot.point, snapshot.counts, snapshot.diagnosis, snapshot.is_approximated


@fused
def compare_values(traced: Tensor, called: tuple[Tensor, ...], tolerance: Tolerance) -> tuple[Tensor, Tensor]:
    """Give the `values` of the `called` functions, and the members for which the trace agrees."""
    loss, rows, lower, upper = called
    own = pack((loss, Values.of(loss, lower - rows, upper - rows).violations))
    wanted, scales = unpack(traced, (own, own))
    sizes = pack((loss, rows)).abs().fmax(scales).clamp_min(tolerance.least)
    return own, ((own - wanted).abs() <= tolerance.share * sizes).all(1)
