"""Solves the problem that `minimize` is given, from its arguments to its Result."""

import math
from typing import Any

import torch

from .algorithm.kinks import Rounds
from .batch.allocation import reuse_memory
from .batch.clock import read_clock
from .batch.waiting import explain_waits
from .distributed.members import Partition, open_partition
from .driver.arguments import Arguments, check_warm_start, read_arguments
from .driver.results import Costs, build_result
from .methods.base import Account
from .methods.run import Run
from .methods.snapshot import Snapshot
from .methods.start import start_cold, start_warm
from .options import Options
from .planning.facts import Origin
from .planning.planner import Planner
from .report import Monitor
from .result import Result
from .sensitivity import attach_gradients
from .status import Status
from .uncertainty import estimate_covariance


def solve_functions(
    loss: Any,
    x0: Any,
    constraints: Any,
    args: Any,
    warm_start: Result | None,
    options: Options,
    is_prepared: bool = False,
) -> tuple[Result, bool]:
    """Give the Result, and whether the functions have shown side effects.

    A solver that `is_prepared` has a trace that takes `args` as its data.
    """
    with open_partition(options, x0) as partition, reuse_memory(), explain_waits(options.progress):
        check_warm_start(warm_start)
        given = read_arguments(loss, x0, constraints, args, options, is_prepared)
        planner = Planner(options, given.problem, is_prepared, warm_start is not None)
        result = _solve(planner, given, warm_start, partition)
    if torch.is_grad_enabled():
        result = attach_gradients(result, planner, given.functions, given.bounds)
    return result, planner.facts.has_effects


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
        return partition.gather(build_result(account, problem, Costs.of(planner, read_clock() - began)))

    try:
        going = partition.anywhere(bool(run.running))
        while going:
            run.keep_time(lambda margin: read_clock() + margin > deadline, options.max_time or 0.0)
            run.advance(keeps_pace=partition.watched)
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
