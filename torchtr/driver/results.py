"""Describes the members of a run as a Result."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.notation.model import Multipliers
from ..algorithm.termination.outcome import Diagnosis, Point
from ..algorithm.termination.progress import Counts
from ..methods.base import Account
from ..methods.snapshot import Snapshot
from ..plan import UNDECIDED
from ..planning.facts import Basis
from ..planning.planner import Planner
from ..problem.base import Problem
from ..problem.kinks import Smoothing
from ..problem.kinks.graph import KinkProfile
from ..problem.rows import Rows, map_nesting
from ..result import Result
from ..status import Status
from ..storage import schema, store
from ..text.messages import Cause

VAGUE_CAUSES = Cause.KINK, Cause.SPECTRUM, Cause.WRONG_DERIVATIVE


def _find_likely_kink(profile: KinkProfile) -> Cause:
    """Name the likeliest kind of a kink that the values have shown, among those that are not smoothed."""
    if profile.has_activations:
        return Cause.ACTIVATIONS
    return Cause.BRANCH if profile.has_branches else Cause.SPECTRUM if profile.has_spectra else Cause.KINK


def _blame_matrices(cause: Tensor, status: Tensor, smoothing: Smoothing) -> Tensor:
    """Name the uses of a decomposition that are not smoothed. To the probes they look like much else."""
    profile = smoothing.profile
    if not (profile.has_spectra or profile.has_general_eigenvalues):
        return cause
    is_unknown, is_vague = cause == Cause.UNKNOWN, torch.isin(cause, cause.new_tensor(VAGUE_CAUSES))
    if profile.has_general_eigenvalues or profile.has_vectors:
        likely = Cause.GENERAL_EIGENVALUES if profile.has_general_eigenvalues else Cause.VECTORS
        cause = cause.masked_fill(is_vague | (is_unknown & (status == Status.STALLED)), likely)
    is_asymmetric = smoothing.is_asymmetric.to(cause.device)
    return cause.masked_fill((is_vague | is_unknown) & is_asymmetric, Cause.ASYMMETRY)


def describe_start(planner: Planner) -> Account:
    """Describe a run that has made no step, of which only the point is known."""
    variables = planner.problem.variables
    x = variables.read()
    unknown, zero = x.new_full((len(x),), torch.nan), x.new_zeros(len(x), dtype=torch.int64)
    multipliers = Multipliers(x.new_zeros(len(x), 1), torch.zeros_like(x))
    point = Point(x, unknown, unknown.unsqueeze(1), unknown, torch.full_like(unknown, torch.inf), multipliers)
    snapshot = Snapshot.of_point(point, zero, Counts(zero, zero, zero), Diagnosis(zero, zero))
    return Account(snapshot, Rows(None, [], variables.batched), UNDECIDED, Basis(planner.options.hessian))


class Costs(NamedTuple):
    """What a whole batch has spent."""

    qp_solves: int
    qp_rescues: int
    seconds: dict[str, float]

    @classmethod
    def of(cls, planner: Planner, seconds: float) -> Costs:
        solver = planner.solver
        parts = {"total": seconds, "derivatives": planner.problem.seconds, "subproblems": solver.seconds}
        return cls(solver.solves, solver.rescues, parts)


def build_result(account: Account, problem: Problem, costs: Costs) -> Result:
    """Give a method's account in the user's forms and dtypes."""
    rows, basis, variables = account.rows, account.basis, problem.variables
    arrange, batched = variables.arrange, variables.batched
    point, counters, diagnosis, warm, _ = account.snapshot

    def convert(tensor: Tensor) -> Tensor:
        return (tensor if batched else tensor[0]).to(variables.real_dtype, copy=True)

    def count(tensor: Tensor) -> Any:
        return tensor.clone() if batched else tensor.item()

    # A warm start from a point that is clear of the kinks is far quicker without their envelopes.
    envelopes = problem.smoothing.save() if problem.smoothing.holds_a_kink else None
    multipliers = rows.split(point.multipliers.rows)
    covariance = account.covariance
    errors = None if covariance is None else covariance.diagonal(dim1=1, dim2=2).clamp_min(0.0).sqrt()
    return Result(
        x=arrange(variables.unflatten(point.x.clone())),
        loss=convert(point.loss),
        status=warm.status.clone() if batched else Status(count(warm.status)),
        violation=convert(point.violation),
        stationarity=convert(point.stationarity),
        multipliers=map_nesting(rows.nesting, lambda name: convert(multipliers[name])),
        bound_multipliers=arrange(variables.unflatten(point.multipliers.bounds.clone())),
        standard_errors=None if errors is None else arrange(variables.unflatten(errors)),
        covariance=None if covariance is None else convert(covariance),
        iterations=count(counters.iterations),
        evaluations=count(counters.evaluations),
        gradient_evaluations=count(counters.gradient_evaluations),
        qp_solves=costs.qp_solves,
        qp_rescues=costs.qp_rescues,
        seconds=costs.seconds,
        plan=account.plan,
        _violations=rows.split(point.violations),
        _named_multipliers=multipliers,
        _causes=_list_causes(diagnosis, warm.status, rows, problem),
        _warm=store(warm, schema.WARM_START) | {"envelopes": envelopes},
        _layout={
            **variables.layout,
            **rows.layout,
            **rows.describe_doubled(),
            **basis.save(),
            "estimated": account.is_estimated,
        },
    )


def _list_causes(diagnosis: Diagnosis, status: Tensor, rows: Rows, problem: Problem) -> Tensor:
    """Give each Cause, with the place of the constraint or the variable at fault. The loss has −1."""
    cause, culprit = diagnosis
    if problem.functions.precision.is_half:
        cause = cause.masked_fill((cause == Cause.UNKNOWN) | (cause == Cause.KINK), Cause.HALF_PRECISION)
    elif (kind := _find_likely_kink(problem.smoothing.profile)) != Cause.KINK:
        cause = cause.masked_fill(cause == Cause.KINK, kind)
    cause = _blame_matrices(cause, status, problem.smoothing)
    # bucketize would start torch's threads however small its input, and with an old OpenMP a forked child
    # then hangs.
    ends = culprit.new_tensor([0, *(block.width for block in rows.blocks)]).cumsum(0)
    place = (ends < culprit.unsqueeze(1)).sum(1) - 1
    return torch.stack([cause, culprit.where(cause == int(Cause.LEVEL_FIT), place)], 1)
