"""What a prepared solver keeps for one shape of its arguments, and the short way that a call then takes."""

import math
import threading
from copy import copy
from functools import lru_cache, partial
from itertools import chain
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..batch.clock import enforce, read_clock
from ..batch.packing import pack
from ..compiler.executable import Launch, Linked
from ..horizon import MAX_KEPT_SHIFTS
from ..methods.base import Account
from ..methods.compiled import Kind, find_kind
from ..methods.start import read_warm_start, start_cold
from ..methods.whole import Solved, compare_values, find_whole_solve
from ..options import Options
from ..planning.evaluator import MAX_CHECKED_OPERATIONS
from ..planning.facts import Basis, Origin
from ..planning.place import allows_one_launch
from ..planning.planner import Planner
from ..problem.bounds import Bounds, BoundsReader
from ..problem.calls import is_domain_error
from ..problem.entry import run_with_autograd
from ..problem.plain import Args, PlainFunctions
from ..result import Result
from ..sensitivity.prepared import PreparedGradients
from ..status import Status
from ..storage import check_layout
from ..tracing import Traced
from ..tracing.graph import Untraceable
from ..tracing.guards import Guards
from ..tracing.recorded import MemberData
from ..tracing.recording import join_columns
from ..tracing.sentinel import Sentinel
from .arguments import Arguments, read_arguments, split_bounds
from .results import Costs, build_result


class Substitute(NamedTuple):
    """Functions and bounds that are to do what the prepared ones did, as in another call of `minimize`."""

    loss: Any
    constraints: Any
    options: Options


class Preparation:
    """The plan, the trace and the program. A call changes none of them, so threads may share it."""

    def __init__(self, loss: Any, x0: Any, constraints: Any, args: Any, options: Options) -> None:
        given = read_arguments(loss, x0, constraints, args, options, has_data=True)
        planner = Planner(options, given.problem, is_prepared=True)
        members = torch.arange(len(given.x), device=given.x.device)
        x = given.problem.bounds.project(given.x, members)
        start_cold(planner, x, members, Origin.COLD)
        kind, trace = find_kind(planner, x, members), planner.callable_trace
        self.is_traced, self._domain_errors, self._shortcut = kind is not None, options.domain_errors, None
        if kind and trace and allows_one_launch(options, planner.facts) and trace.check_nearby(x, members):
            self._shortcut = _Shortcut(planner, given, trace, kind, x)

    def solve(
        self,
        starts: list[Tensor],
        args: Args,
        warm_start: Result | None,
        substitute: Substitute | None = None,
    ) -> Result | None:
        """Solve in one launch, or give None if this call must take the usual way. May raise `Outdated`."""
        try:
            return (
                None
                if (shortcut := self._shortcut) is None
                else shortcut.solve(starts, args, warm_start, substitute)
            )
        except (Untraceable, _TooLong):
            self._shortcut = None
        except Exception as error:
            if not is_domain_error(error, self._domain_errors):
                raise
        return None


class _TooLong(Exception):
    """These problems take so long that they are interrupted, and one launch would gain nothing."""


class _Trail(NamedTuple):
    """What a Result keeps for a warm start of the solver that made it."""

    maker: "_Shortcut"
    warm: Tensor
    steps: int  # of the log, so far

    @property
    def layout(self) -> dict[str, Any]:
        return self.maker.row_layout

    def shift(self, variables: Tensor, rows: Tensor) -> "_Trail | None":
        """Move the warm start as `move_warm_start` does, or give None if new places are not enough."""
        sources = self.maker.find_packed_sources(variables, rows)
        return None if sources is None else self._replace(warm=self.warm.index_select(1, sources))


class _Shortcut:
    def __init__(self, planner: Planner, given: Arguments, trace: Traced, kind: Kind, x: Tensor) -> None:
        self._planner, self._given, self._trace, self._lock = planner, given, trace, threading.Lock()
        self._variables = given.problem.variables
        self._functions = given.functions
        self._basis = planner.basis
        self._whole = find_whole_solve(kind, int(planner.options.max_iter), x.shape[1])
        self._place, self._links = (x, torch.arange(len(x), device=x.device)), dict[str, Linked]()
        self._unused, self._bounds = (
            trace.select_data(*self._place).unused,
            self._read_bounds(planner.options),
        )
        self.row_layout = given.functions.rows.layout | given.functions.rows.describe_doubled()
        self.find_packed_sources = lru_cache(MAX_KEPT_SHIFTS)(self._whole.find_packed_sources)
        self._sentinel, self._gradients = (
            Sentinel(given.functions, x),
            PreparedGradients(planner, trace, *self._place),
        )
        self._whole.programs.find_executable(
            (x, self._read_data(self._bounds[1], self._functions.list_data(self._functions.args)), None)
        )

    def solve(
        self, starts: list[Tensor], args: Args, earlier: Result | None, substitute: Substitute | None
    ) -> Result | None:
        began, variables, tensors = read_clock(), self._variables, self._functions.list_data(args)
        functions, (guards, bounds, needs_gradient) = self._functions, self._bounds
        if substitute is not None:
            functions, (_, bounds, needs_gradient) = copy(functions), self._read_bounds(substitute.options)
            functions.loss, functions.constraints, _ = substitute
        elif not guards.hold():
            self._bounds = _, bounds, needs_gradient = self._read_bounds(self._planner.options)
        captures_gradient = self._sentinel.check(functions, args, bounds)
        live = [part.requires_grad for part in tensors]
        needs_gradient = (needs_gradient or captures_gradient or any(live)) and torch.is_grad_enabled()
        data = self._read_data(bounds, tensors)
        trail = earlier and self._read_trail(earlier)
        if (earlier and not trail) or (
            needs_gradient and (captures_gradient or self._gradients.is_refused(live))
        ):
            return None
        seconds = self._planner.options.max_time or math.inf
        launch = Launch(self._link, seconds, is_first=True, time_left=seconds)
        found = self._whole.programs.run(
            (variables.flatten(starts, (variables.size,)), data, trail and trail.warm), launch
        )
        statuses = found[0].status.tolist() if found else [Status.RUNNING]
        if Status.MAX_TIME in statuses and read_clock() < launch.deadline:
            raise _TooLong
        if found is None or Status.RUNNING in statuses:
            return None
        solved: Solved = found[0]
        x = variables.unflatten(solved.x)
        if not self._trace.is_trusted and (substitute or self._trace.operations <= MAX_CHECKED_OPERATIONS):
            called = self._call(functions, x, args)
            with enforce(launch.deadline):  # Nor may this rule stop for machine code.
                values, agree = compare_values(solved.values, called, self._trace.agreement)
            if not all(agree.tolist()):
                return None
            solved = solved._replace(values=values)
        steps = (trail.steps if trail else 0) + 1 + max(solved.iterations.tolist())
        fields = {
            "x": variables.arrange(x),
            "status": solved.status if variables.batched else Status(statuses[0]),
        }
        if needs_gradient:
            given = split_bounds((substitute or self._planner).options, variables.keys)
            attach = partial(
                self._gradients.attach, functions, args, self._whole.describe(solved), data, given
            )
            if (attached := run_with_autograd(attach)) is None:
                return None
            fields |= attached
        build = partial(self._build_result, solved, launch, read_clock() - began, steps)
        return Result._defer(build, **fields, _trail=_Trail(self, solved.warm, steps))

    def _link(self, order: str) -> Linked:
        if order not in self._links:
            with self._lock:
                self._links[order] = run_with_autograd(lambda: self._trace.link(order, *self._place))
        return self._links[order]

    def _read_bounds(self, options: Options) -> tuple[Guards, Bounds, bool]:
        """Give the bounds, with guards on what they were read from, and whether they need a gradient."""
        variables = self._variables
        guards, given = Guards([options.lower, options.upper]), split_bounds(options, variables.keys)
        lower, upper = BoundsReader(variables).read(*given)
        needs_gradient = any(getattr(bound, "requires_grad", False) for bound in chain(*given))
        return guards, (lower.contiguous(), upper.contiguous()), needs_gradient

    def _read_data(self, bounds: Bounds, tensors: list[Tensor]) -> MemberData:
        return MemberData(bounds, join_columns(tensors, self._variables.size), self._unused)

    def _read_trail(self, earlier: Result) -> _Trail | None:
        """Give what an earlier Result has learnt, unless it was made under another plan."""
        if (trail := vars(earlier).get("_trail")) is not None and trail.maker is self:
            return cast(_Trail, trail)
        warm = read_warm_start(self._given.problem, earlier, None)
        check_layout(earlier._layout, self._functions.rows.layout, "`warm_start`")
        is_alike = Basis.restore(earlier._layout) == self._basis and earlier._warm["envelopes"] is None
        has_memory = warm.memory.shape[1] == (0 if self._basis.hessian == "exact" else warm.x.shape[1])
        return (
            _Trail(self, pack(warm), earlier._layout.get("steps", 0))
            if is_alike and has_memory and warm.x.is_cpu
            else None
        )

    def _call(self, functions: PlainFunctions, x: list[Tensor], args: Args) -> tuple[Tensor, ...]:
        """Call the user's own functions, and give the loss, the rows and their limits."""
        call = partial(functions.evaluate_plainly, x, args)
        # vmap sets modes of torch's, which Ctrl-C must not leave behind.
        is_plain = functions is self._functions and self._sentinel.is_plain and not self._variables.batched
        return call() if is_plain else run_with_autograd(call)

    def _build_result(self, solved: Solved, launch: Launch, total: float, steps: int) -> Result:
        with torch.inference_mode(False):
            snapshot = self._whole.describe(solved)
            account = Account(
                snapshot, self._functions.rows, self._planner.describe(snapshot.is_approximated), self._basis
            )
            parts = {"derivatives": launch.function_seconds, "subproblems": launch.kernel_seconds}
            seconds = {"total": total} | {name: sum(part.values()) for name, part in parts.items()}
            result = build_result(
                account, self._given.problem, Costs(launch.calls.get("solve_all", 0), 0, seconds)
            )
        result._layout["steps"] = steps
        return result
