"""All iterations of a member, up to its status, as one rule. This is what runs as one program."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from torch import Tensor

from ..compiler import is_interrupted, needs_torch, repeat, when
from ..problem.base import Problem
from ..qp import Solver
from .iteration import StepReport, iterate_and_conclude
from .kinks.rounds import is_suspect
from .state import State
from .variants import Settings

CLEARANCE_POWER = 0.25  # of the precision. That is wider than the test for ridges looks.


class Course(NamedTuple):
    """Members on their way."""

    goes_on: Tensor  # In the end it marks those that have left the program, since they need torch.
    turns: Tensor  # the iterations that each may still make
    state: State
    report: StepReport | None  # of the last iteration, if that is wanted


class _Loop(NamedTuple):
    problem: Problem
    solver: Solver
    settings: Settings
    watch: Callable[[Course], None] | None
    l1: bool  # whether it is for the members that have changed to that norm


def run_members(
    problem: Problem,
    solver: Solver,
    settings: Settings,
    start: Course,
    watch: Callable[[Course], None] | None = None,
) -> Course:
    """Iterate while the members have turns left. `watch` sees them after each, with the report."""
    course = start._replace(goes_on=start.goes_on & ~start.state.recovery.l1)
    course = _run_in_norm(course, _Loop(problem, solver, settings, watch, False))
    is_due = course.state.recovery.l1 & course.state.running
    arguments = (
        course._replace(goes_on=is_due),
        _Loop(problem, solver, settings._replace(norm="l1"), watch, True),
    )
    return when(is_due, _run_in_norm, arguments, course, is_rare=True)


def _run_in_norm(course: Course, loop: _Loop) -> Course:
    start = course._replace(goes_on=course.goes_on & (course.turns > 0) & ~is_interrupted(course.turns))
    return repeat(None, _take_turn, start, (loop,), may_leave=True)


def _take_turn(course: Course, loop: _Loop) -> Course:
    state, report = iterate_and_conclude(loop.problem, loop.solver, course.state, loop.settings)
    if loop.settings.tests_for_kinks:
        is_due = is_suspect(state, report)
        needs_torch(when(~state.running, _may_be_on_a_kink, (loop, state), is_due))
    if loop.settings.yields_at_a_restart:
        needs_torch(state.has_setback(loop.settings.yields_at_restoration))
    turns = course.turns - 1
    goes_on = state.running & (state.recovery.l1 == loop.l1) & (turns > 0) & ~is_interrupted(turns)
    if loop.watch is not None:
        loop.watch(Course(goes_on, turns, state, report))
    return Course(goes_on, turns, state, None if course.report is None else report)


def _may_be_on_a_kink(loop: _Loop, state: State) -> Tensor:
    """Tell whether an ending needs the test for ridges, which calls the user's functions."""
    clearance = cast(Any, loop.problem).measure_clearance(state.outcome.best.x)
    return clearance <= loop.settings.tolerances.epsilon**CLEARANCE_POWER
