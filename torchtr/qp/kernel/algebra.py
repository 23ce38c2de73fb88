"""Small dense linear algebra on pointers.

Vectors and rows are padded to whole lanes, and a matrix is followed by a STRIP of slack. The padding holds
anything: it is read and written, but never enters a result.
"""

import math
from typing import Any

from ...batch import memory
from ...batch.memory import (
    LANES,
    add_product,
    advance,
    keep_first,
    load,
    select_column,
    spread,
    store,
    sum_lanes,
    times,
)
from ...internals.numba_names import compile_inner

Vector = Any
Matrix = Any
STRIP = 4 * LANES  # Four sums at a time hide the latency of each.

QP_FLAGS = memory.FLAGS | {"fastmath": {"reassoc", "contract"}}
inner = compile_inner(QP_FLAGS)


@inner
def dot(left: Vector, right: Vector, count: int) -> float:
    total, i = spread(0.0), 0
    while i + LANES < count:
        total, i = add_product(total, load(left, i), load(right, i)), i + LANES
    return sum_lanes(keep_first(count - i, add_product(total, load(left, i), load(right, i)), total))


@inner
def add(target: Vector, factor: float, source: Vector, count: int) -> None:
    for i in range(0, count, LANES):
        store(target, i, add_product(load(target, i), spread(factor), load(source, i)))


@inner
def scale(target: Vector, factor: float, source: Vector, count: int) -> None:
    for i in range(0, count, LANES):
        store(target, i, times(spread(factor), load(source, i)))


@inner
def fill(target: Vector, number: float, count: int) -> None:
    for i in range(0, count, LANES):
        store(target, i, spread(number))


@inner
def copy(target: Vector, source: Vector, count: int) -> None:
    """Copy exactly `count` entries, so that neither needs padding."""
    if count < LANES:
        for i in range(LANES - 1):
            if i < count:
                target[i] = source[i]
        return
    for i in range(0, count, LANES):
        store(target, min(i, count - LANES), load(source, min(i, count - LANES)))


@inner
def largest(values: Vector, count: int) -> float:
    size = 0.0
    for i in range(count):
        size = max(size, abs(values[i]))
    return size


@inner
def combine(
    target: Vector, sign: float, weights: Matrix, rows: Matrix, count: int, start: int, stop: int
) -> None:
    """Add sign · Σ weights[k][0] · rows[k][start:stop], over `count` rows, to target[start:stop]."""
    for i in range(start, stop, STRIP):
        a = b = c = d = spread(0.0)
        for k in range(count):
            weight, row = spread(weights[k][0]), advance(rows[k], i)
            a, b = add_product(a, weight, load(row, 0)), add_product(b, weight, load(row, LANES))
            c, d = add_product(c, weight, load(row, 2 * LANES)), add_product(d, weight, load(row, 3 * LANES))
        for j in range(i, min(i + STRIP, stop), LANES):
            store(target, j, add_product(load(target, j), spread(sign), a))
            a, b, c = b, c, d


@inner
def cholesky(factor: Matrix, count: int, least: float) -> bool:
    """Factorise the upper triangle in place as UᵀU, unless a pivot falls to `least` of its entry.

    A factor holds the reciprocals of its diagonal.
    """
    for j in range(count):
        row, start = factor[j], j - j % LANES
        entry = row[j]
        combine(row, -1.0, select_column(factor, j), factor, j, start, count)
        pivot = row[j]
        if not pivot > least * entry:
            return False
        inverse = 1.0 / math.sqrt(pivot)
        scale(advance(row, start), inverse, advance(row, start), count - start)
        row[j] = inverse
    return True


@inner
def forward(factor: Matrix, vector: Vector, count: int) -> None:
    """Overwrite the vector with U⁻ᵀ times it."""
    for i in range(count):
        total = vector[i]
        for k in range(i):
            total -= factor[k][i] * vector[k]
        vector[i] = total * factor[i][i]


@inner
def backward(factor: Matrix, vector: Vector, count: int) -> None:
    """Overwrite the vector with U⁻¹ times it."""
    for i in range(count - 1, -1, -1):
        total = vector[i]
        for k in range(count - 1, i, -1):
            total -= factor[i][k] * vector[k]
        vector[i] = total * factor[i][i]
