"""Statistics over all members of a run, at a cost that falls as they finish."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..algorithm.safeguards.phases import Phase
from ..batch.devices import HOST, move
from ..methods.snapshot import Observed, Standing
from ..status import Status
from ..text.names import assign_labels
from ..text.summary import median

# The histograms' buckets. Values beyond either end count in the bucket at that end.
DECADES = np.arange(-16.0, 17.0)
ITERATIONS = np.unique(np.r_[0, np.round(1.25 ** np.arange(63))])
_RESIDUALS = 10.0 ** DECADES[1:-1]

# The rows of a table of members. Each label's violation follows, and then each label's multiplier.
_LOSS, _VIOLATION, _STATIONARITY, _PENALTY, _STATUS, _PHASE, _ITERATIONS, _LABELS = range(8)


class Totals(NamedTuple):
    """Counts and sums, which add up over members."""

    statuses: np.ndarray
    phases: np.ndarray
    violations: np.ndarray  # in each of the DECADES
    stationarities: np.ndarray
    iterations: np.ndarray  # between each two ITERATIONS
    sums: np.ndarray  # of each label's violation
    terms: np.ndarray  # how many finite values went into each sum

    def add(self, other: Totals | None) -> Totals:
        return self if other is None else Totals(*(a + b for a, b in zip(self, other, strict=True)))


class Statistics:
    """Reads each finished member once, so that a few stragglers do not pay for the whole batch."""

    def __init__(self, run: Observed, earlier: Statistics | None) -> None:
        self.run, self.batched = run, run.planner.problem.variables.batched
        self._blocks = blocks = run.planner.problem.rows.blocks
        self.labels: list[str]
        self._owners: Tensor  # the place of each row's label
        device = run.planner.problem.variables.device
        if earlier is not None and earlier._blocks == blocks and earlier._owners.device == device:
            self.labels, self._owners = earlier.labels, earlier._owners
        else:
            filled = [block for block in blocks if block.width]
            self.labels, places = assign_labels([block.name for block in filled])
            owners = np.repeat(np.array(places, np.int64), [block.width for block in filled])
            self._owners = torch.tensor(owners, dtype=torch.int64, device=device)
        self._parts_read = 0
        self._totals: Totals | None = None
        # Those of the finished members' values that can still be a median.
        self._middles = [np.empty(0)] * (_STATUS + len(self.labels))

    def read(self) -> tuple[list[float], Totals]:
        """Find the totals, and the medians of loss, violation, stationarity, μ and the multipliers."""
        finished, running = self.run.list_finished(self._parts_read), self.run.list_running()
        if finished:
            table, more = self._tabulate(finished), sum(len(part.status) for part in running)
            self._middles = [_trim(values, more) for values in self._pool(table)]
            self._totals = _sum_table(table).add(self._totals)
            self._parts_read += len(finished)
        if not running:
            assert self._totals is not None
            return [median(values) for values in self._middles], self._totals
        table = self._tabulate(running)
        return [median(values) for values in self._pool(table)], _sum_table(table).add(self._totals)

    def _pool(self, table: np.ndarray) -> list[np.ndarray]:
        active = (multipliers[multipliers != 0] for multipliers in table[_LABELS + len(self.labels) :])
        return [np.concatenate(pair) for pair in zip(self._middles, [*table[:_STATUS], *active], strict=True)]

    def _tabulate(self, parts: Sequence[Standing]) -> np.ndarray:
        """Give a column for each member: its latest point, and the iterations that led there."""
        tables = []
        for part in parts:
            point, standing = part.point, (part.status, part.phase, part.iterations)
            residuals = point.loss, point.violation, point.stationarity
            first = torch.stack([*residuals, part.penalty, *standing])
            named = map(self._extremes, (point.violations, point.multipliers.rows) if self.labels else ())
            tables.append(torch.cat([first, *named]))
        return copy_to_host(tables)

    def _extremes(self, rows: Tensor) -> Tensor:
        """Find the entry of largest size under each label, with its sign, as (labels, members)."""
        if len(self.labels) == len(self._owners):
            return rows.T
        zeros = rows.new_zeros(len(rows), len(self.labels))
        owners = self._owners.to(rows.device).expand_as(rows)
        high, low = (zeros.scatter_reduce(1, owners, rows, way) for way in ("amax", "amin"))
        return high.where(high >= -low, low).T


def copy_to_host(tables: Sequence[Tensor]) -> np.ndarray:
    """Give the tables side by side, in one transfer."""
    return (tables[0] if len(tables) == 1 else torch.cat(move(tuple(tables), HOST), 1)).numpy(force=True)


def _trim(values: np.ndarray, more: int) -> np.ndarray:
    """Drop as many low values as high ones, of those that `more` further values cannot make the median."""
    values = values[np.isfinite(values)]
    spare = (len(values) - more - 1) // 2
    if spare <= 0:
        return values
    values.partition([spare, len(values) - spare - 1])
    return values[spare:-spare]


def _sum_table(table: np.ndarray) -> Totals:
    named = table[_LABELS : (_LABELS + len(table)) // 2]
    # Anything larger would overflow a sum, or the float32 of an event.
    finite = np.abs(named) < 1e38
    return Totals(
        np.bincount(table[_STATUS].astype(np.intp), minlength=len(Status)),
        np.bincount(table[_PHASE].astype(np.intp), minlength=len(Phase)),
        _count_buckets(table[_VIOLATION], _RESIDUALS),
        _count_buckets(table[_STATIONARITY], _RESIDUALS),
        _count_buckets(table[_ITERATIONS], ITERATIONS[1:-1]),
        np.where(finite, named, 0.0).sum(1),
        finite.sum(1),
    )


def _count_buckets(values: np.ndarray, borders: np.ndarray) -> np.ndarray:
    buckets = borders.searchsorted(values[np.isfinite(values)], "right")
    return np.bincount(buckets, minlength=len(borders) + 1)
