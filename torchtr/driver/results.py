"""Describes the members of a run as a Result."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.state import State
from ..algorithm.termination.outcome import Diagnosis, Point
from ..algorithm.termination.progress import Counters
from ..batch import choose
from ..problem.base import Problem
from ..problem.kinks.graph import KinkProfile
from ..problem.rows import Rows, map_nesting
from ..qp import Solver
from ..result import Result
from ..status import Status
from ..storage import schema, store
from ..text.causes import Cause
from .start import WarmStart


class Snapshot(NamedTuple):
    """The part of a state that a Result needs."""

    point: Point
    counters: Counters
    diagnosis: Diagnosis
    warm: WarmStart
    hessian: str
    stabilised: bool

    @classmethod
    def of(cls, state: State, hessian: str, stabilised: bool) -> Snapshot:
        (status, latest, point, diagnosis), (x, _, values, _) = state.outcome, state.iterate
        if bool(state.running.any()):
            # The multipliers and the stationarity are those of the last point whose derivatives were taken.
            present = Point(x, values.loss, values.violations, values.violations.amax(1), *latest[-2:])
            point = choose(state.running, present, point)
        memory = state.quasi_newton.memory[:, : 0 if hessian == "exact" else None]
        learned = state.multipliers, state.penalty.parameter, state.scaling
        warm = WarmStart(point.x, status, *learned, memory, state.quasi_newton.updates)
        return cls(point, state.counters, diagnosis, warm, hessian, stabilised)


def _find_likely_kink(profile: KinkProfile) -> Cause:
    """Among those that are not smoothed."""
    if profile.has_activations:
        return Cause.ACTIVATIONS
    return Cause.SPECTRUM if profile.has_spectra else Cause.BRANCH if profile.has_branches else Cause.UNKNOWN


def build_result(snapshot: Snapshot, problem: Problem, rows: Rows, solver: Solver, seconds: float) -> Result:
    variables, arrange = problem.variables, problem.variables.arrange
    (point, counters, (cause, culprit), warm, hessian, stabilised), batched = snapshot, variables.batched

    def convert(tensor: Tensor) -> Tensor:
        return (tensor if batched else tensor[0]).to(variables.real_dtype, copy=True)

    def count(tensor: Tensor) -> Any:
        return tensor.clone() if batched else int(tensor)

    # The culprit's constraint is stored by its place, and the loss as −1.
    ends = culprit.new_tensor([0, *(block.width for block in rows.blocks)]).cumsum(0)
    if problem.half_precision:
        cause = cause.masked_fill(cause == Cause.UNKNOWN, Cause.HALF_PRECISION)
    elif kinked := _find_likely_kink(problem.smoothing.profile):
        cause = cause.masked_fill((cause == Cause.UNKNOWN) & (warm.status == Status.STALLED), kinked)
    multipliers = rows.split(point.multipliers.rows)
    return Result(
        x=arrange(variables.unflatten(point.x.clone())),
        loss=convert(point.loss),
        status=warm.status.clone() if batched else Status(int(warm.status)),
        violation=convert(point.violation),
        stationarity=convert(point.stationarity),
        multipliers=map_nesting(rows.nesting, lambda name: convert(multipliers[name])),
        bound_multipliers=arrange(variables.unflatten(point.multipliers.bounds.clone())),
        iterations=count(counters.iterations),
        evaluations=count(counters.evaluations),
        gradient_evaluations=count(counters.gradient_evaluations),
        qp_solves=solver.solves,
        qp_rescues=solver.rescues,
        seconds={"total": seconds, "derivatives": problem.seconds, "subproblems": solver.seconds},
        _violations=rows.split(point.violations),
        _named_multipliers=multipliers,
        _causes=torch.stack([cause, torch.bucketize(culprit, ends) - 1], 1),
        _warm=store(warm, schema.WARM_START) | {"envelopes": problem.smoothing.save()},
        _layout={**variables.layout, **rows.layout, "hessian": hessian, "stabilised": stabilised},
    )
