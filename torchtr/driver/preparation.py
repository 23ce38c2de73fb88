"""What a prepared solver keeps for one shape of its arguments, and the short way that a call then takes."""

import threading
from collections.abc import Sequence
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..algorithm.termination.outcome import Point
from ..batch import largest
from ..batch.clock import read_clock
from ..compiler import fused
from ..compiler.executable import Launch, Linked
from ..internals.torch_names import tree_map_only
from ..methods.base import Account
from ..methods.compiled import Kind, find_kind
from ..methods.snapshot import Snapshot, WarmStart
from ..methods.start import read_warm_start, start_cold
from ..methods.whole import find_whole_solve
from ..options import Options
from ..planning.facts import Basis, Origin
from ..planning.place import allows_one_launch
from ..planning.planner import Planner
from ..problem.bounds import BoundsReader
from ..problem.calls import is_domain_error
from ..problem.values import Values
from ..result import Result
from ..status import Status
from ..storage import check_layout
from ..tracing import Traced
from ..tracing.agreement import Tolerance
from ..tracing.fingerprint import Fingerprint
from ..tracing.graph import Untraceable
from ..tracing.recorded import MemberData
from ..tracing.recording import join_columns
from .arguments import Arguments, read_arguments
from .results import Costs, build_result

MAX_CALL_SECONDS = 1.0  # Ctrl-C waits for a launch, so a call that takes longer is left to the usual way.


class Outdated(Exception):
    """The functions no longer do what was traced."""


class Preparation:
    """The plan, the trace and the program. A call changes none of them, so threads may share it."""

    def __init__(self, loss: Any, x0: Any, constraints: Any, args: Any, options: Options) -> None:
        given = read_arguments(loss, x0, constraints, args, options, has_data=True)
        self._planner = planner = Planner(options, given.problem, is_prepared=True)
        members = torch.arange(len(given.x), device=given.x.device)
        x = given.problem.bounds.project(given.x, members)
        start_cold(planner, x, members, Origin.COLD)
        kind, trace = find_kind(planner, x, members), planner.callable_trace
        self.is_traced = kind is not None
        self._shortcut = None
        if (
            kind
            and trace
            and allows_one_launch(options, planner.facts, planner.plan)
            and trace.check_nearby(x, members)
        ):
            self._shortcut = _Shortcut(planner, given, trace, kind, x)

    def solve(self, starts: list[Tensor], args: tuple[Any, ...], warm_start: Result | None) -> Result | None:
        """Solve in one launch, or give None if this call must take the usual way. May raise `Outdated`."""
        shortcut = self._shortcut
        try:
            return None if shortcut is None else shortcut.solve(starts, args, warm_start)
        except (Untraceable, _TooLong):
            self._shortcut = None
        except Exception as error:
            if not is_domain_error(error, self._planner.options.domain_errors):
                raise
        return None


class _TooLong(Exception):
    """These problems take so long that one launch would gain nothing."""


class _Shortcut:
    def __init__(self, planner: Planner, given: Arguments, trace: Traced, kind: Kind, x: Tensor) -> None:
        self._planner, self._given, self._trace, self._lock = planner, given, trace, threading.Lock()
        self._variables, self._functions = given.problem.variables, given.functions
        self._programs, self._basis = find_whole_solve(kind, int(planner.options.max_iter)), planner.basis
        self._place, self._links = (x, torch.arange(len(x))), dict[str, Linked]()
        self._unused, self._bounds = (
            trace.select_data(*self._place).unused,
            (list[Any](), given.problem.bounds.whole),
        )
        self._seconds = min(planner.options.max_time or MAX_CALL_SECONDS, MAX_CALL_SECONDS)
        try:
            self._fingerprint = self._call_first(x, self._functions.args)[0]
        except (TypeError, RuntimeError):  # Such as from a tensor that NumPy cannot hold.
            self._fingerprint = []
        self._programs.find_executable((x, self._read_data(self._functions.args, Fingerprint()), None))

    def solve(self, starts: list[Tensor], args: tuple[Any, ...], warm_start: Result | None) -> Result | None:
        began, variables, marks = read_clock(), self._variables, Fingerprint()
        data, warm = self._read_data(args, marks), warm_start and self._read_warm_start(warm_start)
        if (
            not self._fingerprint
            or (warm_start and not warm)
            or (marks.needs_gradient and torch.is_grad_enabled())
        ):
            return None
        launch = Launch(self._link, self._seconds)
        found = self._programs.run((variables.flatten(starts, (variables.size,)), data, warm), launch)
        snapshot: Snapshot | None = found and found[0]
        statuses = set(snapshot.warm.status.tolist()) if snapshot else {Status.RUNNING}
        if Status.MAX_TIME in statuses and self._seconds != self._planner.options.max_time:
            raise _TooLong
        if snapshot is None or Status.RUNNING in statuses or (point := self._check(snapshot, args)) is None:
            return None
        plan = self._planner.describe(snapshot.is_approximated)
        account = Account(snapshot._replace(point=point), self._functions.rows, plan, self._basis)
        seconds = {"total": read_clock() - began, "derivatives": 0.0, "subproblems": 0.0}
        for name, spent in launch.times.items():
            seconds["subproblems" if name in launch.kernels else "derivatives"] += spent
        result = build_result(account, self._given.problem, Costs(launch.calls["solve_all"], 0, seconds))
        result._layout["steps"] = 1 + max(snapshot.counts.iterations.tolist())
        result._layout["steps"] += warm_start._layout.get("steps", 0) if warm_start else 0
        return result

    def _link(self, order: str) -> Linked:
        if order not in self._links:
            with self._lock:
                self._links[order] = self._trace.link(order, *self._place)
        return self._links[order]

    def _read_data(self, args: tuple[Any, ...], marks: Fingerprint) -> MemberData:
        """Read the data and the bounds. The `marks` learn whether any of those needs a gradient."""
        tensors, (known, bounds) = self._functions.list_data(args), self._bounds
        marks.needs_gradient = any(tensor.requires_grad for tensor in tensors)
        if (present := marks.mark(self._given.bounds)) != known:
            lower, upper = BoundsReader(self._variables).read(*self._given.bounds)
            bounds = lower.contiguous(), upper.contiguous()
            self._bounds = present, bounds
        return MemberData(bounds, join_columns(tensors, self._variables.size), self._unused)

    def _read_warm_start(self, earlier: Result) -> WarmStart | None:
        """Give what an earlier Result has learnt, unless it was made under another plan."""
        warm = read_warm_start(self._given.problem, earlier, None)
        check_layout(earlier._layout, self._functions.rows.layout, "`warm_start`")
        is_alike = Basis.restore(earlier._layout) == self._basis and earlier._warm["envelopes"] is None
        return warm if is_alike and warm.x.is_cpu else None

    def _call_first(self, x: Tensor, args: tuple[Any, ...]) -> tuple[list[Any], bool, tuple[Any, ...]]:
        """Call the functions for the first member. Give the fingerprint, its `needs_gradient`, and the output."""
        variables = self._variables
        tensors = variables.unflatten(x[:1].clone())
        if variables.batched:
            tensors, args = [tensor[0] for tensor in tensors], _map_tensors(itemgetter(0), args)
        else:  # Each must be an object of its own, even if the functions also capture it.
            args = _map_tensors(Tensor.detach, args)
        with torch.no_grad(), Fingerprint([*tensors, *self._functions.list_data(args)]) as marks:
            output = self._functions.call_plainly(tensors, args)
        return marks.finish(output), marks.needs_gradient, output

    def _check(self, snapshot: Snapshot, args: tuple[Any, ...]) -> Point | None:
        """Check that the functions are as they were traced. Unless the trace is trusted, take their own values."""
        point, functions = snapshot.point, self._functions
        fingerprint, needs_gradient, (loss, _, constraints) = self._call_first(point.x, args)
        if fingerprint != self._fingerprint:
            raise Outdated
        if needs_gradient and torch.is_grad_enabled():
            return None
        if self._trace.is_trusted:
            return point
        with torch.no_grad():
            if self._variables.batched:
                loss, constraints = functions.call_batch(self._variables.unflatten(point.x.clone()), args)
            called = functions.lay_out(loss, constraints)
        scales = snapshot.warm.scaling.loss, snapshot.warm.scaling.rows
        point, agree = _adopt_values(point, called, scales, self._trace.agreement)
        return point if all(agree.tolist()) else None


def _map_tensors(change: Any, args: tuple[Any, ...]) -> tuple[Any, ...]:
    is_plain = all(type(arg) is Tensor for arg in args)
    return tuple(map(change, args) if is_plain else tree_map_only(Tensor, change, args))


@fused
def _adopt_values(
    point: Point, called: Sequence[Tensor], scales: tuple[Tensor, Tensor], tolerance: Tolerance
) -> tuple[Point, Tensor]:
    """Give the point with the `called` loss, rows and limits, and the members for which those are the trace's."""
    (loss, rows, lower, upper), (loss_scale, row_scale) = called, scales
    values, extent = Values.of(loss, lower - rows, upper - rows), largest(point.x).clamp_min(1.0)
    loss_size = loss.abs().fmax(loss_scale).clamp_min(tolerance.least)
    row_sizes = rows.abs().fmax(row_scale * extent.unsqueeze(1)).clamp_min(tolerance.least)
    rows_agree = ((values.violations - point.violations).abs() <= tolerance.share * row_sizes).all(1)
    return point.with_values(values), rows_agree & ((loss - point.loss).abs() <= tolerance.share * loss_size)
