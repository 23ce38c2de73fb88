"""Carries a trust-region run from one `TRNLP.step` to the next, while the user is free to change anything."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.hessian.quasi_newton import QuasiNewton
from ..algorithm.kinks import Rounds
from ..algorithm.recovery import reopen
from ..algorithm.state import State
from ..algorithm.termination.outcome import Diagnosis
from ..algorithm.variants import Settings
from ..batch import choose, each, indices
from ..batch.allocation import reuse_memory
from ..distributed.shards import build_problem
from ..options import Options
from ..problem.bounds import BoundsReader
from ..problem.rows import Rows
from ..problem.stale import explain_old_graph
from ..problem.values import Values
from ..problem.variables import Variables
from ..qp import Solver
from ..result import Result
from ..status import Status
from ..storage import LayoutError, check_layout, load, schema, store
from ..text.causes import Cause
from .results import Snapshot, build_result
from .revision import evaluate_jumps, find_changes, reported_x, revise
from .run import Observer, Run
from .settings import choose_rules, choose_settings
from .sparsity import has_many_rows
from .start import start_cold

# A minibatch that lacks a class may have no finite value. Only more than this many in a row are a fault.
MAX_SKIPPED_BATCHES = 5


class Budget(NamedTuple):
    """What one call of solve may spend."""

    iterations: int
    deadline: float | None  # by time.perf_counter
    seconds: float | None

    @classmethod
    def start(cls, iterations: int, seconds: float | None) -> "Budget":
        return cls(iterations, None if seconds is None else time.perf_counter() + seconds, seconds)


class Stepper:
    """The run on one fixed set of parameters."""

    def __init__(self, variables: Variables, constraints: Any, options: Options, observe: Observer) -> None:
        self.options, self._observe, self.solver = options, observe, Solver(options.qp)
        self._bounds_reader, absent = BoundsReader(variables), [None] * len(variables.tensors)
        self.set_bounds(absent, absent)
        self.problem = build_problem(variables, self.bounds, constraints, options)
        self.rounds = Rounds(self.problem)
        self.members = torch.arange(variables.size, device=variables.device)
        self.state: State | None = None
        self.rows = Rows(None, [], variables.batched)  # those that the state is about
        self.hessian, self.stabilised = options.hessian, False
        self.solving = False  # whether the present call of solve has had its first step
        self.skipped = 0
        self._culprits = self.members  # the first of the loss and the rows to differ from the last step's
        self.seconds = 0.0
        self._posed_at = 0.0  # `seconds` when the problem last changed
        self._settings: Settings | None = None
        self._is_loaded = False  # whether the state has yet to meet the constraints

    def set_bounds(self, lowers: Sequence[Any], uppers: Sequence[Any]) -> None:
        """Each parameter's, for the next step."""
        self.bounds = self._bounds_reader.read(lowers, uppers)

    def serves(self, parameters: Sequence[Tensor]) -> bool:
        """Whether these are still the same tensors, with the same shapes, dtypes and device."""
        variables = self.problem.variables
        leading = (variables.size,) * variables.batched
        return len(parameters) == len(variables.shapes) and all(
            new is old
            and new.shape == leading + shape
            and new.dtype == dtype
            and new.device == variables.device
            for new, old, shape, dtype in zip(
                parameters, self.problem.parameters, variables.shapes, variables.dtypes, strict=True
            )
        )

    @property
    def done(self) -> bool:
        return self.state is not None and bool(self.state.outcome.status.all())

    def step(self, closure: Callable[[], Any], budget: Budget | None, to_the_end: bool) -> Any:
        """One iteration, or all of them. `budget` is that of the call of solve, if this is part of one."""
        problem, began, continues = self.problem, time.perf_counter(), self.solving and budget is not None
        with self._open_step(closure, again=False) as (given, new_bounds):
            before = self.state
            changed = self._update(given, new_bounds, budget)
            if changed is None:
                return problem.first_loss
            deadline = None if budget is None else budget.deadline
            if budget is None and self.options.max_time is not None:
                self._posed_at = self.seconds if bool(changed.any()) else self._posed_at
                deadline = began + self.options.max_time - (self.seconds - self._posed_at)
            seconds = (self.options.max_time if budget is None else budget.seconds) or 0.0
            with self._watch(before, changed, budget), self._open_run() as run:
                # Processes that share a problem must keep pace, whichever of them reports.
                watched = not to_the_end or self.options.reports or self.options.process_group is not None
                while run.running:
                    run.keep_time(partial(self._is_late, deadline), seconds)
                    run.advance(watched or problem.has_side_effects)
                    if not to_the_end or problem.has_side_effects:
                        break
            assert self.state is not None
            self.state = evaluate_jumps(problem, self.state)
            if continues and problem.has_side_effects and len(members := indices(changed)):
                cause = Diagnosis(torch.full_like(members, Cause.CHANGING_FUNCTION), self._culprits[members])
                self.state = self.state._replace(outcome=self.state.outcome.blame(members, cause))
            if budget is None or problem.has_side_effects:
                # This closure may be one minibatch of many, or change itself. An ending takes a second look.
                status = self.state.outcome.status
                unconfirmed = changed & (status != Status.RUNNING) & (status < Status.MAX_ITER)
                counters = self.state.counters.add(iterations=0 if budget is None else unconfirmed)
                self.state = self.state.with_status(status * ~unconfirmed)._replace(counters=counters)
        return problem.first_loss

    def stop(self, closure: Callable[[], Any], reason: Status) -> None:
        """End the run as the callback has asked."""
        with self._open_step(closure, again=True), self._open_run() as run:
            run.stop(reason)

    def _is_late(self, deadline: float | None, margin: float = 0.0) -> bool:
        return deadline is not None and self.problem.holds_anywhere(time.perf_counter() + margin > deadline)

    def _watch(
        self, before: State | None, changed: Tensor, budget: Budget | None
    ) -> AbstractContextManager[None]:
        """Around the iterations of a step that began with the state `before`."""
        return nullcontext()

    @contextmanager
    def _open_step(self, closure: Callable[[], Any], again: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """The parameters' point, and the members with new bounds. The parameters end at an accepted point."""
        began, problem, before = time.perf_counter(), self.problem, self.state
        given = problem.variables.read()
        new_bounds = torch.zeros_like(self.members, dtype=torch.bool)
        if self._settings is not None:
            new_bounds = ((self.bounds[0] != problem.lower) | (self.bounds[1] != problem.upper)).any(1)
        problem.lower, problem.upper = self.bounds
        inside = problem.project(given, self.members)
        problem.begin(closure, again)
        try:
            yield inside, new_bounds
        except LayoutError:
            inside = given
            raise
        except RuntimeError as error:
            explain_old_graph(error)
            raise
        finally:
            problem.end(inside if self.state is None or self.state is before else reported_x(self.state))
            self.seconds += time.perf_counter() - began

    @contextmanager
    def _open_run(self) -> Iterator[Run]:
        """A run from the state, which it replaces however it ends."""
        assert self.state is not None and self._settings is not None
        run = Run(self.rounds, self.solver, self._settings, self.options, self.state, self._observe)
        try:
            with reuse_memory():
                yield run
        finally:
            self.state, self._settings = run.gather(lambda state: state), run.settings
            self.hessian, self.stabilised = run.settings.hessian.kind, run.settings.is_stabilised

    def _update(self, given: Tensor, new_bounds: Tensor, budget: Budget | None) -> Tensor | None:
        """Bring the state up to date with the closure, and return the members whose problem has changed.

        Returns None for a closure to pass over.
        """
        problem, state, settings = self.problem, self.state, self._settings
        changed = everyone = torch.ones_like(new_bounds)
        if state is not None:
            # A finished member shows its best point, but goes on from its last.
            edited = new_bounds | (given != reported_x(state)).any(1)
            x = choose(edited, given, problem.project(state.iterate.x, self.members))
            values = problem.values(x, self.members)
            if not bool((state.running | values.finite()).all()):
                # Functions that have turned NaN must not move a finished member off the point that it shows.
                edited |= ~values.finite() & (given != x).any(1)
                x = choose(edited, given, x)
                values = problem.values(x, self.members)
            if settings is None:
                settings, state = self._resume(state)
        if state is None or settings is None or problem.rows.layout != self.rows.layout:
            self.rounds.clear()
            settings, fresh = start_cold(problem, given, self.members, self.options)
            counters = fresh.counters if state is None else fresh.counters.carry_over(state.counters)
            state = fresh._replace(counters=counters)
        elif budget is None and self._skips(state, values):
            return None
        else:
            if budget and budget.iterations and not self.solving:
                state = reopen(state, state.outcome.status == Status.STALLED)
            self._culprits = find_changes(values, state, problem.epsilon).byte().argmax(1)
            had_ended = ~state.running
            state, changed = revise(state, x, values, edited, problem)
            self.rounds.begin_problem(state, changed, had_ended)
            state = state._replace(quasi_newton=state.quasi_newton.drop_pair(changed))
            if isinstance(problem.first_loss, Tensor) and not torch.equal(x, given):
                shown = state.outcome.best.loss.where((x != given).any(1) & ~changed, values.loss)
                problem.first_loss = shown.to(problem.first_loss).view_as(problem.first_loss)
            problem.first_loss = self.rounds.evaluate_loss(state, given, problem.first_loss)
        if budget is None:
            state = state._replace(counters=state.counters.allow(changed, settings.max_iter))
        elif not self.solving:
            state = state._replace(counters=state.counters.allow(everyone, budget.iterations))
        self.solving = budget is not None
        self.state, self._settings = state, settings
        self.rows, self.hessian, self.stabilised = problem.rows, settings.hessian.kind, settings.is_stabilised
        return changed

    def _skips(self, state: State, values: Values) -> bool:
        skips = not bool((values.finite() | ~state.iterate.values.finite() | ~state.running).any())
        self.skipped = self.skipped + 1 if skips else 0
        return 0 < self.skipped <= MAX_SKIPPED_BATCHES

    def _resume(self, state: State) -> tuple[Settings, State]:
        """Go on from a state that was made elsewhere."""
        if self._is_loaded:
            check_layout(self.rows.layout, self.problem.rows.layout, "the loaded state")
        self._is_loaded = False
        x, has_curvature = state.iterate.x, bool(state.quasi_newton.memory.shape[1])
        if self.stabilised or not has_curvature:
            stabilised = choose_rules(self.problem, x, self.members, self.options, self.stabilised or None)
        elif has_many_rows(self.problem):  # Its curvature may be the limited memory of a sparse run.
            stabilised = choose_rules(self.problem, x, self.members, self.options, False)
        else:  # It was made by the dense rules, which can go on exactly.
            stabilised = False
        settings = choose_settings(self.problem, self.options, stabilised)
        if settings.hessian.kind != self.hessian or stabilised != self.stabilised:
            state = state._replace(quasi_newton=QuasiNewton.start(x, settings.hessian.kind))
        if stabilised != self.stabilised:
            state = state._replace(penalty=state.penalty.reset(self.members >= 0))
        return settings, state

    def result(self) -> Result:
        """The Result as it stands. Before the first step only its point is known."""
        state = self.state
        if state is None:
            x = self.problem.variables.read()
            unknown = x.new_full((len(x), 1), torch.nan)
            state = State.start(x, self.members, Values(unknown[:, 0], *[unknown] * 3), self.hessian, 0)
            state = state._replace(counters=state.counters.add(evaluations=-1))
        rows = self.rows if self.state is not None else Rows(None, [], self.rows.batched)
        return build_result(
            Snapshot.of(self.rounds.show(state), self.hessian, self.stabilised),
            self.problem,
            rows,
            self.solver,
            self.seconds,
        )

    def save(self) -> dict[str, Any]:
        """All that `restore` needs to go on exactly."""
        return {
            "layout": self.problem.variables.layout,
            "hessian": self.hessian,
            "stabilised": self.stabilised,
            **self.rows.save(),
            "qp_counts": [self.solver.solves, self.solver.rescues],
            "state": self.state and store(each(torch.clone, self.state), schema.STATE),
            "passed_over": self.skipped,
            "rounds": self.rounds.save(),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take over what `save` gave, in a stepper that has made no step."""
        variables = self.problem.variables
        check_layout(stored["layout"], variables.layout, "the state_dict")
        self.solver.solves, self.solver.rescues = stored["qp_counts"]
        if stored["state"] is not None:
            if self.options.hessian not in ("auto", stored["hessian"]):
                raise ValueError(
                    f"the state_dict holds the curvature of hessian={stored['hessian']!r}, but this "
                    f"optimizer has hessian={self.options.hessian!r}; build it with the stored one"
                )
            self.state, self._is_loaded = load(State, schema.STATE, stored["state"], variables.device), True
            self.rounds.restore(stored["rounds"])
        self.rows, self.skipped = Rows.restore(stored, variables.batched), stored["passed_over"]
        self.hessian, self.stabilised = stored["hessian"], stored["stabilised"]
