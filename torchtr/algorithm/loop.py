"""All iterations of a member, up to its status, as one rule. This is what runs as one program."""

from typing import NamedTuple

from torch import Tensor

from ..compiler import is_interrupted, needs_torch, repeat, when
from ..problem.base import Problem
from ..qp import Solver
from .iteration import StepReport, iterate_and_conclude
from .kinks.rounds import is_suspect
from .state import State
from .variants import Settings


class Course(NamedTuple):
    """Members on their way."""

    goes_on: (
        Tensor  # In the end it marks those that have left the program, before an iteration that needs torch.
    )
    turns: Tensor  # the iterations that each may still make
    state: State
    report: StepReport | None  # of the last iteration, if it is wanted


def run_members(
    problem: Problem, solver: Solver, state: State, settings: Settings, turns: Tensor, with_report: bool
) -> Course:
    """Make up to so many iterations. A member that changes to the L1 norm goes on in a loop for that."""
    report = StepReport.of_no_step(state, state.region.radius) if with_report else None
    course = _run_in_norm(
        Course(state.running & ~state.recovery.l1, turns, state, report), problem, solver, settings, False
    )
    changed = course._replace(goes_on=course.state.recovery.l1)
    is_due, in_l1 = changed.goes_on & course.state.running, settings._replace(norm="l1")
    return when(is_due, _run_in_norm, (changed, problem, solver, in_l1, True), course, is_rare=True)


def _run_in_norm(course: Course, problem: Problem, solver: Solver, settings: Settings, l1: bool) -> Course:
    start = course._replace(goes_on=course.goes_on & (course.turns > 0) & ~is_interrupted(course.turns))
    return repeat(None, _take_turn, start, (problem, solver, settings, l1), may_leave=True)


def _take_turn(course: Course, problem: Problem, solver: Solver, settings: Settings, l1: bool) -> Course:
    state, report = iterate_and_conclude(problem, solver, course.state, settings)
    if settings.tests_for_kinks:
        needs_torch(is_suspect(state, report))
    turns = course.turns - 1
    goes_on = state.running & (state.recovery.l1 == l1) & (turns > 0) & ~is_interrupted(turns)
    return Course(goes_on, turns, state, None if course.report is None else report)
