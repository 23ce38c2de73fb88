"""What a prepared solver keeps for one shape of its arguments, and the short way that a call then takes."""

import math
import threading
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..algorithm.termination.outcome import Point
from ..batch.clock import read_clock
from ..compiler.executable import Launch, Linked
from ..methods.base import Account
from ..methods.compiled import Kind, find_kind
from ..methods.snapshot import Snapshot, WarmStart
from ..methods.start import read_warm_start, start_cold
from ..methods.whole import find_whole_solve
from ..options import Options
from ..planning.facts import Basis, Origin
from ..planning.place import allows_one_launch
from ..planning.planner import Planner
from ..problem.bounds import Bounds, BoundsReader
from ..problem.calls import is_domain_error
from ..problem.entry import run_with_autograd
from ..problem.plain import Args
from ..result import Result
from ..status import Status
from ..storage import check_layout
from ..tracing import Traced
from ..tracing.agreement import Tolerance
from ..tracing.graph import Untraceable
from ..tracing.guards import Guards
from ..tracing.recorded import MemberData
from ..tracing.recording import join_columns
from ..tracing.sentinel import Sentinel
from .arguments import Arguments, read_arguments, split_bounds
from .results import Costs, build_result


class Preparation:
    """The plan, the trace and the program. A call changes none of them, so threads may share it."""

    def __init__(self, loss: Any, x0: Any, constraints: Any, args: Any, options: Options) -> None:
        given = read_arguments(loss, x0, constraints, args, options, has_data=True)
        planner, members = (
            Planner(options, given.problem, is_prepared=True),
            torch.arange(len(given.x), device=given.x.device),
        )
        x = given.problem.bounds.project(given.x, members)
        start_cold(planner, x, members, Origin.COLD)
        kind, trace = find_kind(planner, x, members), planner.callable_trace
        self.is_traced, self._domain_errors, self._shortcut = kind is not None, options.domain_errors, None
        if (
            kind
            and trace
            and allows_one_launch(options, planner.facts, planner.plan)
            and trace.check_nearby(x, members)
        ):
            self._shortcut = _Shortcut(planner, given, trace, kind, x)

    def solve(self, starts: list[Tensor], args: Args, warm_start: Result | None) -> Result | None:
        """Solve in one launch, or give None if this call must take the usual way. May raise `Outdated`."""
        try:
            return None if (shortcut := self._shortcut) is None else shortcut.solve(starts, args, warm_start)
        except (Untraceable, _TooLong):
            self._shortcut = None
        except Exception as error:
            if not is_domain_error(error, self._domain_errors):
                raise
        return None


class _TooLong(Exception):
    """These problems take so long that they are interrupted, and one launch would gain nothing."""


class _Shortcut:
    def __init__(self, planner: Planner, given: Arguments, trace: Traced, kind: Kind, x: Tensor) -> None:
        self._planner, self._given, self._trace, self._lock = planner, given, trace, threading.Lock()
        self._variables, self._functions = given.problem.variables, given.functions
        self._programs, self._basis = find_whole_solve(kind, int(planner.options.max_iter)), planner.basis
        self._place, self._links = (x, torch.arange(len(x))), dict[str, Linked]()
        self._unused, self._bounds = trace.select_data(*self._place).unused, self._read_bounds()
        self._sentinel = Sentinel(given.functions, x)
        self._programs.find_executable(
            (x, self._read_data(self._functions.list_data(self._functions.args)), None)
        )

    def solve(self, starts: list[Tensor], args: Args, warm_start: Result | None) -> Result | None:
        began, variables, tensors = read_clock(), self._variables, self._functions.list_data(args)
        needs_gradient, data = self._sentinel.check(args), self._read_data(tensors)
        needs_gradient |= self._bounds[2] or any(tensor.requires_grad for tensor in tensors)
        warm = warm_start and self._read_warm_start(warm_start)
        if (warm_start and not warm) or (needs_gradient and torch.is_grad_enabled()):
            return None
        launch = Launch(self._link, self._planner.options.max_time or math.inf, is_first=True)
        found = self._programs.run((variables.flatten(starts, (variables.size,)), data, warm), launch)
        snapshot: Snapshot | None = found and found[0]
        statuses = snapshot.warm.status.tolist() if snapshot else [Status.RUNNING]
        if Status.MAX_TIME in statuses and read_clock() < launch.deadline:
            raise _TooLong
        if snapshot is None or Status.RUNNING in statuses:
            return None
        if not self._trace.is_trusted:
            point = _adopt_values(snapshot, self._call(snapshot.point.x, args), self._trace.agreement)
            if point is None:
                return None
            snapshot = snapshot._replace(point=point)
        return self._build_result(snapshot, launch, began, warm_start)

    def _link(self, order: str) -> Linked:
        if order not in self._links:
            with self._lock:
                self._links[order] = run_with_autograd(lambda: self._trace.link(order, *self._place))
        return self._links[order]

    def _read_bounds(self) -> tuple[Guards, Bounds, bool]:
        """Give the bounds, with guards on what they were read from, and whether they need a gradient."""
        options, variables = self._planner.options, self._variables
        guards, given = Guards([options.lower, options.upper]), split_bounds(options, variables.keys)
        lower, upper = BoundsReader(variables).read(*given)
        needs_gradient = any(getattr(bound, "requires_grad", False) for bound in chain(*given))
        return guards, (lower.contiguous(), upper.contiguous()), needs_gradient

    def _read_data(self, tensors: list[Tensor]) -> MemberData:
        if not (bounds := self._bounds)[0].hold():
            self._bounds = bounds = self._read_bounds()
        return MemberData(bounds[1], join_columns(tensors, self._variables.size), self._unused)

    def _read_warm_start(self, earlier: Result) -> WarmStart | None:
        """Give what an earlier Result has learnt, unless it was made under another plan."""
        warm = read_warm_start(self._given.problem, earlier, None)
        check_layout(earlier._layout, self._functions.rows.layout, "`warm_start`")
        is_alike = Basis.restore(earlier._layout) == self._basis and earlier._warm["envelopes"] is None
        return warm if is_alike and warm.x.is_cpu else None

    def _call(self, x: Tensor, args: Args) -> tuple[Tensor, ...]:
        """Call the user's own functions, and give the loss, the rows and their limits."""
        call = partial(self._functions.evaluate_plainly, self._variables.unflatten(x.clone()), args)
        # vmap sets modes of torch's, which Ctrl-C must not leave behind.
        return call() if self._sentinel.is_plain and not self._variables.batched else run_with_autograd(call)

    def _build_result(
        self, snapshot: Snapshot, launch: Launch, began: float, earlier: Result | None
    ) -> Result:
        plan, is_approximated = self._planner.plan, snapshot.is_approximated
        plan = self._planner.describe(is_approximated) if any(is_approximated.tolist()) else plan
        seconds = {
            "total": read_clock() - began,
            "derivatives": sum(launch.function_seconds.values()),
            "subproblems": sum(launch.kernel_seconds.values()),
        }
        costs = Costs(launch.calls.get("solve_all", 0), 0, seconds)
        result = build_result(
            Account(snapshot, self._functions.rows, plan, self._basis), self._given.problem, costs, True
        )
        first_step = earlier._layout.get("steps", 0) if earlier else 0
        result._layout["steps"] = first_step + 1 + max(snapshot.counts.iterations.tolist())
        return result


def _adopt_values(snapshot: Snapshot, called: Sequence[Tensor], tolerance: Tolerance) -> Point | None:
    """Give the point with the `called` loss, rows and limits, unless those are not the trace's.

    It is in NumPy, which takes a fifth of torch's time for so few numbers.
    """
    point, scaling, (share, least) = snapshot.point, snapshot.warm.scaling, tolerance
    loss, rows, lower, upper = (part.numpy(force=True) for part in called)
    with np.errstate(all="ignore"):
        violations = np.maximum(np.maximum(lower - rows, rows - upper), 0.0) + 0.0  # That leaves no −0.
        loss_gaps, row_gaps = abs(loss - point.loss.numpy()), abs(violations - point.violations.numpy())
        if not (loss_gaps.max() <= share * least and row_gaps.max() <= share * least):
            terms = scaling.rows.numpy() * abs(point.x.numpy()).max(1, keepdims=True, initial=1.0)
            is_close = loss_gaps <= share * np.fmax(abs(loss), scaling.loss.numpy()).clip(least)
            if not (is_close.all() and (row_gaps <= share * np.fmax(abs(rows), terms).clip(least)).all()):
                return None
    largest, own_loss = torch.from_numpy(violations.max(1)), torch.from_numpy(loss.copy())
    return point._replace(loss=own_loss, violations=torch.from_numpy(violations), violation=largest)
