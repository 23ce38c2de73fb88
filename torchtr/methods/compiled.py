"""Runs members through one program, from their state to their status, where the plan allows that."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.least_squares import build_gauss_newton_model
from ..algorithm.loop import Course, run_members
from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..batch import choose
from ..batch.clock import GRACE, measure_time_left
from ..compiler.executable import Launch
from ..compiler.fusion import Programs
from ..planning.planner import Planner
from ..problem.calls import is_domain_error
from ..qp import has_qpth
from ..qp.native import RecordedSolver
from ..tracing.graph import Untraceable
from ..tracing.recorded import MemberData, Outline, RecordedProblem
from ..tracing.trace import FIRST_ORDER, MISFIT, SECOND_ORDER

MAX_TURNS = 2**52
MAX_KEPT_LOOPS = 64  # of other settings and outlines. Each keeps programs for some shapes.


class Kind(NamedTuple):
    """What a program of the iteration is recorded for."""

    settings: Settings
    outline: Outline
    has_rescuer: bool

    def make_parts(self, given: MemberData) -> tuple[Any, Any]:
        """Make what stands for the problem and for the solver in the recording."""
        return RecordedProblem(self.outline, given), RecordedSolver(self.has_rescuer)


def find_kind(planner: Planner, x: Tensor, members: Tensor) -> Kind | None:
    """Get the trace ready for a program that starts at `x`, unless the plan or the trace rules one out."""
    if (trace := planner.callable_trace) is None or not x.is_cpu:
        return None
    settings = planner.settings
    order = SECOND_ORDER if settings.hessian.kind == "exact" else FIRST_ORDER
    with planner.problem.count_time():
        outline = trace.open(
            x, members, MISFIT if settings.build_model is build_gauss_newton_model else order
        )
    return outline and Kind(settings, outline, has_qpth())


def run_program(
    planner: Planner, state: State, turns: int | None, to_come: int, is_first: bool
) -> Course | None:
    """Advance running members by so many iterations, with a report of the last; or for None as far as can be.

    None means that they must all be left to torch. The last two arguments are those of a `Launch`.
    """
    x, members, trace = state.iterate.x, state.members, planner.callable_trace
    try:
        if trace is None or (kind := find_kind(planner, x, members)) is None:
            return None
        if kind.settings.hessian.kind != "exact":
            state = state._replace(quasi_newton=state.quasi_newton.make_room())
        launch = Launch(
            lambda order: trace.link(order, x, members), measure_time_left() - GRACE, to_come, is_first
        )
        arguments = (
            state,
            trace.select_data(x, members),
            torch.full_like(members, turns or MAX_TURNS),
            bool(turns),
        )
        found = find_loop(kind).run(arguments, launch)
        count_work(planner, launch)
        return None if found is None else found[0] if trace.is_trusted else _confirm(planner, found[0])
    except Untraceable as reason:
        assert trace is not None
        trace.give_up(reason)
    except Exception as error:  # A check of the trace has called the functions outside their domain.
        if not is_domain_error(error, planner.problem.functions.domain_errors):
            raise
    return None


def count_work(planner: Planner, launch: Launch) -> None:
    """Add what a launch has spent to the problem's and the solver's accounts."""
    planner.solver.solves += launch.calls.get("solve_all", 0)
    planner.solver.seconds += sum(launch.kernel_seconds.values())
    planner.problem.seconds += sum(launch.function_seconds.values())


@lru_cache(MAX_KEPT_LOOPS)
def find_loop(kind: Kind) -> Programs:
    def iterate(state: State, given: MemberData, turns: Tensor, with_report: bool) -> Course:
        return run_members(*kind.make_parts(given), state, kind.settings, turns, with_report)

    return Programs(iterate)


def _confirm(planner: Planner, course: Course) -> Course | None:
    """Take the values at the points that the members show from the user's own functions, if the trace has them."""
    state, trace = course.state, planner.callable_trace
    assert trace is not None
    (x, _, earlier, _), outcome, running = state.iterate, state.outcome, state.running
    shown = choose(running, x, outcome.best.x)
    with planner.problem.count_time():
        values = trace.confirm(shown, state.members, earlier.low.shape[1])
    if values is None:
        return None
    iterate = state.iterate.revise(x, choose((shown == x).all(1), values, earlier))
    best = choose(running, outcome.best, outcome.best.with_values(values))
    return course._replace(state=state._replace(iterate=iterate, outcome=outcome.report(best)))
