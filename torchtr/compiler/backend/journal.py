"""The kernel that writes a row into a `Journal`."""

from typing import Any

import numpy as np

from ...batch.compilation import compile_kernel
from ...batch.memory import FLAGS, advance, fetch_and_add, point
from .journal_layout import COLUMNS, COUNT, ENTRIES, FIRST, MEMBER, MEMBERS, ROWS, TURN, WRITTEN


def _write_row(given: Any, room: int, start: int, stop: int) -> None:
    width, place, row = given[0], point(given[1], np.float64), point(given[3], np.float64)
    header, member = point(np.int64(place[0]), np.int64), np.int64(place[1])
    turn = np.int64(point(given[2], np.float64)[0])
    # A member that has come to an unrecorded branch begins again, and repeats its rows.
    if width != header[COLUMNS] or not 0 <= member < header[MEMBERS] or turn != header[WRITTEN + member]:
        return
    count = fetch_and_add(advance(header, COUNT), 1)
    if count < header[ROWS]:
        entry = advance(point(header[ENTRIES], np.float64), count * (FIRST + width))
        entry[MEMBER], entry[TURN], header[WRITTEN + member] = member, turn, turn + 1
        for k in range(width):
            entry[FIRST + k] = row[k]


write_row = compile_kernel(_write_row, FLAGS)
