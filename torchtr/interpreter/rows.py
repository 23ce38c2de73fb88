"""The interpreter's loops along a member's row, which is too short for LLVM to vectorise.

A row's last four entries are taken as one vector, which may overlap the one before it.
"""

import math
from typing import Any

from ..batch.memory import (
    FLAGS,
    LANES,
    add_product,
    advance,
    keep_first,
    load,
    maximum,
    most_lane,
    spread,
    store,
    sum_lanes,
)  # fmt: skip
from ..internals.numba_names import compile_inner

Row = Any
_inner = compile_inner(FLAGS)


@_inner
def dot(left: Row, right: Row, count: int, has_right: bool) -> float:
    """Compute the inner product, or without `right` the sum."""
    if count < LANES:
        short = 0.0
        for i in range(LANES - 1):
            if i < count:
                short += left[i] * (right[i] if has_right else 1.0)
        return short
    total, i, last = spread(0.0), 0, count - LANES
    while i < last:
        total, i = add_product(total, load(left, i), load(right, i) if has_right else spread(1.0)), i + LANES
    whole = add_product(total, load(left, last), load(right, last) if has_right else spread(1.0))
    return sum_lanes(keep_first(i - last, total, whole))


@_inner
def find_most(row: Row, count: int) -> float:
    if count < LANES:
        most = -math.inf
        for i in range(LANES - 1):
            if i < count:
                most = row[i] if (row[i] > most) | (row[i] != row[i]) else most
        return most
    lanes = load(row, count - LANES)
    for i in range(0, count - LANES, LANES):
        lanes = maximum(lanes, load(row, i))
    return most_lane(lanes)


@_inner
def repeat(row: Row, number: float, count: int) -> None:
    if count < LANES:
        for i in range(LANES - 1):
            if i < count:
                row[i] = number
        return
    for i in range(0, count, LANES):
        store(row, min(i, count - LANES), spread(number))


@_inner
def combine(target: Row, weights: Row, rows: Row, count: int, width: int) -> None:
    """Give the weighted sum of `count` rows."""
    for j in range(width if width < LANES else 0):
        total = 0.0
        for k in range(count):
            total += weights[k] * rows[k * width + j]
        target[j] = total
    for j in range(0, 0 if width < LANES else width, 2 * LANES):
        left, right = min(j, width - LANES), min(j + LANES, width - LANES)
        a = b = spread(0.0)
        for k in range(count):
            weight, row = spread(weights[k]), advance(rows, k * width)
            a, b = add_product(a, weight, load(row, left)), add_product(b, weight, load(row, right))
        store(target, left, a)
        store(target, right, b)
