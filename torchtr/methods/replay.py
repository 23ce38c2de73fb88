"""Shows the log a large batch iteration by iteration, after its members have run at their own pace."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..algorithm.loop import Course
from ..algorithm.state import State
from ..compiler.backend.journal_layout import FIRST, MEMBER, TURN
from ..compiler.journal import Journal, write_row
from ..planning.planner import Planner
from .chunks import count_members
from .snapshot import Move, Observer, Standing, Table, tabulate

MAX_JOURNAL_ENTRIES, MAX_JOURNAL_TURNS = 2**25, 100
MAX_ROWS_BESIDE_A_BAR = 20_000  # The bar stands still while they are made, for some tenths of a second.


def make_writer(places: Tensor, turns: Tensor) -> Callable[[Course], None]:
    """Make what writes each iteration down, for members that began with so many `turns`."""

    def write(course: Course) -> None:
        assert course.report is not None
        fields = *Move.of(course.state, course.report), *Standing.of(course.state)
        write_row(places, turns - course.turns - 1, torch.column_stack(fields))

    return write


class Replay:
    """A run as it stood after each of the iterations that its `journal` has room for, which are `turns`."""

    def __init__(self, planner: Planner, running: list[State], finished: list[State]) -> None:
        self.planner, self.is_running = planner, True
        count = count_members(running)
        size = planner.problem.variables.size
        m = running[0].multipliers.rows.shape[1]
        width = len(Move._fields) + Standing._fields.index("violations") + 2 * m
        rows = MAX_JOURNAL_ENTRIES // width
        rows = min(rows, MAX_ROWS_BESIDE_A_BAR) if planner.options.progress else rows
        self.turns = max(1, min(MAX_JOURNAL_TURNS, rows // count))
        self.journal, self._made = Journal(self.turns * count, width, size), np.zeros(size, np.int16)
        # The members that had finished before are read only if the log has not seen them yet.
        self._earlier, self._running, self._finished = finished, list[Table](), list[Table]()

    def list_running(self) -> list[Table]:
        return self._running

    def list_finished(self, first: int) -> list[Table]:
        earlier = tabulate(map(Standing.of, self._earlier[first:]))
        return [*earlier, *self._finished[max(first - len(self._earlier), 0) :]]

    def add(self, course: Course) -> None:
        """Note how many turns these members have made. Any further rows are of attempts that were dropped."""
        self._made[course.state.members.numpy()] = self.turns - course.turns.numpy()

    def play(self, observe: Observer, is_running: bool) -> None:
        """Show each iteration. `is_running` says whether any member runs on after the last."""
        entries, last, first = self.journal.entries, int(self._made.max()), FIRST + len(Move._fields)
        turns, made = entries[:, TURN].astype(np.int16), self._made[entries[:, MEMBER].astype(np.intp)]
        # One that has left the program stays as it is, until a later iteration takes it up.
        groups = np.where(turns < made, 2 * turns + (turns + 1 == made), 2 * last).astype(np.int16)
        order, ends = groups.argsort(kind="stable"), [0, *np.bincount(groups, minlength=2 * last).cumsum()]
        for turn in range(last):
            start, middle, stop = ends[2 * turn : 2 * turn + 3]
            self._running = [Table(entries, order[start:middle], first)] if start < middle else []
            self._finished += [Table(entries, order[middle:stop], first)] if middle < stop else []
            self.is_running = is_running or turn + 1 < last
            observe(self, [Table(entries, order[start:stop], FIRST)])
