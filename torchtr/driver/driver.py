"""Gives each step of a `TRNLP` to the method that the plan names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor

from ..batch.clock import read_clock
from ..distributed.shards import build_problem
from ..methods.base import Budget, Call, Method
from ..methods.minibatch import MinibatchMethod
from ..methods.snapshot import Observer
from ..methods.trust_region import TrustRegionMethod
from ..options import Options
from ..plan import MINIBATCH, TRUST_REGION, load_plan, store_plan
from ..planning.facts import Evidence
from ..planning.planner import Planner
from ..problem.bounds import BoundsReader
from ..problem.variables import Variables
from ..result import Result
from ..status import Status
from ..stochastic.rates import Rate
from ..storage import check_layout
from .results import Costs, build_result, describe_start


class Driver:
    """The run on one fixed set of parameters. One method holds it at a time."""

    def __init__(
        self,
        variables: Variables,
        constraints: Any,
        options: Options,
        observe: Observer,
        wrappers: Sequence[Any],
    ) -> None:
        self.variables, self._bounds_reader = variables, BoundsReader(variables)
        absent = [None] * len(variables.tensors)
        self.set_bounds(absent, absent)
        problem, closures = build_problem(variables, self._bounds, constraints, options, wrappers)
        self._planner = planner = Planner(options, problem)
        self.rates: Sequence[Rate] = [Rate()] * len(absent)  # of each parameter, for the next step
        self.minibatches = MinibatchMethod(planner, closures, observe)
        self._methods: dict[str, Method] = {
            TRUST_REGION: TrustRegionMethod(planner, closures, observe),
            MINIBATCH: self.minibatches,
        }
        self._method = self._methods[TRUST_REGION]
        self._evidence = Evidence.NONE
        self._is_due_to_change = False  # whether the last step has shown that another method must go on
        self._budget: Budget | None = None  # of the last step
        self._number = 0  # of that step, within its solve
        self._seconds = 0.0

    def set_bounds(self, lowers: Sequence[Any], uppers: Sequence[Any]) -> None:
        """Set each parameter's bounds, for the next step."""
        self._bounds = self._bounds_reader.read(lowers, uppers)

    def serves(self, parameters: Sequence[Tensor]) -> bool:
        """Tell whether these are still the same tensors, with the same shapes, dtypes and device."""
        variables = self.variables
        leading = (variables.size,) * variables.batched
        return len(parameters) == len(variables.shapes) and all(
            new is old
            and new.shape == leading + shape
            and new.dtype == dtype
            and new.device == variables.device
            for new, old, shape, dtype in zip(
                parameters, variables.tensors, variables.shapes, variables.dtypes, strict=True
            )
        )

    @property
    def done(self) -> bool:
        return self._method.done and not self._is_due_to_change

    def step(self, closure: Callable[[], Any] | None, budget: Budget | None, to_the_end: bool) -> Any:
        """Make one iteration, or all. `budget` is that of the call of solve, if this is part of one."""
        self._number = self._number + 1 if budget is not None and budget is self._budget else 1
        self._budget = budget
        if budget is not None and self._number == 1:
            # A call of solve is about its own closure, until that turns out to draw samples.
            self._evidence = Evidence.FIXED
        elif budget is None and not any(method.has_begun for method in self._methods.values()):
            self._evidence = Evidence.NONE
        with self._open_call(closure, to_the_end) as call:
            loss = self._step_as_planned(call)
            if self._is_due_to_change and self._evidence is Evidence.FIXED:
                loss = self._step_as_planned(call)  # That step only found the closure to be fixed.
        return loss

    def hand_in(self, loss: Tensor | None, constraints: Any) -> None:
        """Take one batch for the next step on minibatches."""
        with self._open_call(None, to_the_end=False):
            self.minibatches.hand_in(loss, constraints)

    def stop(self, closure: Callable[[], Any] | None, reason: Status) -> None:
        """End the run as the callback has asked."""
        with self._open_call(closure, to_the_end=False) as call:
            self._method.stop(call, reason)
        self._is_due_to_change = False

    def result(self) -> Result:
        """Build the Result as it stands. Before the first step only its point is known."""
        account = self._method.give_account() or describe_start(self._planner)
        return build_result(account, self._planner.problem, Costs.of(self._planner, self._seconds))

    def get_row_layout(self) -> dict[str, Any] | None:
        """Get the layout of the constraints that the trust-region method has a state for, if it has one."""
        account = self._methods[TRUST_REGION].give_account()
        return account and account.rows.layout

    def save(self) -> dict[str, Any]:
        """Give all that `restore` needs to go on exactly."""
        solver, account = self._planner.solver, self._method.give_account()
        is_sampling = self._method is self._methods[MINIBATCH] or self._evidence is Evidence.MINIBATCHES
        stored = {
            "layout": self.variables.layout,
            "plan": store_plan(self._planner.plan if account is None else account.plan),
            "qp_counts": [solver.solves, solver.rescues],
            "sampling": is_sampling,
        }
        return stored | {
            key: value for method in self._methods.values() for key, value in method.save().items()
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take over what `save` gave, in a driver that has made no step."""
        planner, methods = self._planner, self._methods
        check_layout(stored["layout"], self.variables.layout, "the state_dict")
        planner.solver.solves, planner.solver.rescues = stored["qp_counts"]
        planner.plan = load_plan(stored["plan"])
        for method in methods.values():
            method.restore(stored)
        self._evidence = Evidence.MINIBATCHES if stored["sampling"] else Evidence.FIXED
        if stored["sampling"] and methods[TRUST_REGION].has_begun:
            self._is_due_to_change = True
        elif stored["sampling"]:
            self._method = methods[MINIBATCH]

    def _step_as_planned(self, call: Call) -> Any:
        method = self._methods[self._planner.choose_method(call.budget is not None, self._evidence)]
        self._is_due_to_change = False
        if method is not self._method:
            handover, self._method = self._method.hand_over(), method
            if handover is not None:
                method.take_over(handover)
        loss = method.step(call)
        if (evidence := method.evidence) is not None:
            self._evidence, self._is_due_to_change = evidence, True
        return loss

    @contextmanager
    def _open_call(self, closure: Callable[[], Any] | None, to_the_end: bool) -> Iterator[Call]:
        began, before = read_clock(), self._seconds  # A closure may hand a batch in, within this time.
        try:
            yield Call(
                closure,
                self._bounds,
                self.rates,
                self._budget,
                self._number,
                to_the_end,
                began,
                self._seconds,
            )
        finally:
            self._seconds = before + read_clock() - began
