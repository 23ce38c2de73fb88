"""Carries a run of the trust-region method from one `TRNLP.step` to the next."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.hessian.quasi_newton import QuasiNewton
from ..algorithm.kinks import Rounds
from ..algorithm.recovery import reopen
from ..algorithm.state import State
from ..batch import choose, each, everyone
from ..batch.allocation import reuse_memory
from ..plan import Plan
from ..planning.facts import Basis, Evidence, Origin
from ..planning.method import watches_for_minibatches
from ..planning.planner import Planner
from ..problem.closures import Closures
from ..problem.entry import run_then
from ..problem.rows import Rows
from ..problem.stale import explain_old_graph
from ..problem.values import Values
from ..status import Status
from ..storage import LayoutError, check_layout, load, schema, store
from ..text.messages import Cause
from ..uncertainty import estimate_covariance
from .base import MAX_SKIPPED_BATCHES, Account, Call, Handover, is_late
from .detector import Detector
from .revision import evaluate_jumps, find_changes, reported_x, revise
from .run import Run
from .snapshot import Observer, Snapshot
from .start import start_cold


class _Given(NamedTuple):
    """What the user has left for a step."""

    x: Tensor  # the parameters' point, within the bounds
    has_new_bounds: Tensor


class TrustRegionMethod:
    """The `Method` of Liu and Yuan, for a closure that the user is free to change between steps."""

    def __init__(self, planner: Planner, closures: Closures, observe: Observer) -> None:
        self._planner = planner
        self._problem = planner.problem
        self._closures = closures
        self._observe = observe
        self._options, variables = planner.options, closures.variables
        self._rounds = Rounds(self._problem)
        self._detector = Detector(self._problem, closures, watches_for_minibatches(self._options))
        self._members = torch.arange(variables.size, device=variables.device)
        self.state: State | None = None
        self.rows = Rows(None, [], variables.batched)  # those that the state is about
        self._basis = Basis(self._options.hessian)  # that made the state
        self._is_planned = False  # whether the planner's settings are the state's
        self._is_loaded = False  # whether the state has yet to meet the constraints
        self._skipped = 0  # closures in a row
        self._culprits = self._members  # the first of the loss and the rows to differ from the last step's
        self._covariance: Tensor | None = None
        self._judged: tuple[Tensor | None, bool] = None, False  # the statuses, and whether all have ended
        self._posed_at = 0.0  # the seconds that had been spent when the problem last changed

    @property
    def has_begun(self) -> bool:
        return self.state is not None

    @property
    def done(self) -> bool:
        if self.state is None:
            return False
        if self._judged[0] is not (status := self.state.outcome.status):  # A device waits at each look.
            self._judged = status, bool(status.all())
        return self._judged[1]

    @property
    def evidence(self) -> Evidence | None:
        return Evidence.MINIBATCHES if self._detector.has_found_minibatches else None

    def step(self, call: Call) -> Any:
        self._detector.has_found_minibatches = False
        self._within_step(call, False, partial(self._step, call))
        return self._closures.first_loss

    def _step(self, call: Call, given: _Given) -> None:
        # Whether the problem has changed is not known yet. The plan is made anew only if it has.
        before, fresh = self.state, call.began + (self._options.max_time or math.inf)
        self._planner.set_deadline(fresh if call.budget is None else call.budget.deadline)
        if (changed := self._update(given, call)) is None:
            return
        assert self.state is not None
        deadline, self._covariance = self._find_deadline(call, changed), None
        watch = self._detector.begin_watch(before, self.state, changed, call.budget is not None)
        self._planner.set_deadline(deadline)
        self._within_run(partial(self._iterate, call, deadline))
        self._detector.end_watch(watch, self.state)
        self.state = self._review_endings(evaluate_jumps(self._problem, self.state), changed, call)
        self._estimate_errors()

    def stop(self, call: Call, reason: Status) -> None:
        def act(_: _Given) -> None:
            self._within_run(lambda run: run.stop(reason))
            self._estimate_errors()

        self._within_step(call, True, act)

    def _estimate_errors(self) -> None:
        if self.state is not None and self._options.errors is not None and self.done:
            ending = Snapshot.of_state(self._rounds.show(self.state), False).ending
            self._covariance = estimate_covariance(self._planner, ending, self._members)

    def hand_over(self) -> Handover | None:
        state, handover = self.state, None
        if state is not None:
            handover = Handover(state.counters.counts, self._culprits, None)
            self._detector.undo_streak(state)
        self.state, self._is_planned = None, False
        self._detector.forget()
        self._rounds.clear()
        return handover

    def take_over(self, handover: Handover) -> None:
        if handover.estimate is None:
            return
        point, values, self.rows = handover.estimate
        state = State.start(point.x, self._members, values, self._basis.hessian, 0)
        self.state = state._replace(
            multipliers=point.multipliers,
            outcome=state.outcome.record(point, state.running),
            counters=state.counters.carry_over(handover.counts),
        )
        self._skipped = MAX_SKIPPED_BATCHES  # The estimates are no reason to pass over a closure.

    def give_account(self) -> Account | None:
        if self.state is None:
            return None
        snapshot = Snapshot.of_state(self._rounds.show(self.state), self._basis.hessian != "exact")
        covariance = self._covariance if self.done else None
        return Account(snapshot, self.rows, self._describe_plan(snapshot), self._basis, covariance=covariance)

    def save(self) -> dict[str, Any]:
        return {
            **self._basis.save(),
            **self.rows.save(),
            "state": self.state and store(each(torch.clone, self.state), schema.STATE),
            "passed_over": self._skipped,
            "rounds": self._rounds.save(),
            "streak": self._detector.save(),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        variables, basis = self._problem.variables, Basis.restore(stored)
        if stored["state"] is not None:
            if self._options.hessian not in ("auto", basis.hessian):
                raise ValueError(
                    f"the state_dict holds the curvature of hessian={basis.hessian!r}, but this "
                    f"optimizer has hessian={self._options.hessian!r}; build it with the stored one"
                )
            self.state, self._is_loaded = load(State, schema.STATE, stored["state"], variables.device), True
            self._rounds.restore(stored["rounds"])
        self.rows = Rows.restore(stored, variables.batched)
        self._skipped = stored["passed_over"]
        self._basis = basis
        self._detector.restore(stored["streak"])

    def _describe_plan(self, snapshot: Snapshot) -> Plan:
        """Give the plan that made the state. For a loaded state that is the stored one, until a step."""
        return self._planner.describe(snapshot.is_approximated) if self._is_planned else self._planner.plan

    def _find_deadline(self, call: Call, changed: Tensor) -> float | None:
        """Find the time limit. In a loop over `step` it counts from when the problem last changed."""
        if call.budget is not None or self._options.max_time is None:
            return None if call.budget is None else call.budget.deadline
        if bool(changed.any()):
            self._posed_at = call.spent
        return call.began + self._options.max_time - (call.spent - self._posed_at)

    def _iterate(self, call: Call, deadline: float | None, run: Run) -> None:
        options, closures = self._options, self._closures
        seconds = (options.max_time if call.budget is None else call.budget.seconds) or 0.0
        # Processes that share a problem must keep pace, whichever of them reports.
        keeps_pace = not call.to_the_end or options.process_group is not None
        while run.running:
            run.keep_time(partial(is_late, self._problem.processes, deadline), seconds)
            run.advance(keeps_pace or closures.has_side_effects)
            if not call.to_the_end or closures.has_side_effects:
                break

    def _review_endings(self, state: State, changed: Tensor, call: Call) -> State:
        """Withhold the endings of a closure that may be one minibatch of many, or may change itself."""
        has_side_effects = self._closures.has_side_effects
        if call.continues_solve and has_side_effects:
            state = state._replace(
                outcome=state.outcome.blame(changed, Cause.CHANGING_FUNCTION, self._culprits)
            )
        if call.budget is not None and not has_side_effects:
            return state
        status = state.outcome.status
        unconfirmed = changed & (status != Status.RUNNING) & (status < Status.MAX_ITER)
        counters = state.counters.add(iterations=0 if call.budget is None else unconfirmed)
        return state.with_status(status * ~unconfirmed)._replace(counters=counters)

    def _within_step(self, call: Call, again: bool, action: Callable[[_Given], None]) -> None:
        """Give the action the parameters and the bounds, and leave the parameters at an accepted point."""
        problem, before = self._problem, self.state
        held = problem.variables.read()
        has_new_bounds = torch.zeros_like(self._members, dtype=torch.bool)
        if self._is_planned:
            (lower, upper), (old_lower, old_upper) = call.bounds, problem.bounds.whole
            has_new_bounds = ((lower != old_lower) | (upper != old_upper)).any(1)
        problem.bounds.whole = call.bounds
        inside = problem.bounds.project(held, self._members)

        def act() -> None:
            nonlocal inside
            assert call.closure is not None
            self._closures.begin(call.closure, again)
            problem.evaluator.refresh()
            try:
                action(_Given(inside, has_new_bounds))
            except LayoutError:
                inside = held
                raise
            except RuntimeError as error:
                explain_old_graph(error)
                raise

        def end() -> None:
            problem.evaluator.forget()
            self._closures.end(
                inside if self.state is None or self.state is before else reported_x(self.state)
            )

        run_then(act, end)

    def _within_run(self, action: Callable[[Run], None]) -> None:
        """Give the action a run from the state, which that replaces however it ends."""
        assert self.state is not None
        run = Run(self._planner, self._rounds, self.state, self._observe)

        def keep() -> None:
            self.state, self._basis = run.gather(lambda state: state), self._planner.basis

        with reuse_memory():
            run_then(partial(action, run), keep)

    def _update(self, given: _Given, call: Call) -> Tensor | None:
        """Bring the state up to date with the closure, and return the members whose problem has changed.

        Returns None for a closure to pass over.
        """
        problem, state, budget = self._problem, self.state, call.budget
        changed = everyone(self._members)
        if state is not None:
            x, values, edited = self._evaluate_anew(state, given)
            if not self._is_planned or self._planner.facts.is_cut_short:
                state = self._resume(state)
        if state is None or problem.rows.layout != self.rows.layout:
            self._rounds.clear()
            self._is_planned = False
            fresh = start_cold(self._planner, given.x, self._members, Origin.COLD)
            counters = fresh.counters if state is None else fresh.counters.carry_over(state.counters.counts)
            state = fresh._replace(counters=counters)
        elif budget is None and self._skips(state, values):
            return None
        else:
            if budget and budget.iterations and not call.continues_solve:
                state = reopen(state, state.outcome.status == Status.STALLED)
            state, changed = self._follow_changes(state, x, values, edited)
            self._correct_first_loss(state, x, values, given.x, changed)
        if budget is None:
            state = state._replace(counters=state.counters.allow(changed, int(self._options.max_iter)))
        elif not call.continues_solve:
            state = state._replace(counters=state.counters.allow(everyone(changed), budget.iterations))
        self.state, self.rows, self._basis, self._is_planned = state, problem.rows, self._planner.basis, True
        return changed

    def _evaluate_anew(self, state: State, given: _Given) -> tuple[Tensor, Values, Tensor]:
        """Find the point to go on from, its values, and the members whose point or bounds were set."""
        problem = self._problem
        # A finished member shows its best point, but goes on from its last.
        edited = given.has_new_bounds | (given.x != reported_x(state)).any(1)
        x = choose(edited, given.x, problem.bounds.project(state.iterate.x, self._members))
        values = problem.values(x, self._members)
        if not bool((state.running | values.finite()).all()):
            # Functions that have turned NaN must not move a finished member off the point that it shows.
            edited |= ~values.finite() & (given.x != x).any(1)
            x = choose(edited, given.x, x)
            values = problem.values(x, self._members)
        return x, values, edited

    def _follow_changes(
        self, state: State, x: Tensor, values: Values, edited: Tensor
    ) -> tuple[State, Tensor]:
        self._culprits = find_changes(values, state, self._problem.epsilon).byte().argmax(1)
        had_ended = ~state.running
        state, changed = revise(state, x, values, edited, self._problem)
        self._rounds.begin_problem(state, changed, had_ended)
        return state._replace(quasi_newton=state.quasi_newton.drop_pair(changed)), changed

    def _correct_first_loss(
        self, state: State, x: Tensor, values: Values, shown: Tensor, changed: Tensor
    ) -> None:
        """Make the step's loss the true one at the point that was `shown`, if the closure ran elsewhere."""
        loss = self._closures.first_loss
        if isinstance(loss, Tensor) and not torch.equal(x, shown):
            there = state.outcome.best.loss.where((x != shown).any(1) & ~changed, values.loss)
            loss = there.to(loss).view_as(loss)
        self._closures.first_loss = self._rounds.evaluate_loss(state, shown, loss)

    def _skips(self, state: State, values: Values) -> bool:
        """Tell whether to pass over a closure that has no finite values, or that shows itself a minibatch."""
        skips = not bool((values.finite() | ~state.iterate.values.finite() | ~state.running).any())
        self._skipped = self._skipped + 1 if skips else 0
        self._detector.examine_gaps(state, values, self._skipped)
        return 0 < self._skipped <= MAX_SKIPPED_BATCHES or self._detector.has_found_minibatches

    def _resume(self, state: State) -> State:
        """Plan how to go on from a state that was made elsewhere, and drop what the plan cannot use of it."""
        if self._is_loaded:
            check_layout(self.rows.layout, self._problem.rows.layout, "the loaded state")
        self._is_loaded = False
        x, has_curvature = state.iterate.x, bool(state.quasi_newton.memory.shape[1])
        origin = self._basis.bind(Origin.CURVATURE if has_curvature else Origin.COLD)
        # A run whose time ran out before its first iteration is bound to nothing.
        self._planner.begin(
            x, self._members, origin if bool(state.counters.iterations.any()) else Origin.COLD
        )
        basis = self._planner.basis
        if basis != self._basis:
            state = state._replace(quasi_newton=QuasiNewton.start(x, basis.hessian))
        if not basis.shares_penalty(self._basis):
            state = state._replace(penalty=state.penalty.reset(everyone(self._members)))
        return state
