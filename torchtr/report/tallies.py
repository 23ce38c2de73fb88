"""The compiled passes over the members that the log and the bar need. NumPy would take ten times as long."""

import math
from typing import Any

import numpy as np

from ..batch.compilation import compile_function
from ..methods import snapshot
from ..methods.snapshot import Move, Standing
from .totals import DECADES, ITERATIONS, MEDIANS, Totals

RATIO_LIMIT = 2.0  # One ratio of −1e9 would flatten the range from 0 to 1, which decides.
LARGEST_TERM = 1e38  # Anything larger would overflow a sum, or the float32 of an event.
AT_A_TIME = 120  # members, whose lines then stay in the first cache
_POWERS, _INTEGERS = 10.0**DECADES, np.arange(float(len(ITERATIONS)))

_VIOLATION, _STATIONARITY, _STATUS, _PHASE, _ITERATIONS, _ROWS = map(
    Standing._fields.index, ("violation", "stationarity", "status", "phase", "iterations", "violations")
)
_RADIUS, _STEPPED, _RATIO, _ACCEPTED, _CORRECTED = map(
    Move._fields.index, ("radius", "stepped", "ratio", "accepted", "corrected")
)
_STATUSES, _PHASES, _VIOLATIONS, _STATIONARITIES, _COUNTS, _SUMS, _TERMS = range(len(Totals._fields))


def _compile(function: Any) -> Any:
    return compile_function(function, [snapshot])


@_compile
def _gather(entries: Any, rows: Any, first: Any) -> Any:
    """Give a line for each column. Memory then fetches many rows at once, as nothing waits for them."""
    lines = np.empty((entries.shape[1] - first, len(rows)))
    for place, row in enumerate(rows):
        for column in range(len(lines)):
            lines[column, place] = entries[np.uint64(row), np.uint64(first + column)]
    return lines


@_compile
def _pool(values: Any, pool: Any, sizes: Any, line: Any) -> None:
    """Append the finite values to a line of the pool."""
    size = sizes[line]
    for value in values:
        pool[np.uint64(line), np.uint64(size)] = value
        size += math.isfinite(value)
    sizes[line] = size


@_compile
def _count(values: Any, edges: Any, counts: Any) -> None:
    """Count the finite values between each two edges. Those beyond either end count at that end."""
    earlier, left = 0, 0
    for value in values:
        left += math.isfinite(value)
    for bucket in range(len(edges) - 2):
        if earlier == left:
            return
        below, edge = 0, edges[bucket + 1]
        for place in range(len(values)):
            below += (values[place] < edge) & (values[place] > -math.inf)
        counts[bucket] += below - earlier
        earlier = below
    counts[len(edges) - 2] += left - earlier


@_compile
def add_standings(
    entries: Any, rows: Any, first: Any, owners: Any, totals: Any, pool: Any, sizes: Any
) -> None:
    """Add members to the `totals`, and their finite values to the lines of the `pool`, which hold `sizes`.

    `owners` has the label of each constraint row.
    """
    labels, m = len(sizes) - MEDIANS, (entries.shape[1] - first - _ROWS) // 2
    assert len(owners) <= m
    for start in range(0, len(rows), AT_A_TIME):
        lines = _gather(entries, rows[start : start + AT_A_TIME], first)
        for line in range(MEDIANS):
            _pool(lines[line], pool, sizes, line)
        _count(lines[_STATUS], _INTEGERS, totals[_STATUSES])
        _count(lines[_PHASE], _INTEGERS, totals[_PHASES])
        _count(lines[_VIOLATION], _POWERS, totals[_VIOLATIONS])
        _count(lines[_STATIONARITY], _POWERS, totals[_STATIONARITIES])
        _count(lines[_ITERATIONS], ITERATIONS, totals[_COUNTS])
        # Each label shows its entry of largest size, with its sign.
        extremes = np.zeros((2, labels, lines.shape[1]))
        for side in range(2):
            for row, label in enumerate(owners):
                values, most = lines[_ROWS + side * m + row], extremes[side, label]
                for place in range(len(most)):
                    value, earlier = values[place], most[place]
                    most[place] = value if (abs(value) > abs(earlier)) | (value != value) else earlier
        for label in range(labels):
            violations, multipliers, total, terms = extremes[0, label], extremes[1, label], 0.0, 0
            for place in range(len(violations)):
                counts = abs(violations[place]) < LARGEST_TERM
                total, terms = total + (violations[place] if counts else 0.0), terms + counts
                multipliers[place] = multipliers[place] if multipliers[place] else math.nan
            totals[_SUMS, label] += total
            totals[_TERMS, label] += terms
            _pool(multipliers, pool, sizes, MEDIANS + label)


@_compile
def add_moves(entries: Any, rows: Any, first: Any, counts: Any, pool: Any, sizes: Any) -> None:
    """Pool the radii, and the fields from the ratio to τ of the steps that were tried.

    Those steps are added to the first of the `counts`, and the accepted and corrected ones to the next two.
    """
    for start in range(0, len(rows), AT_A_TIME):
        lines = _gather(entries[:, : first + _CORRECTED + 1], rows[start : start + AT_A_TIME], first)
        for place in range(lines.shape[1]):
            ratio = lines[_RATIO, place]
            lines[_RATIO, place] = math.copysign(RATIO_LIMIT, ratio) if abs(ratio) > RATIO_LIMIT else ratio
        for kind, column in enumerate((_STEPPED, _ACCEPTED, _CORRECTED)):
            count = 0
            for place in range(lines.shape[1]):
                count += (lines[_STEPPED, place] != 0) & (lines[column, place] != 0)
            counts[kind] += count
        _pool(lines[_RADIUS], pool, sizes, 0)
        for line in range(1, len(sizes)):
            values = lines[_RATIO + line - 1]
            for place in range(len(values)):
                values[place] = values[place] if lines[_STEPPED, place] else math.nan
            _pool(values, pool, sizes, line)


@_compile
def _select(values: Any, size: Any, rank: Any, room: Any) -> Any:
    """Find the value of this rank among the first `size`, as Hoare does, but leave them in their order."""
    draw = 1
    while True:
        draw = draw * 48271 % 2147483647  # Park and Miller's generator, so that no order is a slow one.
        pivot, below, up_to, kept = values[draw % size], 0, 0, 0
        for place in range(size):
            below += values[place] < pivot
            up_to += values[place] <= pivot
        if below <= rank < up_to:
            return pivot
        sign, rank = (1.0, rank) if rank < below else (-1.0, rank - up_to)
        for place in range(size):
            room[np.uint64(kept)] = value = values[place]
            kept += sign * value < sign * pivot
        values, size = room, kept


@_compile
def find_medians(pool: Any, sizes: Any) -> Any:
    """Find the median of each line: the lower of two middle values, as torch.median has it."""
    medians, room = np.empty(len(sizes)), np.empty(pool.shape[1])
    for line, size in enumerate(sizes):
        # Adding zero turns −0 into 0.
        medians[line] = _select(pool[line], size, (size - 1) // 2, room) + 0.0 if size else math.nan
    return medians


@_compile
def trim(pool: Any, sizes: Any, more: Any) -> None:
    """Drop as many low values as high ones, of those that `more` further values cannot make the median."""
    room = np.empty(pool.shape[1])
    for line, size in enumerate(sizes):
        values, spare = pool[line], (size - more - 1) // 2
        if 4 * spare <= size:  # Dropping so few would cost more than it saves.
            continue
        low, high = _select(values, size, spare, room), _select(values, size, size - spare - 1, room)
        lows, kept, sizes[line] = -spare, 0, size - 2 * spare
        for place in range(size):
            values[kept] = value = values[place]
            lows += value <= low
            kept += low < value < high
        for place in range(kept, sizes[line]):
            values[place] = low if place < kept + lows else high
