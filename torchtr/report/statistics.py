"""Statistics over all members of a run, at a cost that falls as they finish."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from types import ModuleType

import numpy as np

from ..methods.snapshot import Observed, Table
from ..text.names import assign_labels
from .totals import ITERATIONS, MEDIANS, MOVE_MEDIANS, Totals


class Statistics:
    """Reads each finished member once, so that a few stragglers do not pay for the whole batch."""

    def __init__(self, run: Observed, earlier: Statistics | None) -> None:
        self.run, self.batched = run, run.planner.problem.variables.batched
        self._blocks = blocks = run.planner.problem.rows.blocks
        self.labels: list[str]
        self._owners: np.ndarray  # the place of each row's label
        if earlier is not None and earlier._blocks == blocks:
            self.labels, self._owners = earlier.labels, earlier._owners
        else:
            filled = [block for block in blocks if block.width]
            self.labels, places = assign_labels([block.name for block in filled])
            self._owners = np.repeat(np.array(places, np.int64), [block.width for block in filled])
        self._parts_read, lines = 0, MEDIANS + len(self.labels)
        # These are of the finished members. The pool has those of their values that can still be a median.
        self._totals = np.zeros((len(Totals._fields), max(len(ITERATIONS), len(self.labels))))
        self._pool, self._sizes = np.empty((lines, 0)), np.zeros(lines, np.int64)

    def read(self) -> tuple[list[float], Totals]:
        """Find the totals, and the medians of loss, violation, stationarity, μ and the multipliers."""
        finished, running = self.run.list_finished(self._parts_read), self.run.list_running()
        tallies, more = _load_tallies(), _count_rows(running)
        if (lacking := max(self._sizes.tolist()) + _count_rows(finished) + more - self._pool.shape[1]) > 0:
            self._pool = np.concatenate([self._pool, np.empty((len(self._pool), lacking))], 1)
        if finished:
            self._add(finished, self._totals, self._sizes)
            tallies.trim(self._pool, self._sizes, more)
            self._parts_read += len(finished)
        totals, sizes = self._totals.copy(), self._sizes.copy()
        self._add(running, totals, sizes)
        return tallies.find_medians(self._pool, sizes).tolist(), Totals(*totals)

    def _add(self, tables: Sequence[Table], totals: np.ndarray, sizes: np.ndarray) -> None:
        for table in tables:
            _load_tallies().add_standings(*table, self._owners, totals, self._pool, sizes)


def measure_moves(moves: Sequence[Table]) -> tuple[list[float], list[float]]:
    """Give the medians that `add_moves` pools for, and its counts."""
    tallies, counts = _load_tallies(), np.zeros(3)
    pool, sizes = np.empty((MOVE_MEDIANS, _count_rows(moves))), np.zeros(MOVE_MEDIANS, np.int64)
    for table in moves:
        tallies.add_moves(*table, counts, pool, sizes)
    return tallies.find_medians(pool, sizes).tolist(), counts.tolist()


def _count_rows(tables: Sequence[Table]) -> int:
    return sum(len(table.rows) for table in tables)


@cache
def _load_tallies() -> ModuleType:
    from . import tallies

    return tallies
