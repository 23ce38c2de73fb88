"""Shows the log a large batch iteration by iteration, after its members have run at their own pace."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..algorithm.loop import Course
from ..algorithm.state import State
from ..compiler.journal import Journal, write_row
from ..planning.planner import Planner
from .snapshot import Move, Observer, Standing

MAX_JOURNAL_ENTRIES, MAX_JOURNAL_TURNS = 2**24, 100
_NUMBERS = len(Standing._fields) - 2  # of a standing, before its violations and its multipliers


def _count_width(m: int) -> int:
    return len(Move._fields) + _NUMBERS + 2 * m


def count_turns(members: int, m: int) -> int:
    """Count the iterations that so many members with m rows can write down at a time."""
    return max(1, min(MAX_JOURNAL_TURNS, MAX_JOURNAL_ENTRIES // (members * _count_width(m))))


def open_journal(state: State, turns: int) -> Journal:
    size, m = state.multipliers.rows.shape
    return Journal(turns, _count_width(m), size)


def make_writer(places: Tensor, turns: Tensor) -> Callable[[Course], None]:
    """Make what writes each iteration down, for members that began with so many `turns`."""

    def write(course: Course) -> None:
        assert course.report is not None
        fields = *Move.of(course.state, course.report), *Standing.of(course.state)
        write_row(places, turns - course.turns - 1, torch.column_stack(fields))

    return write


class Replay:
    """A run as it stood after each of the iterations that have been written down."""

    def __init__(self, planner: Planner, finished: list[State]) -> None:
        self.planner, self.is_running = planner, True
        self._running, self._finished = list[Standing](), list(map(Standing.of, finished))
        self._journals: list[
            tuple[Journal, np.ndarray]
        ] = []  # each with the turns that its members have made

    def list_running(self) -> list[Standing]:
        return self._running

    def list_finished(self, first: int) -> list[Standing]:
        return self._finished[first:]

    def add(self, journal: Journal, course: Course) -> None:
        self._journals.append((journal, len(journal.entries) - course.turns.numpy()))

    def play(self, observe: Observer, is_running: bool) -> None:
        """Show each iteration. `is_running` says whether any member runs on after the last."""
        journals = [(journal.entries, made, np.flatnonzero(made)) for journal, made in self._journals]
        last = max((int(made.max()) for _, made, _ in journals), default=0)
        for turn in range(last):
            moves, self._running = [], []
            for entries, made, members in journals:
                rows = entries[turn] if len(members) == len(made) else entries[turn].take(members, 1)
                moves.append(Move(*torch.from_numpy(rows[: len(Move._fields)])))
                # One that has left the program stays as it is, until a later iteration takes it up.
                rows, goes_on = rows[len(Move._fields) :], made[members] > turn + 1
                for group, places in ((self._running, goes_on), (self._finished, ~goes_on)):
                    if places.any():
                        group.append(_read_standing(rows if places.all() else rows.compress(places, 1)))
            journals = [
                (entries, made, left)
                for entries, made, members in journals
                if len(left := members[made[members] > turn + 1])
            ]
            self.is_running = is_running or turn + 1 < last
            observe(self, moves)


def _read_standing(rows: np.ndarray) -> Standing:
    table = torch.from_numpy(rows)
    return Standing(*table[:_NUMBERS], *(part.T for part in table[_NUMBERS:].chunk(2)))
