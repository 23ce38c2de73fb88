"""`minimize`: the front door for plain functions."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack, overload

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .algorithm.kinks import Rounds
from .algorithm.state import State
from .algorithm.variants import Settings
from .batch import take
from .batch.allocation import reuse_memory
from .batch.waiting import explain_waits
from .distributed.members import Partition, open_partition
from .driver.arguments import read_arguments
from .driver.results import Snapshot, build_result
from .driver.run import Run
from .driver.start import WarmStart, start_cold
from .options import KeywordOptions, Options, describe_options
from .problem.calls import check_closures
from .problem.functions import FunctionProblem
from .problem.modes import run_with_autograd
from .qp import Solver
from .report import Monitor
from .result import Result
from .sensitivity import attach_gradients
from .status import Status
from .storage import check_layout, load, schema

Key = TypeVar("Key")


@overload
def minimize(
    loss: Callable[..., Any],
    x0: Mapping[Key, Any],
    constraints: Any = None,
    *,
    args: Any = (),
    warm_start: Result[Any] | None = None,
    **options: Unpack[KeywordOptions],
) -> Result[dict[Key, Tensor]]: ...


@overload
def minimize(
    loss: Callable[..., Any],
    x0: Tensor | ArrayLike,
    constraints: Any = None,
    *,
    args: Any = (),
    warm_start: Result[Any] | None = None,
    **options: Unpack[KeywordOptions],
) -> Result[Tensor]: ...


@describe_options
def minimize(
    loss: Callable[..., Any],
    x0: Any,
    constraints: Any = None,
    *,
    args: Any = (),
    warm_start: Result[Any] | None = None,
    **options: Unpack[KeywordOptions],
) -> Result[Any]:
    """Minimise `loss(x, *args)` subject to `constraints(x, *args)`, and return a Result.

        result = minimize(lambda x: x @ x, [1.0, 2.0], lambda x: eq(x.sum(), 1), lower=0)

    The Result's `x` and `loss` carry gradients to whatever requires grad in `args`, in `lower` and
    `upper`, or among the tensors that the functions capture.

    Args:
        loss: A function of x that returns a scalar tensor, or (loss, constraints).
        x0: The start, which is left unchanged: a tensor, an array, a list, or a dict of those. With a dict,
            `lower` and `upper` may be dicts too.
        constraints: None, a function, or a list or dict of functions. Each returns what `eq`, `le`, `ge` or
            `between` builds, or a list or dict of those.
        args: Further arguments of the functions. With `batched=True` the functions are still written for
            one problem, while `x0` and each tensor in `args` have a leading batch dimension.
        warm_start: An earlier Result, whose point, multipliers and curvature replace the cold start.
    """
    return run_with_autograd(lambda: _minimize(loss, x0, constraints, args, warm_start, Options.of(options)))


def _minimize(
    loss: Any, x0: Any, constraints: Any, args: Any, warm_start: Result | None, checked: Options
) -> Result:
    with open_partition(checked, x0) as partition, reuse_memory(), explain_waits(checked.progress):
        check_closures(constraints)
        if checked.minibatch:
            raise ValueError("minimize solves a fixed problem, but got minibatch=True; use TRNLP and `step`")
        problem, x, bounds = read_arguments(loss, x0, constraints, args, checked)
        result, settings = _solve(problem, x, warm_start, checked, partition)
    return attach_gradients(result, problem, bounds, settings) if torch.is_grad_enabled() else result


def _solve(
    problem: FunctionProblem, x: Tensor, warm_start: Result | None, options: Options, partition: Partition
) -> tuple[Result, Settings]:
    """Run this process's share of the members to their end."""
    began = time.perf_counter()
    deadline = began + (options.max_time or math.inf)
    members = partition.claim(problem)
    settings, state = _start_run(problem, x, members, warm_start, options)
    # A chain of warm starts draws one curve in the log.
    first_step = 0 if warm_start is None else warm_start._layout.get("steps", 0)
    solver, monitor = Solver(options.qp), Monitor(options, first_step=first_step)
    run = Run(rounds := Rounds(problem), solver, settings, options, state, monitor.record)
    del state  # The run holds it in chunks.

    def result() -> Result:
        kind, stabilised = run.settings.hessian.kind, run.settings.is_stabilised
        snapshot = run.gather(lambda state: Snapshot.of(rounds.show(state), kind, stabilised))
        seconds = time.perf_counter() - began
        return partition.gather(build_result(snapshot, problem, problem.rows, solver, seconds))

    try:
        going = partition.anywhere(bool(run.running))
        while going:
            run.keep_time(lambda margin: time.perf_counter() + margin > deadline, options.max_time or 0.0)
            run.advance(watched=partition.watched or options.reports)
            going = partition.anywhere(bool(run.running))
            if going and partition.watched:
                so_far = result()
                going = not partition.anywhere(bool(options.callback and options.callback(so_far)))
                problem.refresh()
        run.stop(Status.STOPPED)
        final = result()
    except BaseException:
        monitor.finish(None)
        raise
    counts = torch.as_tensor(final.iterations, device=x.device)
    final._layout["steps"] = first_step + 1 + int(counts.max() if counts.numel() else 0)
    monitor.finish(lambda: final)
    return final, run.settings


def _start_run(
    problem: FunctionProblem, x: Tensor, members: Tensor, warm_start: Result | None, options: Options
) -> tuple[Settings, State]:
    """Step 0 for these members, from `x` or from the warm start."""
    if warm_start is None:
        return start_cold(problem, problem.project(x[members], members), members, options)
    if not isinstance(warm_start, Result):
        raise TypeError(
            f"`warm_start` must be a Result, but got {type(warm_start).__name__}; a point goes in `x0`"
        )
    check_layout(warm_start._layout, problem.variables.layout, "`warm_start`")
    if isinstance(warm_start.x, Mapping) and problem.variables.keys is not None:
        check_layout({"the keys": list(warm_start.x)}, {"the keys": problem.variables.keys}, "`warm_start`")
    earlier = take(load(WarmStart, schema.WARM_START, warm_start._warm, x.device), members)
    x = problem.project(earlier.choose_point(x[members]), members)
    problem.adopt_envelopes(warm_start._warm["envelopes"])
    settings, state = start_cold(problem, x, members, options, stabilised := warm_start._layout["stabilised"])
    check_layout(warm_start._layout, problem.rows.layout, "`warm_start`")
    if stabilised != settings.is_stabilised:  # Its μ and its pairs belong to other rules.
        return settings, state
    return settings, earlier.apply(state, warm_start._layout["hessian"] == settings.hessian.kind != "exact")
