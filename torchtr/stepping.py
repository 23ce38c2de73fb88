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
from .storage import as_dict, check_fit, from_dict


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
        with self._calling(closure, budget) as (run, unconfirmed):
            if run.running:
                advance(run, self.monitor)
            while to_the_end and run.running and not self.problem.side_effects:
                advance(run, self.monitor)
        assert self.state is not None
        if budget is None or self.problem.side_effects.draws:
            # This closure may be one minibatch among many. Only a second look at it makes an ending final.
            status = self.state.status
            doubtful = unconfirmed & (status != Status.RUNNING) & (status < Status.MAX_ITER)
            counted = self.state.iterations + doubtful * (budget is not None)
            self.state = self.state._replace(
                status=status.masked_fill(doubtful, Status.RUNNING), iterations=counted
            )
        return self.problem.first_loss

    def stop(self, closure: Callable[[], Any]) -> None:
        """End the run as the callback has asked."""
        with self._calling(closure, 0 if self.solving else None, again=True) as (run, _):
            self.monitor.record(run, run.stop())

    @contextmanager
    def _calling(
        self, closure: Callable[[], Any], budget: int | None, again: bool = False
    ) -> Iterator[tuple[Run, Tensor]]:
        """The run, brought up to date with `closure`. However it ends, the parameters hold an accepted point."""
        began, problem, run = time.perf_counter(), self.problem, None
        held = problem.read()
        rebounded = torch.zeros_like(self.members, dtype=torch.bool)
        if self._settings is not None:
            rebounded = ((self.bounds[0] != problem.lower) | (self.bounds[1] != problem.upper)).any(1)
        problem.lower, problem.upper = self.bounds
        held = problem.inside(held, self.members)
        problem.begin(closure, again)
        try:
            settings, state, changed = self._updated(held, rebounded, budget, again)
            seen = problem if self.stream is None else AveragedProblem(problem, self.stream)
            run = Run(seen, self.solver, settings, state)
            yield run, changed
        finally:
            if run is not None:
                self.state = run.state()
                held = reported_x(self.state)
            problem.end(held)
            self.seconds += time.perf_counter() - began

    def _updated(self, held: Tensor, rebounded: Tensor, budget: int | None, again: bool) -> tuple[Settings, State, Tensor]:
        """The state to go on from, and the members whose problem is not the one that the last step saw."""
        problem, state, settings = self.problem, self.state, self._settings
        everyone = torch.ones_like(rebounded)
        if state is not None:
            # A finished member shows its best point, but goes on from its last.
            edited = rebounded | (held != reported_x(state)).any(1)
            x = choose(edited, held, problem.inside(state.x, self.members))
            values = problem.values(x, self.members)
            if settings is None:
                settings, state = self._resumed(state)
        if state is None or settings is None or rows_layout(problem.rows) != rows_layout(self.rows):
            settings, fresh = cold_start(problem, held, self.members, self.options)
            counts = ("iterations", "evaluations", "gradient_evaluations")
            state = (
                fresh if state is None else fresh._replace(**{name: getattr(state, name) for name in counts})
            )
            changed, self.stream = everyone, None
        else:
            if budget is not None and not self.solving:
                status = state.status
                state = revived(state, (status == Status.STALLED) & (budget > 0))
            seen = values if self.stream is None else shifted(values, self.stream.offset, x)
            state, changed = revised(state, x, seen, edited, settings)
            # A call of solve is about its own closure, unless that draws a new sample at each step.
            sampled = changed & ~edited & (budget is None or problem.side_effects.draws)
            if not again:
                state = self._with_average(state, values, changed, sampled, settings)
            if isinstance(problem.first_loss, Tensor) and not torch.equal(x, held):
                parked = (x != held).any(1) & ~changed
                shown = state.best.loss.where(parked, values.loss)
                problem.first_loss = shown.to(problem.first_loss).view_as(problem.first_loss)
        if budget is None:
            state = with_budget(state, changed, settings.max_iter)
        elif not self.solving:
            state = with_budget(state, everyone, budget)
        self.solving = budget is not None
        self._settings, self.rows, self.hessian = settings, problem.rows, settings.hessian
        return settings, state, changed

    def _with_average(self, state: State, values: Values, changed: Tensor, sampled: Tensor, settings: Settings) -> State:
        """Average over the closures as long as each step brings another."""
        if bool(sampled.any()):
            state, self.stream = averaged(self.problem, state, self.stream, sampled, settings)
            return state
        if self.stream is not None:  # What was learned of the average does not describe this closure.
            changed, self.stream = torch.ones_like(changed), None
            state = revised(state, state.x, values, changed, settings)[0]
        # A pair must not join the gradients of two different problems.
        return state._replace(curvature=state.curvature._replace(paired=state.curvature.paired & ~changed))

    def _resumed(self, state: State) -> tuple[Settings, State]:
        """A loaded state meets its constraints for the first time."""
        self.state = None  # If it does not fit, it is as if it had never been loaded.
        check_fit(rows_layout(self.rows), rows_layout(self.problem.rows), "the loaded state")
        settings = settings_for(self.problem, self.options)
        if settings.hessian != self.hessian:
            state = state._replace(
                curvature=first_state(state.x, self.members, state.values, settings.hessian, 0).curvature
            )
        self.state = state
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
                f"the state_dict holds the curvature of hessian={stored['hessian']!r}, but this optimizer has "
                f"hessian={self.options.hessian!r}; build it with the stored one"
            )
        self.state = from_dict(State, stored["state"], variables.device)
        self.stream = stored["stream"] and from_dict(Stream, stored["stream"], variables.device)
        self.rows = Rows(stored["nesting"], [Block(*block) for block in stored["blocks"]], variables.batched)
        self.hessian = stored["hessian"]
        self.solver.solves, self.solver.rescues = stored["qp_counts"]
