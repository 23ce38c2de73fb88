"""Runs members through one program, from their state to their status, where the plan allows that."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.iteration import StepReport
from ..algorithm.least_squares import build_gauss_newton_model
from ..algorithm.loop import Course, run_members
from ..algorithm.state import State
from ..algorithm.variants import Settings
from ..batch import choose, take
from ..batch.clock import GRACE, measure_time_left
from ..compiler.control import keep_visible
from ..compiler.executable import Launch
from ..compiler.fusion import Programs
from ..compiler.journal import Journal
from ..plan import SPARSE_RULES
from ..planning.planner import Planner
from ..problem.calls import is_domain_error
from ..qp import has_qpth
from ..qp.native import RecordedSolver
from ..tracing import Traced
from ..tracing.graph import Untraceable
from ..tracing.recorded import MemberData, Outline, RecordedProblem
from ..tracing.trace import MISFIT, name_order
from .offloading import TRIAL_MEMBERS, offload
from .replay import make_writer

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


class Stretch(NamedTuple):
    """How far members are to run at a time."""

    turns: int = MAX_TURNS
    seconds: float = math.inf
    with_report: bool = False  # of the last iteration
    journal: Journal | None = None  # for all iterations
    to_come: int = 0  # This and the next are as for a `Launch`.
    is_first: bool = False


def find_kind(planner: Planner, x: Tensor, members: Tensor) -> Kind | None:
    """Get the trace ready for a program that starts at `x`, unless the plan or the trace rules one out."""
    if (trace := planner.callable_trace) is None or not x.is_cpu:
        return None
    settings = planner.settings
    order = name_order(settings.hessian.kind == "exact", planner.plan.rules.name == SPARSE_RULES)
    with planner.problem.count_time():
        outline = trace.open(
            x, members, MISFIT if settings.build_model is build_gauss_newton_model else order
        )
    return outline and Kind(settings, outline, has_qpth())


def run_program(planner: Planner, state: State, stretch: Stretch) -> Course | None:
    """Advance running members. None means that they must all be left to torch."""
    if (trace := planner.callable_trace) is None:
        return None
    try:
        course = _launch(planner, trace, state, stretch)
        return course if course is None or trace.is_trusted else _confirm(planner, trace, course)
    except Untraceable as reason:
        trace.give_up(reason)
    except Exception as error:  # A check of the trace has called the functions outside their domain.
        if not is_domain_error(error, planner.problem.functions.domain_errors):
            raise
    return None


@lru_cache(MAX_KEPT_LOOPS)
def find_loop(kind: Kind) -> Programs:
    def iterate(
        state: State, given: MemberData, turns: Tensor, with_report: bool, places: Tensor | None
    ) -> Course:
        report = StepReport.of_no_step(state, state.region.radius) if with_report else None
        watch = None if places is None else make_writer(*keep_visible((places, turns)))
        return run_members(
            *kind.make_parts(given), kind.settings, Course(state.running, turns, state, report), watch
        )

    return Programs(iterate)


def _launch(planner: Planner, trace: Traced, state: State, stretch: Stretch) -> Course | None:
    x, members = state.iterate.x, state.members
    if (kind := find_kind(planner, x, members)) is None:
        return None
    if kind.settings.hessian.kind != "exact":
        state = state._replace(quasi_newton=state.quasi_newton.make_room())
    seconds = min(stretch.seconds, measure_time_left() - GRACE)
    launch = Launch(lambda order: trace.link(order, x, members), seconds, stretch.to_come, stretch.is_first)
    turns = torch.full_like(members, stretch.turns)
    places = stretch.journal and stretch.journal.make_places(members)
    data = trace.select_data(x, members)

    def run_trial(own: Launch, turns: Tensor | int) -> Course | None:
        few = torch.arange(0, len(x), -(-len(x) // TRIAL_MEMBERS), device="cpu")
        given = *take((state, data), few), torch.zeros_like(few) + turns, stretch.with_report, None
        return (found := find_loop(kind).run(given, own)) and found[0]

    if planner.uses_kernel:
        offload(planner, launch, run_trial)
    found = find_loop(kind).run((state, data, turns, stretch.with_report, places), launch)
    planner.solver.solves += launch.calls.get("solve_all", 0)
    planner.solver.seconds += sum(launch.kernel_seconds.values())
    planner.problem.seconds += sum(launch.function_seconds.values())
    return found and found[0]


def _confirm(planner: Planner, trace: Traced, course: Course) -> Course | None:
    """Take the values that the members show from the user's own functions, if the trace agrees with them."""
    state = course.state
    (x, _, earlier, _), outcome, running = state.iterate, state.outcome, state.running
    shown = choose(running, x, outcome.best.x)
    with planner.problem.count_time():
        values = trace.confirm(shown, state.members, earlier.low.shape[1])
    if values is None:
        return None
    iterate = state.iterate.revise(x, choose((shown == x).all(1), values, earlier))
    best = choose(running, outcome.best, outcome.best.with_values(values))
    return course._replace(state=state._replace(iterate=iterate, outcome=outcome.report(best)))
