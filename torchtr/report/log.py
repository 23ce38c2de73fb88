"""What goes into the TensorBoard log, and under which tags. docs/diagnostics.md explains them."""

import math
from collections.abc import Iterable
from dataclasses import fields
from enum import IntEnum
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from ..algorithm.safeguards.phases import Phase
from ..methods.snapshot import Observed, Table
from ..options import Options
from ..plan import TRUST_REGION, Plan
from ..result import Result
from ..status import Status
from ..text.names import legible
from ..text.summary import summarise
from .statistics import Statistics, measure_moves
from .totals import DECADES, ITERATIONS
from .writers import BorrowedWriter, ChartLayout, EventFile, Histogram

LARGEST = float(np.finfo(np.float32).max)
ESTIMATES_LEGEND = """The run is on minibatches wherever trnlp/estimated is 1. The loss, the violations, the
multipliers and the stationarity are then estimates from recent batches."""
STEP_TAGS = ("trnlp/ratio", "trnlp_step/length", "trnlp_step/distance", "trnlp_step/tau")

# TensorBoard's axes start out linear, where all that follows the first iterations looks like zero.
LOGARITHMS = ("trnlp/violation", "trnlp/stationarity", "trnlp/penalty", "trnlp/radius", "trnlp_step/length")

# Each chart draws the tags that match a pattern. No constraint's name is ever part of one.
# All the curves of a run share one colour, so a chart holds one kind of thing.
CHARTS = {
    "Convergence": {
        "Loss": "trnlp/loss$",
        "Violation, log10": "trnlp_log10/violation$",
        "Stationarity, log10": "trnlp_log10/stationarity$",
        "Share of members in each status": "trnlp_status/",
        "Share of members in each phase": "trnlp_phase/",
    },
    "Constraints": {
        "Violation of each": "trnlp_violation/",
        "Multiplier of each": "trnlp_multiplier/",
        "Penalty, log10": "trnlp_log10/penalty$",
        "Share of the normal step, tau": "trnlp_step/tau$",
    },
    "Steps": {
        "Radius and step length, log10": "trnlp_log10/(radius|length)$",
        "Actual over predicted gain": "trnlp/ratio$",
        "Accepted": "trnlp_step/accepted$",
        "Corrected": "trnlp_step/corrected$",
    },
    "Cost so far": {
        "Seconds in derivatives": "trnlp_cost/seconds_in_derivatives$",
        "Seconds in subproblems": "trnlp_cost/seconds_in_subproblems$",
        "QP rescues": "trnlp_cost/qp_rescues$",
    },
}


class Log:
    """Writes no tag twice at one step, although a run that has ended may test its last point again."""

    def __init__(self, options: Options) -> None:
        self._options = options
        folder = options.log_dir
        self._writer = BorrowedWriter(options.writer) if folder is None else EventFile(folder)
        self._described: int | None = None  # the step of the last point
        self._has_estimates = False
        self._plan: tuple[int, Plan] | None = None  # the last to be written, with its step
        self._ending: tuple[int, list[int]] | None = None
        self._statuses = {Status.RUNNING, Status.OPTIMAL}  # those that have a curve

    def write_row(self, step: int, statistics: Statistics, moves: list[Table]) -> None:
        """Write the point that this sweep began at, and the step that it tried, if any."""
        if self._described is None:
            self._writer.write_layout(_layout(statistics.batched))
            options = _describe_options(self._options, statistics.run)
            self._writer.write_text(step, "trnlp/options", _indent(options))
        self._write_plan(step, statistics.run.planner.plan)
        radius, scalars = _measure_moves(moves) if moves else (math.nan, {})
        if not moves and not self._has_estimates:
            self._writer.write_text(step, "trnlp/estimates", _indent(ESTIMATES_LEGEND))
        self._has_estimates |= not moves
        histograms: dict[str, Histogram] = {}
        if step != self._described:
            point, histograms = self._measure_point(statistics)
            scalars |= point | {"trnlp/radius": radius}
            if self._has_estimates:
                scalars["trnlp/estimated"] = float(not moves)
        self._described = step
        for tag in LOGARITHMS:
            if tag in scalars:
                scalars[f"trnlp_log10/{tag.partition('/')[2]}"] = math.log10(max(scalars[tag], 1e-16))
        if scalars := {tag: value for tag, value in scalars.items() if abs(value) <= LARGEST}:
            self._writer.write_row(step, scalars, histograms)

    def write_summary(self, step: int, result: Result) -> None:
        """Write the summary, unless this ending has had it."""
        statuses = result.status.tolist() if isinstance(result.status, torch.Tensor) else [result.status]
        if (step, statuses) != self._ending:
            self._writer.write_text(step, "trnlp/summary", _indent(summarise(result)))
        self._ending = step, statuses
        self._write_plan(step, result.plan)

    def flush(self) -> None:
        self._writer.flush()

    def _write_plan(self, step: int, plan: Plan) -> None:
        """Write the plan if it is a new one. A second at one step is written at the next."""
        last_step, last = self._plan or (-1, None)
        if plan != last:
            step = max(step, last_step + 1)
            self._writer.write_text(step, "trnlp/plan", _indent(str(plan)))
            self._plan = step, plan

    def _measure_point(self, statistics: Statistics) -> tuple[dict[str, float], dict[str, Histogram]]:
        (loss, violation, stationarity, penalty, *multipliers), totals = statistics.read()
        scalars = {
            "trnlp/loss": loss,
            "trnlp/violation": violation,
            "trnlp/stationarity": stationarity,
            "trnlp/penalty": penalty,
            "trnlp_cost/seconds_in_derivatives": statistics.run.planner.problem.seconds,
            "trnlp_cost/seconds_in_subproblems": statistics.run.planner.solver.seconds,
            "trnlp_cost/qp_rescues": float(statistics.run.planner.solver.rescues),
        }
        named = zip(statistics.labels, totals.sums.tolist(), totals.terms.tolist(), multipliers, strict=False)
        for label, total, terms, multiplier in named:
            # A mean, because a median would hide a constraint that only a few members cannot meet.
            if terms:
                scalars[f"trnlp_violation/{label}"] = total / terms
                scalars[f"trnlp_multiplier/{label}"] = 0.0 if math.isnan(multiplier) else multiplier
        scalars |= _measure_shares("trnlp_phase", Phase, totals.phases)
        if not statistics.batched:
            return scalars, {}
        self._statuses.update(map(Status, totals.statuses.nonzero()[0].tolist()))
        scalars |= _measure_shares("trnlp_status", self._statuses, totals.statuses)
        spreads = {
            "trnlp_members/log10_violation": (DECADES, totals.violations),
            "trnlp_members/log10_stationarity": (DECADES, totals.stationarities),
            "trnlp_members/iterations": (ITERATIONS, totals.iterations),
        }
        return scalars, {tag: Histogram.of(*spread) for tag, spread in spreads.items() if spread[1].any()}


def _measure_shares(tag: str, kinds: Iterable[IntEnum], counts: np.ndarray) -> dict[str, float]:
    shares = (counts / counts.sum()).tolist()
    return {_name_share(tag, kind): shares[kind] for kind in kinds}


@lru_cache(None, typed=True)
def _name_share(tag: str, kind: IntEnum) -> str:
    return f"{tag}/{kind.name.lower()}"


def _measure_moves(moves: list[Table]) -> tuple[float, dict[str, float]]:
    """Give the median radius of the members in the sweep; and the step of those that tried one."""
    (radius, *medians), (steps, accepted, corrected) = measure_moves(moves)
    if not steps:
        return radius, {}
    shares = {"trnlp_step/accepted": accepted / steps, "trnlp_step/corrected": corrected / steps}
    return radius, dict(zip(STEP_TAGS, medians, strict=True)) | shares


def _layout(batched: bool) -> ChartLayout:
    return {
        category: {
            title: ["Multiline", [f"^{pattern}"]]
            for title, pattern in charts.items()
            if batched or pattern != "trnlp_status/"
        }
        for category, charts in CHARTS.items()
    }


def _describe_options(options: Options, run: Observed) -> str:
    """Give the options that are set, with what the solver chose for those that were left to it."""
    given = {field.name: getattr(options, field.name) for field in fields(options)}
    lines = {name: _abbreviate(value) for name, value in given.items() if value is not None}
    if run.planner.plan.method.name == TRUST_REGION:
        settings = run.planner.settings
        lines["tol"] = f"{settings.tolerances.target:g}"
        if options.hessian == "auto":
            lines["hessian"] = f"auto ({settings.hessian.kind})"
    variables = run.planner.problem.variables
    sizes = {"members": variables.size, "variables": variables.count, "rows": run.planner.problem.rows.count}
    return "\n".join(f"{name:<14}{text}" for name, text in (lines | sizes).items())


def _abbreviate(value: Any) -> str:
    if isinstance(value, str | int | float) or hasattr(value, "__fspath__"):
        return legible(str(value))
    if hasattr(value, "shape"):
        return f"{type(value).__name__} of shape {tuple(value.shape)}"
    return getattr(value, "__name__", type(value).__name__)


def _indent(text: str) -> str:
    """Indent a text, since TensorBoard renders Markdown but leaves an indented block as it is."""
    return "\n".join(f"    {line}" for line in text.splitlines())
