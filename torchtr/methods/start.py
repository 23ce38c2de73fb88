"""Step 0: the state to begin with, from nothing or from an earlier run."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..algorithm.state import State
from ..batch import join, take
from ..planning.facts import Basis, Origin
from ..planning.place import count_first_members
from ..planning.planner import Planner
from ..problem.base import Problem
from ..problem.calls import NO_GRADIENT
from ..problem.domain import evaluate_sample, try_values
from ..result import Result
from ..storage import check_layout, load, schema
from .snapshot import WarmStart


def start_cold(planner: Planner, x: Tensor, members: Tensor, origin: Origin) -> State:
    """Evaluate at `x`, which is within the bounds, and have the plan made."""
    problem = planner.problem
    first = len(x) if problem.functions.evaluates_all else count_first_members(planner.facts)
    sample, found = evaluate_sample(problem, x, members, first)
    planner.begin(*sample, origin)
    if not problem.functions.has_loss_gradient:
        _check_constant_loss(problem, *sample, found.loss)
    values = [found] if sample.members.equal(members[:first]) else []
    for start in range(first if values else 0, len(x), planner.placement.chunk):
        chunk = slice(start, start + planner.placement.chunk)
        values.append(try_values(problem, x[chunk], members[chunk]))
    return State.start(x, members, join(values), planner.settings.hessian.kind, int(planner.options.max_iter))


def start_warm(planner: Planner, cold: Tensor, members: Tensor, earlier: Result) -> State:
    """Begin at an earlier Result's point, with all that it has learnt which the new plan can use."""
    problem, basis = planner.problem, Basis.restore(earlier._layout)
    warm = take(read_warm_start(problem, earlier, cold.device), members)
    x = problem.bounds.project(warm.choose_point(cold), members)
    problem.adopt_envelopes(earlier._warm["envelopes"])
    state = start_cold(planner, x, members, basis.bind(Origin.WARM))
    check_layout(earlier._layout, problem.rows.layout, "`warm_start`")
    if not basis.shares_penalty(planner.basis):
        return state
    return warm.apply(state, with_memory=basis == planner.basis and basis.hessian != "exact")


def read_warm_start(problem: Problem, earlier: Result, device: torch.device | None) -> WarmStart:
    """Give what an earlier Result has learnt, if it has these variables. With a `device`, as a copy there."""
    check_layout(earlier._layout, problem.variables.layout, "`warm_start`")
    if problem.variables.keys is not None and isinstance(earlier.x, Mapping):
        check_layout({"the keys": list(earlier.x)}, {"the keys": problem.variables.keys}, "`warm_start`")
    return load(WarmStart, schema.WARM_START, earlier._warm, device)


def _check_constant_loss(problem: Problem, x: Tensor, members: Tensor, loss: Tensor) -> None:
    """Refuse a loss that changes but has no gradient, under which any feasible point would pass."""
    other = problem.values(problem.bounds.probe(x, members), members).loss
    if bool(((other - loss).abs() > 0).logical_and(other.isfinite() & loss.isfinite()).any()):
        raise ValueError(NO_GRADIENT)
