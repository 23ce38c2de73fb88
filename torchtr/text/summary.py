"""The text that printing a Result gives."""

import math
import sys
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..internals.torch_names import tree_leaves
from ..plan import abridge_plan
from ..status import Status
from .messages import choose_tolerance
from .names import legible, name_variable

# These keep a summary to one screen.
MAX_LISTED, WIDTH = 10, 100

Result = Any  # torchtr.Result, which imports this module


def summarise(result: Result) -> str:
    """Give a few lines, however many members and constraints there are."""
    title, *lines = _describe_batch(result) if result._batched else _describe_one(result)
    kind = "Result, estimated from minibatches" if result.estimated else "Result"
    return "\n".join([f"{kind}: {title}", *(f"  {line}" for line in lines)])


def _describe_one(result: Result) -> list[str]:
    lines = [f"{result.status.name} after {_count(result.iterations, 'iteration')}"]
    if not result.success or (result.covariance is not None and bool(result.covariance.isinf().any())):
        lines += textwrap.wrap(legible(result.message), WIDTH, break_long_words=False, break_on_hyphens=False)
    if not result.evaluations:
        return lines
    loss, violation, stationarity = (float(column[0]) + 0.0 for column in _residuals(result))
    return [
        *lines,
        f"loss {loss:.8g}, violation {violation:.1e}, stationarity {stationarity:.1e}",
        f"{_count(result.evaluations, 'evaluation')}, {_count(result.gradient_evaluations, 'gradient')}, "
        + _describe_cost(result),
        f"plan: {abridge_plan(result.plan)}",
        *_describe_errors(result),
        *_describe_constraints(result),
        *_describe_bounds(result),
    ]


def _describe_batch(result: Result) -> list[str]:
    statuses = _array(result.status).astype(np.intp)
    title = f"a batch of {len(statuses):,}"
    if not len(statuses):
        return [title]
    counts = [f"{size:,} {Status(number).name}" for number, size in enumerate(np.bincount(statuses)) if size]
    table = [["", "least", "median", "largest"]]
    for name, values, style in zip(
        ("loss", "violation", "stationarity", "iterations", "evaluations"),
        (*_residuals(result), _array(result.iterations), _array(result.evaluations)),
        (".6g", ".1e", ".1e", ",.0f", ",.0f"),
        strict=True,
    ):
        spread = np.fmin.reduce(values), median(values), np.fmax.reduce(values)
        table.append([name, *(format(value + 0.0, style) for value in spread)])
    lines = [f"{title}: {', '.join(counts)}", *_align(table), _describe_cost(result)]
    lines.append(f"plan: {abridge_plan(result.plan)}")
    lines += _describe_constraints(result)
    failed = np.flatnonzero(statuses > Status.OPTIMAL)
    return lines + [f"see message[{member}] for the first member that failed" for member in failed[:1]]


def _describe_errors(result: Result) -> list[str]:
    if result.covariance is None:
        return []
    values = np.concatenate(
        [_array(torch.view_as_real(part) if part.is_complex() else part) for part in tree_leaves(result.x)]
    )
    table = [["variable", "value", "standard error"]] + [
        [
            legible(name_variable(result.x, False, place)),
            _show_value(values[place], variance**0.5),
            f"{variance**0.5:.3g}",
        ]
        for place, variance in enumerate(np.abs(_array(result.covariance.diagonal()[:MAX_LISTED])))
    ]
    return _align(table) + [f"and {len(values) - MAX_LISTED:,} more"] * (len(values) > MAX_LISTED)


def _show_value(value: float, error: float) -> str:
    """Give eight digits, or as many as show two of the `error`."""
    ratio = abs(value) / error if error > 0 else 0.0
    digits = math.ceil(math.log10(ratio)) + 2 if 0 < ratio < math.inf else 0
    return f"{value:.{min(max(digits, 8), sys.float_info.dig)}g}"


def _describe_cost(result: Result) -> str:
    rescued = f" ({result.qp_rescues:,} rescued)" if result.qp_rescues else ""
    return f"{_count(result.qp_solves, 'QP')}{rescued}, {result.seconds['total']:.3g} s"


def _describe_constraints(result: Result) -> list[str]:
    """Give the violated constraints and then the active ones, the worst and the strongest first."""
    statuses, violation = _array(result.status), _array(result.violation)
    tolerance = np.full(len(statuses), choose_tolerance(result.loss))
    tolerance = np.where(statuses == Status.INFEASIBLE, np.fmin(tolerance, violation / 2), tolerance)
    tolerance = np.where(statuses == Status.OPTIMAL, math.inf, tolerance)[:, None]
    found = []
    for name, entries in result._violations.items():
        violations = _array(entries).reshape(len(statuses), -1)
        multipliers = _array(result._named_multipliers[name]).reshape(violations.shape)
        violated, active = ~(violations <= tolerance), np.abs(multipliers) > 0
        if not (violated.any() or active.any()):
            continue
        worst, strongest = abs(violations.max()), _extremes(multipliers)
        # The multipliers of one infeasible member can dwarf all others.
        multiplier = median(strongest[strongest != 0]) if strongest.any() else 0.0
        state = _describe_state(*(mask.any(1) if result._batched else mask for mask in (violated, active)))
        rank = (0, -np.nan_to_num(worst, nan=math.inf)) if violated.any() else (1, -abs(multiplier))
        found.append((rank, [legible(name), state, f"{worst:.1e}", f"{multiplier:.5g}"]))
    if not found:
        return ["no constraint is active or violated"] if result._violations else []
    found.sort(key=lambda pair: pair[0])
    table = [["constraint", "state", "violation", "multiplier"], *(cells for _, cells in found[:MAX_LISTED])]
    rest = (
        [f"and {len(found) - MAX_LISTED:,} more that are active or violated"]
        if len(found) > MAX_LISTED
        else []
    )
    return _align(table, left=2) + rest


def _describe_state(violated: np.ndarray, active: np.ndarray) -> str:
    """Say how many of a constraint's entries, or in a batch of its members, are violated or active."""
    counts = {"violated": int(violated.sum()), "active": int((active & ~violated).sum())}
    if violated.size == 1:
        return "violated" if counts["violated"] else "active"
    listed = ", ".join(f"{count:,} {word}" for word, count in counts.items() if count)
    return f"{listed} of {violated.size:,}"


def _describe_bounds(result: Result) -> list[str]:
    # A complex variable has no bounds.
    parts = [part for part in tree_leaves(result.bound_multipliers) if not part.is_complex()]
    multipliers = np.concatenate([np.empty(0), *map(_array, parts)])
    if not (count := int((np.abs(multipliers) > 0).sum())):
        return []
    return [f"{_count(count, 'active bound')}, largest multiplier {_extremes(multipliers[None])[0]:.5g}"]


def _residuals(result: Result) -> list[np.ndarray]:
    return [_array(column) for column in (result.loss, result.violation, result.stationarity)]


def _array(values: Tensor | int) -> np.ndarray:
    return values.double().numpy(force=True).ravel() if isinstance(values, Tensor) else np.array([values])


def median(values: np.ndarray) -> float:
    """Find the median of the finite values: the lower of two middle ones, as torch.median has it."""
    values = values[np.isfinite(values)]
    if not len(values):
        return math.nan
    middle = (len(values) - 1) // 2
    values.partition(middle)
    return float(values[middle]) + 0.0  # which turns −0 into 0


def _extremes(rows: np.ndarray) -> np.ndarray:
    """Give the entry of largest size in each row, with its sign."""
    high, low = np.fmax.reduce(rows, 1), np.fmin.reduce(rows, 1)
    return np.where(high >= -low, high, low)


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _align(table: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    """Align columns of text. All but the first `left` hold numbers."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join(
            cell.ljust(widths[place]) if place < left else cell.rjust(widths[place])
            for place, cell in enumerate(cells)
        )
        for cells in table
    ]
