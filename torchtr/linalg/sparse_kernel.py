"""The products of a sparse matrix, for a program to call."""

from typing import Any

import numpy as np

from ..batch.compilation import compile_kernel
from ..batch.memory import FLAGS, point


def _reduce_entries(given: Any, room: int, start: int, stop: int) -> None:
    """Do what `Sparse._reduce` does, for one member."""
    count, length, own, other = given[0], given[1], point(given[2], np.int64), point(given[3], np.int64)
    values = point(given[5], np.float64)
    vector = point(given[6], np.float64)
    total = point(given[7], np.float64)
    for k in range(length):
        total[k] = 0.0
    if given[4]:
        for k in range(count):
            term, most = values[k] * vector[other[k]], total[own[k]]
            total[own[k]] = term if (term > most) | (term != term) else most
    else:
        for k in range(count):
            total[own[k]] += values[k] * vector[other[k]]


reduce_entries = compile_kernel(_reduce_entries, FLAGS)
