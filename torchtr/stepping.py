"""Carries a run from one call of `TRNLP.step` to the next, while the user is free to change anything."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .algorithm.minibatch import AveragedProblem, Stream, averaged, shifted
from .algorithm.revision import reported_x, revised, revived, with_budget
from .algorithm.run import Run
from .algorithm.settings import Settings, settings_for
from .algorithm.start import cold_start
from .algorithm.state import State, first_state
from .batch import choose
from .distributed.shards import closure_problem
from .options import Options
from .problem.base import Values
from .problem.rows import Block, Rows
from .problem.variables import Variables
from .qp import Solver
from .report import Monitor
from .result import Result
from .solving import advance, result_of, rows_layout, variables_layout
from .status import Status
from .storage import Misfit, as_dict, check_fit, from_dict

BAD_BATCHES = 5


class Stepper:
    """The run on one fixed set of parameters."""

    def __init__(
        self,
        variables: Variables,
        parameters: Sequence[Tensor],
        constraints: Any,
        options: Options,
        monitor: Monitor,
    ) -> None:
        self.options, self.monitor, self.solver = options, monitor, Solver(options.qp)
        self.bounds = variables.bounds([None] * len(parameters), [None] * len(parameters))
        self.problem = closure_problem(variables, self.bounds, parameters, constraints, options)
        self.members = torch.arange(variables.size, device=variables.device)
        self.state: State | None = None
        self.stream: Stream | None = None
        self.rows = Rows(None, [], variables.batched)  # those that the state is about
        self.hessian = options.hessian
        self.solving = False  # whether the present call of solve has had its first step
        self.passed_over = 0
        self.seconds = 0.0
        self._settings: Settings | None = None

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
        return self.state is not None and bool(self.state.status.all())

    def step(self, closure: Callable[[], Any], budget: int | None, to_the_end: bool) -> Any:
        """One iteration, or all of them. `budget` is that of the call of solve, if this is part of one."""
        problem = self.problem
        with self._calling(closure, again=False) as (held, rebounded):
            changed = self._update(held, rebounded, budget)
            if changed is None:
                return problem.first_loss
            with self._running() as run:
                if run.running:
                    advance(run, self.monitor)
                while to_the_end and run.running and not problem.side_effects:
                    advance(run, self.monitor)
            assert self.state is not None
            if budget is None or problem.side_effects.draws:
                # This closure may be one minibatch of many. Only a second look at it makes an ending final.
                status, iterations = self.state.status, self.state.iterations
                doubtful = changed & (status != Status.RUNNING) & (status < Status.MAX_ITER)
                self.state = self.state._replace(
                    status=status.masked_fill(doubtful, Status.RUNNING),
                    iterations=iterations if budget is None else iterations + doubtful,
                )
        return problem.first_loss

    def stop(self, closure: Callable[[], Any]) -> None:
        """End the run as the callback has asked."""
        with self._calling(closure, again=True), self._running() as run:
            self.monitor.record(run, run.stop())

    @contextmanager
    def _calling(self, closure: Callable[[], Any], again: bool) -> Iterator[tuple[Tensor, Tensor]]:
        """The parameters' point, and the members with new bounds. The parameters end at an accepted point."""
        began, problem, before = time.perf_counter(), self.problem, self.state
        held = problem.read()
        rebounded = torch.zeros_like(self.members, dtype=torch.bool)
        if self._settings is not None:
            rebounded = ((self.bounds[0] != problem.lower) | (self.bounds[1] != problem.upper)).any(1)
        problem.lower, problem.upper = self.bounds
        inside = problem.inside(held, self.members)
        problem.begin(closure, again)
        try:
            yield inside, rebounded
        except Misfit:
            inside = held
            raise
        finally:
            problem.end(inside if self.state is None or self.state is before else reported_x(self.state))
            self.seconds += time.perf_counter() - began

    @contextmanager
    def _running(self) -> Iterator[Run]:
        """A run from the state, which it replaces however it ends."""
        assert self.state is not None and self._settings is not None
        problem = self.problem if self.stream is None else AveragedProblem(self.problem, self.stream)
        run = Run(problem, self.solver, self._settings, self.state)
        try:
            yield run
        finally:
            self.state = run.state()

    def _update(self, held: Tensor, rebounded: Tensor, budget: int | None) -> Tensor | None:
        """Bring the state up to date with the closure, and return the members whose problem has changed.

        Returns None for a closure to pass over.
        """
        problem, state, settings = self.problem, self.state, self._settings
        changed = everyone = torch.ones_like(rebounded)
        if state is not None:
            # A finished member shows its best point, but goes on from its last.
            edited = rebounded | (held != reported_x(state)).any(1)
            x = choose(edited, held, problem.inside(state.x, self.members))
            values = problem.values(x, self.members)
            if settings is None:
                settings, state = self._resumed(state)
        if state is None or settings is None or rows_layout(problem.rows) != rows_layout(self.rows):
            settings, fresh = cold_start(problem, held, self.members, self.options)
            counts = ("iterations", "evaluations", "gradient_evaluations") if state else ()
            state, self.stream = fresh._replace(**{name: getattr(state, name) for name in counts}), None
        elif budget is None and self._passes_over(state, values):
            return None
        else:
            if budget and not self.solving:
                state = revived(state, state.status == Status.STALLED)
            seen = values if self.stream is None else shifted(values, self.stream.offset, x)
            state, changed = revised(state, x, seen, edited, settings)
            if isinstance(problem.first_loss, Tensor) and not torch.equal(x, held):
                shown = state.best.loss.where((x != held).any(1) & ~changed, values.loss)
                problem.first_loss = shown.to(problem.first_loss).view_as(problem.first_loss)
            # A call of solve is about its own closure, unless that draws a new sample at each step.
            sampled = changed & ~edited & (budget is None or problem.side_effects.draws)
            state = self._with_average(state, values, changed, sampled, settings)
        if budget is None:
            state = with_budget(state, changed, settings.max_iter)
        elif not self.solving:
            state = with_budget(state, everyone, budget)
        self.solving = budget is not None
        self.state, self._settings, self.rows, self.hessian = state, settings, problem.rows, settings.hessian
        return changed

    def _passes_over(self, state: State, values: Values) -> bool:
        """A minibatch that lacks a class may have no finite value. Only several in a row are a fault."""
        passes = not bool((values.finite() | ~state.values.finite() | (state.status != Status.RUNNING)).any())
        self.passed_over = self.passed_over + 1 if passes else 0
        return 0 < self.passed_over <= BAD_BATCHES

    def _with_average(
        self, state: State, values: Values, changed: Tensor, sampled: Tensor, settings: Settings
    ) -> State:
        """Average over the closures as long as each step brings another."""
        if bool(sampled.any()):
            state, self.stream = averaged(self.problem, state, self.stream, sampled, settings)
            return state
        stream, self.stream = self.stream, None
        if stream is not None:  # What was learned of the average does not describe this closure.
            changed = changed | (stream.age > 0)
            state = revised(state, state.x, values, changed, settings)[0]
        # A pair must not join the gradients of two different problems.
        return state._replace(curvature=state.curvature._replace(paired=state.curvature.paired & ~changed))

    def _resumed(self, state: State) -> tuple[Settings, State]:
        """A loaded state meets its constraints for the first time."""
        check_fit(rows_layout(self.rows), rows_layout(self.problem.rows), "the loaded state")
        settings = settings_for(self.problem, self.options)
        if settings.hessian != self.hessian:
            state = state._replace(
                curvature=first_state(state.x, self.members, state.values, settings.hessian, 0).curvature
            )
        return settings, state

    def result(self, arranged: Callable[[Sequence[Tensor]], Any]) -> Result:
        """The Result as it stands. Before the first step only its point is known."""
        state = self.state
        if state is None:
            x = self.problem.read()
            unknown = x.new_full((len(x), 1), torch.nan)
            state = first_state(
                x, self.members, Values(unknown[:, 0], unknown, unknown, unknown), self.hessian, 0
            )
            state = state._replace(evaluations=state.iterations)
        rows = self.rows if self.state is not None else Rows(None, [], self.rows.batched)
        seconds = {"total": self.seconds, "derivatives": self.problem.seconds}
        return result_of(state, self.problem.variables, rows, arranged, self.hessian, self.solver, seconds)

    def stored(self) -> dict[str, Any]:
        """All that `restore` needs to go on exactly."""
        return {
            "layout": variables_layout(self.problem.variables),
            "hessian": self.hessian,
            "nesting": self.rows.nesting,
            "blocks": [tuple(block) for block in self.rows.blocks],
            "qp_counts": [self.solver.solves, self.solver.rescues],
            "state": None if self.state is None else as_dict(self.state),
            "passed_over": self.passed_over,
            "stream": None if self.stream is None else as_dict(self.stream),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take over what `stored` gave, in a stepper that has made no step."""
        variables = self.problem.variables
        check_fit(stored["layout"], variables_layout(variables), "the state_dict")
        if stored["state"] is None:
            return
        if self.options.hessian not in ("auto", stored["hessian"]):
            raise ValueError(
                f"the state_dict holds the curvature of hessian={stored['hessian']!r}, but this optimizer "
                f"has hessian={self.options.hessian!r}; build it with the stored one"
            )
        self.state = from_dict(State, stored["state"], variables.device)
        self.stream = stored["stream"] and from_dict(Stream, stored["stream"], variables.device)
        self.rows = Rows(stored["nesting"], [Block(*block) for block in stored["blocks"]], variables.batched)
        self.hessian, self.passed_over = stored["hessian"], stored["passed_over"]
        self.solver.solves, self.solver.rescues = stored["qp_counts"]
