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
            residuals = part.loss, part.violation, part.stationarity
            first = torch.stack([*residuals, part.penalty, part.status, part.phase, part.iterations])
            named = map(self._extremes, (part.violations, part.multipliers) if self.labels else ())
            tables.append(torch.cat([first, *named]))
        return copy_to_host(tables)

    def _extremes(self, rows: Tensor) -> Tensor:
        """Find the entry of largest size under each label, with its sign, as (labels, members)."""
        if len(self.labels) == len(self._owners):
            return rows.T
        if len(self.labels) == 1:
            high, low = rows.T.amax(0, True), rows.T.amin(0, True)
        else:
            zeros, owners = (
                rows.new_zeros(len(self.labels), len(rows)),
                self._owners.to(rows.device).unsqueeze(1),
            )
            high, low = (
                zeros.scatter_reduce(0, owners.expand_as(rows.T), rows.T, way) for way in ("amax", "amin")
            )
        return high.where(high >= -low, low)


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
        _count_decades(table[_VIOLATION]),
        _count_decades(table[_STATIONARITY]),
        _count_iterations(table[_ITERATIONS]),
        np.where(finite, named, 0.0).sum(1),
        finite.sum(1),
    )


def _count_decades(values: np.ndarray) -> np.ndarray:
    exponents = np.log10(values[np.isfinite(values)].clip(2 * 10 ** DECADES[0], 2 * 10 ** DECADES[-2]))
    return np.bincount((exponents - DECADES[0]).astype(np.intp), minlength=len(DECADES) - 1)


def _count_iterations(counts: np.ndarray) -> np.ndarray:
    """Count the members in each bucket. Most share a few counts, which are looked up only once."""
    least = int(counts.min(initial=ITERATIONS[-1]))
    members = np.bincount((counts.clip(max=ITERATIONS[-1]) - least).astype(np.intp))
    buckets = ITERATIONS[1:-1].searchsorted(least + np.arange(len(members)), "right")
    return np.bincount(buckets, members, len(ITERATIONS) - 1).astype(np.intp)
