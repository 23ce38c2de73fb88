"""Stands between a run and the iteration, and sends each member to its next round."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...batch import choose, each, indices, largest, no_one, take
from ...compiler import may_hold
from ...problem.base import Problem
from ...problem.kinks.graph import has_ties
from ...status import Status
from ...storage import load, schema, store
from ..iteration import Advanced, StepReport, Stopped, conclude
from ..state import State
from ..variants import Settings
from . import closing, opening, steps
from .detection import ON_KINK_POWER
from .record import RoundState, RoundStates, change_some

# Testing a step for crossed kinks costs two evaluations. Early steps cross kinks harmlessly, so the test
# begins at this iteration.
FIRST_KINK_TEST = 10
# Long steps do too, so only a short one is tested: at first this share of the variables, which grows with the
# square of the run's age.
SHORT_KINK_STEP = 0.01
TIE_TEST = 2  # the iteration at which a tie is no longer the start's
KINK_TEST_SPACING = 1.5  # The run must be this many times as old as at the last test.


class Rounds:
    """Runs the method of multipliers around the iteration, for as long as the run's state lives."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._states = problem, RoundStates(problem)

    def _applies(self, settings: Settings, has_stalled: bool = False) -> bool:
        """Tell whether kinks are smoothed already, or the plan has them tested for."""
        tests = settings.tests_stalls_for_kinks if has_stalled else settings.tests_for_kinks
        return tests or bool(self.problem.smoothing.kinks)

    def review_step(self, advanced: Advanced, settings: Settings) -> Advanced:
        """Adapt the envelopes after a step, end the rounds that are done, and test poor steps for kinks."""
        if not self._applies(settings):
            return advanced
        (state, report), rounds, counters = advanced, self._states, advanced[0].counters
        state, tested = self._test_ties(state, settings), is_suspect(state, report)
        if not (self.problem.smoothing.kinks or bool(tested.any())):
            return state, report
        own, has_time = rounds.read(state), counters.has_time
        if bool(own.is_smoothed.any()):
            state = steps.adapt(rounds, state, report, own.is_smoothed, settings)
            own, is_solved, is_long = steps.review_round(own, state, report, settings)
            rounds.write(state, own)
            ends = own.is_smoothed & has_time & ~own.is_stale & (is_solved | is_long)
            ends &= own.idle < closing.IDLE_ROUNDS
            state = change_some(
                state,
                ends,
                lambda part: closing.end_round(rounds, part, is_solved[ends], settings.tolerances),
            )
            state = change_some(state, own.is_stale & has_time, lambda part: opening.widen(rounds, part))
        tested &= (
            ~own.is_smoothed & has_time & (counters.age >= KINK_TEST_SPACING * (own.began - counters.began))
        )
        state = change_some(
            state, tested, lambda part: opening.smooth_at_step(rounds, part, report.x[tested], settings)
        )
        return state, report

    def _test_ties(self, state: State, settings: Settings) -> State:
        """Smooth the members whose values are still tied after their first steps."""
        problem, counters = self.problem, state.counters
        if not problem.smoothing.profile.has_spectra or (latest := problem.autograd.latest) is None:
            return state
        is_due, outputs = counters.age == TIE_TEST, [latest.tape.loss, latest.tape.rows, *latest.tape.losses]
        if not (bool(is_due.any()) and has_ties(outputs, problem.epsilon**ON_KINK_POWER)):
            return state
        is_due &= counters.has_time & ~self._states.find_smoothed(state)
        return change_some(state, is_due, lambda part: opening.smooth_at_tie(self._states, part, settings))

    def conclude(self, stopped: Stopped, settings: Settings) -> list[Advanced]:
        """Send stopped members to their next round, and leave the rest to the iteration's `conclude`."""
        (subproblem, state), rounds = stopped, self._states
        status = state.outcome.status
        has_stalled = settings.tests_stalls_for_kinks and bool((status == Status.STALLED).any())
        if not self._applies(settings, has_stalled):
            return [conclude(self.problem, stopped, settings)]
        is_smoothed = rounds.find_smoothed(state)
        # A subgradient that shows the violation to be stationary does so on a kink too.
        has_failed = (status > Status.INFEASIBLE) & (status != Status.UNBOUNDED) & state.counters.has_time
        state = change_some(
            state, has_failed & ~is_smoothed, lambda part: opening.smooth_at_failure(rounds, part, settings)
        )
        state = change_some(
            state,
            is_smoothed & (status != Status.MAX_ITER),
            lambda part: closing.end_round(rounds, part, part.running, settings.tolerances),
        )
        if not len(going := indices(state.running)):
            return [self._conclude_last_round(Stopped(subproblem, state), settings)]
        part, radius = take((state, subproblem.radius), going)
        advanced = [
            (part._replace(counters=part.counters.add(iterations=1)), StepReport.of_no_step(part, radius))
        ]
        if len(rest := indices(~state.running)):
            advanced.append(self._conclude_last_round(take(Stopped(subproblem, state), rest), settings))
        return advanced

    def _conclude_last_round(self, stopped: Stopped, settings: Settings) -> Advanced:
        (state, report), rounds = conclude(self.problem, stopped, settings), self._states
        is_smoothed, optimal = rounds.find_smoothed(state), state.outcome.status == Status.OPTIMAL
        profile, was_optimal = self.problem.smoothing.profile, stopped.state.outcome.status == Status.OPTIMAL
        state = self.finish(state, settings)
        if profile.has_spectra:
            is_refuted = was_optimal & (state.outcome.status == Status.STALLED) & ~is_smoothed
            state = change_some(
                state,
                is_refuted & state.counters.has_time,
                lambda part: opening.smooth_at_failure(rounds, part, settings),
            )
        # A ridge of a spectrum alone needs no test: it falls away on all sides, as any probe has seen.
        if profile.has_kinks or not profile.has_spectra:
            state = change_some(
                state, optimal & ~is_smoothed, lambda part: opening.smooth_at_success(rounds, part, settings)
            )
        return state, report

    def finish(self, state: State, settings: Settings) -> State:
        """Give the smoothed members that have ended their true values."""
        ended = self._states.find_smoothed(state) & ~state.running
        return change_some(state, ended, lambda part: closing.finish(self._states, part, settings.tolerances))

    def report_truly(self, advanced: Advanced) -> Advanced:
        """Evaluate the true functions for a run that is watched, at its latest and its present points."""

        def change(state: State) -> State:
            state, true = self._states.evaluate(state, state.outcome.latest.x)
            outcome = state.outcome.record(state.outcome.latest.with_values(true), no_one(state.members))
            state = state._replace(outcome=outcome)
            return self._states.evaluate(state, state.iterate.x)[0] if bool(state.running.any()) else state

        if not self.problem.smoothing.kinks:
            return advanced
        return change_some(advanced[0], self._states.find_smoothed(advanced[0]), change), advanced[1]

    def show(self, state: State) -> State:
        """Put in the true values at the present points, for a Result. They are NaN if an error left none."""
        if not self.problem.smoothing.kinks or not len(state.members):
            return state
        own, (x, _, values, _) = self._states.read(state), state.iterate
        true = choose((own.true_x == x).all(1), own.true_values, each(lambda part: part * torch.nan, values))
        return state._replace(iterate=state.iterate.revise(x, choose(own.is_smoothed, true, values)))

    def evaluate_loss(self, state: State, x: Tensor, loss: Any) -> Any:
        """Give the true loss at `x`, in the form of this one that the closure has returned."""
        if not self.problem.smoothing.kinks:
            return loss
        true = self._states.evaluate(state, x)[1].loss
        return true.to(loss).view_as(loss).clone() if isinstance(loss, Tensor) else float(true[0])

    def begin_problem(self, state: State, changed: Tensor, had_ended: Tensor) -> None:
        """Forget the rounds of the members whose functions or point have `changed`."""
        if not bool(changed.any()):
            return
        latest = self.problem.autograd.latest
        if latest is not None and not self.problem.smoothing.kinks:  # The closure may be another.
            self.problem.functions.read_kinks(latest.tape)
        if self._states.whole is not None:
            own = self._states.read(state).begin_problem(changed)
            is_stale = own.is_stale | (own.is_smoothed & changed & had_ended)
            began = state.counters.iterations.where(changed, own.began)
            self._states.write(state, own._replace(is_stale=is_stale, began=began))

    def clear(self) -> None:
        """Make all kinks sharp again, for a run that begins anew."""
        self._states.whole = None
        if self.problem.smoothing.kinks:
            self.problem.smoothing.restore(None)
            self.problem.note_smoothing()

    def save(self) -> dict[str, Any] | None:
        if (whole := self._states.whole) is None:
            return None
        return {"envelopes": self.problem.smoothing.save(), **store(each(torch.clone, whole), schema.ROUNDS)}

    def restore(self, stored: Mapping[str, Any] | None) -> None:
        if stored is not None:
            self._states.whole = load(RoundState, schema.ROUNDS, stored, self.problem.variables.device)
            self.problem.adopt_envelopes(stored["envelopes"])


def is_suspect(state: State, report: StepReport) -> Tensor:
    """Tell whether a kink may have spoilt the step."""
    age, x = state.counters.age, state.outcome.latest.x
    if not may_hold(is_old := age >= FIRST_KINK_TEST):
        return is_old
    length, extent = (largest(state.scaling.to_model(part)) for part in (report.x - x, x))
    is_short = length <= SHORT_KINK_STEP * (age.double() / FIRST_KINK_TEST).square() * extent.clamp_min(1.0)
    return is_old & is_short & ~(report.ratio >= steps.DAMPING_RISE_RATIO)
