"""The kernel that writes a row into a `Journal`."""

from typing import Any

import numpy as np

from ...batch.compilation import compile_kernel
from ...batch.memory import FLAGS, point


def _write_row(given: Any, room: int, start: int, stop: int) -> None:
    width, place, row = given[0], point(given[1], np.float64), point(given[3], np.float64)
    journal, member, turn = (
        point(np.int64(place[0]), np.float64),
        np.int64(place[1]),
        np.int64(point(given[2], np.float64)[0]),
    )
    members = np.int64(journal[2])
    if 0 <= turn < journal[0] and width == journal[1] and 0 <= member < members:
        for k in range(width):
            journal[3 + (turn * width + k) * members + member] = row[k]


write_row = compile_kernel(_write_row, FLAGS)
