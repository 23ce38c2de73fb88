"""`minimize`: the front door for plain functions."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, Unpack, overload

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .algorithm.kinks import Rounds
from .batch.allocation import reuse_memory
from .batch.clock import read_clock
from .batch.waiting import explain_waits
from .distributed.members import Partition, open_partition
from .driver.arguments import Arguments, read_arguments
from .driver.results import build_result
from .methods.base import Account
from .methods.run import Run
from .methods.snapshot import Snapshot
from .methods.start import start_cold, start_warm
from .options import KeywordOptions, Options, describe_options
from .planning.facts import Origin
from .planning.planner import Planner
from .problem.calls import check_closures
from .problem.entry import run_with_autograd
from .report import Monitor
from .result import Result
from .sensitivity import attach_gradients
from .status import Status
from .uncertainty import estimate_covariance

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
        if not isinstance(warm_start, Result | None):
            raise TypeError(
                f"`warm_start` must be a Result, but got {type(warm_start).__name__}; a point goes in `x0`"
            )
        given = read_arguments(loss, x0, constraints, args, checked)
        planner = Planner(checked, given.problem)
        result = _solve(planner, given, warm_start, partition)
    if not torch.is_grad_enabled():
        return result
    return attach_gradients(result, planner, given.functions, given.bounds)


def _solve(planner: Planner, given: Arguments, warm_start: Result | None, partition: Partition) -> Result:
    """Run this process's share of the members to their end."""
    problem, options, began = planner.problem, planner.options, read_clock()
    deadline = began + (options.max_time or math.inf)
    planner.set_deadline(None if options.max_time is None else deadline)
    members = partition.claim(given.functions, problem.bounds.whole)
    if warm_start is None:
        state = start_cold(planner, problem.bounds.project(given.x[members], members), members, Origin.COLD)
    else:
        state = start_warm(planner, given.x[members], members, warm_start)
    # A chain of warm starts draws one curve in the log.
    first_step = 0 if warm_start is None else warm_start._layout.get("steps", 0)
    monitor, rounds = Monitor(options, first_step=first_step), Rounds(problem)
    run = Run(planner, rounds, state, monitor.record)
    del state  # The run holds it in chunks.

    def result(is_final: bool) -> Result:
        basis = planner.basis
        snapshot = run.gather(lambda state: Snapshot.of_state(rounds.show(state), basis.hessian != "exact"))
        account = Account(snapshot, problem.rows, planner.describe(snapshot.is_approximated), basis)
        if is_final:
            account = account._replace(covariance=estimate_covariance(planner, snapshot.ending, members))
        return partition.gather(build_result(account, planner, read_clock() - began))

    try:
        going = partition.anywhere(bool(run.running))
        while going:
            run.keep_time(lambda margin: read_clock() + margin > deadline, options.max_time or 0.0)
            run.advance(watched=partition.watched or options.reports)
            going = partition.anywhere(bool(run.running))
            if going and partition.watched:
                so_far = result(is_final=False)
                going = not partition.anywhere(bool(options.callback and options.callback(so_far)))
                problem.evaluator.refresh()
        run.stop(Status.STOPPED)
        final = result(is_final=True)
    except BaseException:
        monitor.finish(None)
        raise
    counts = torch.as_tensor(final.iterations, device=members.device)
    final._layout["steps"] = first_step + 1 + int(counts.max() if counts.numel() else 0)
    monitor.finish(lambda: final)
    return final
