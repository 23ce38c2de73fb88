"""The KKT matrix [B + diag(p), Aᵀ; A, −diag(q)] of one member, and its LDLᵀ factorisation by QDLDL.

QDLDL never pivots, which is sound for a quasi-definite matrix (Vanderbei, 1995). So both diagonals are
regularised, and each solve is refined against the true matrix. Variables and rows stand in the order of their
elimination, and masks hold 0 and 1.
"""

import math
from typing import NamedTuple

import numpy as np

from ....batch.memory import address_of, advance, call_address, call_with, point
from ...kernel.algebra import Matrix, Vector, inner, largest
from .. import layout as at

# In an equilibrated matrix. Their product must exceed the precision, or the pivots' signs are rounding.
REGULARISATION = 1e-7
PIVOTED_REGULARISATION = 1e-18  # only so that dependent rows seldom give a pivot of exactly zero
# Rows with a least singular value σ give the matrix an eigenvalue of σ²/B. So a pivoted factorisation takes B
# times the square of this, and then resolves σ down to about 1e-12 (Björck, 1967).
PIVOTED_WEIGHT = 2.0**-13
EQUILIBRATIONS, MAX_SCALE = 3, 1e6
FULL_REFINEMENT, MIN_PROGRESS = 1e-13, 0.9


class System(NamedTuple):
    """One member's matrix, and the room to work on it."""

    size: int
    table: Vector  # of its structure
    is_row: Vector
    vectors: Matrix
    entries: (
        Vector  # of the upper triangle, by columns. Those of the restricted matrix and its factor follow.
    )
    stand_in: int  # the address of a function that takes QDLDL's place, or zero
    pivots: bool  # whether that one does
    is_late: Vector  # one integer, which another thread sets when the time is up


@inner
def inner_product(left: Vector, right: Vector, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += left[k] * right[k]
    return total


@inner
def multiply(system: System, entries: Vector, vector: Vector, image: Vector) -> None:
    starts = point(system.table[at.COLUMN_STARTS], np.int64)
    rows = point(system.table[at.ENTRY_ROWS], np.int64)
    for j in range(system.size):
        last, own = starts[j + 1] - 1, vector[j]
        total = entries[last] * own
        for p in range(starts[j], last):
            total += entries[p] * vector[rows[p]]
            image[rows[p]] += entries[p] * own
        image[j] = total


@inner
def _scale_entries(system: System, source: Vector, scale: Vector, target: Vector) -> None:
    starts = point(system.table[at.COLUMN_STARTS], np.int64)
    rows = point(system.table[at.ENTRY_ROWS], np.int64)
    j = 0
    for p in range(system.table[at.ENTRY_COUNT]):
        target[p] = source[p] * scale[rows[p]] * scale[j]
        j += p + 1 == starts[j + 1]


@inner
def get_diagonal_place(system: System, k: int) -> int:
    return point(system.table[at.COLUMN_STARTS], np.int64)[k + 1] - 1


@inner
def equilibrate(system: System, hessian: Vector, jacobian: Vector, shape: Vector, cost: float) -> None:
    """Load the matrix, scaled by Ruiz's method from variables of this `shape` and this objective's size."""
    table, size, entries, v = system.table, system.size, system.entries, system.vectors
    sources, places = point(table[at.ENTRY_SOURCES], np.int64), point(table[at.PLACES], np.int64)
    starts, rows = point(table[at.COLUMN_STARTS], np.int64), point(table[at.ENTRY_ROWS], np.int64)
    scale = v[at.SCALE]
    start = v[at.SAVED]
    most = v[at.IMAGE]
    root = math.sqrt(cost)
    count = table[at.HESSIAN_COUNT]
    for p in range(table[at.ENTRY_COUNT]):
        source = sources[p]
        entries[p] = 0.0 if source < 0 else hessian[source] if source < count else jacobian[source - count]
    for k in range(size):
        scale[places[k]] = start[places[k]] = shape[k] / root if k < table[at.VARIABLE_COUNT] else root
    for _ in range(EQUILIBRATIONS):
        for j in range(size):
            own = 0.0
            for p in range(starts[j], starts[j + 1]):
                entry = abs(entries[p]) * scale[rows[p]] * scale[j]
                own, most[rows[p]] = max(own, entry), max(most[rows[p]], entry)
            most[j] = own
        for k in range(size):
            scale[k] = min(scale[k] / math.sqrt(most[k] if most[k] > 0 else 1.0), MAX_SCALE * start[k])
    _scale_entries(system, entries, scale, entries)
    for k in range(size):
        v[at.UNITS][k] = 1 / scale[k] if system.is_row[k] else scale[k]  # of d, and of Ad
        v[at.METRIC][k] = 0.0 if system.is_row[k] else (scale[k] / (start[k] * root)) ** 2  # diag(shape)⁻²


@inner
def _run_qdldl(system: System, is_factorisation: bool, numbers: Vector) -> int:
    """Factorise these entries and count the positive pivots, or overwrite this vector with the solution."""
    if system.stand_in:
        return call_address(system.stand_in, np.int64(is_factorisation), address_of(numbers))
    table, own, line = system.table, address_of(system.vectors[at.FOR_QDLDL]), 8 * (system.size + 1)
    factor = address_of(system.entries) + 16 * table[at.ENTRY_COUNT]
    indices, size, given = factor + 8 * table[at.FACTOR_COUNT], system.size, address_of(numbers)
    if not is_factorisation:
        return call_with(table[at.SUBSTITUTE], (size, own, indices, factor, own + 2 * line, given))
    return call_with(
        table[at.FACTORISE],
        (
            size, table[at.COLUMN_STARTS], table[at.ENTRY_ROWS], given, own, indices, factor, own + line,
            own + 2 * line, table[at.FACTOR_COLUMNS], table[at.PARENTS], own + 3 * line, own + 5 * line,
            own + 4 * line,
        ),
    )  # fmt: skip


@inner
def restrict(system: System) -> int:
    """Factorise the matrix with ADDED_DIAGONAL added, and only the KEPT variables and rows.

    Returns the number of positive pivots, or −1 if there is no factor to `solve` with.
    """
    v, restricted = system.vectors, advance(system.entries, system.table[at.ENTRY_COUNT])
    kept, weights, saved, positive = v[at.KEPT], v[at.RESTRICTION], v[at.SAVED], -1
    for attempt in range(0 if system.pivots else 1, 2):
        for k in range(system.size):
            weights[k] = kept[k] * (
                1.0 if attempt else 1 / PIVOTED_WEIGHT if system.is_row[k] else PIVOTED_WEIGHT
            )
        _scale_entries(system, system.entries, weights, restricted)
        for k in range(system.size):
            place = get_diagonal_place(system, k)
            extra = REGULARISATION if attempt else PIVOTED_REGULARISATION
            saved[k] = restricted[place] + v[at.ADDED_DIAGONAL][k] * weights[k] ** 2 if kept[k] else 0.0
            restricted[place] = saved[k] + (1 - 2 * system.is_row[k]) * (extra if kept[k] else 1.0)
        if not system.is_late[0]:
            positive = _run_qdldl(system, system.size > 0, restricted)
        for k in range(system.size):
            restricted[get_diagonal_place(system, k)] = saved[k]
        if positive >= 0:
            break
    return positive


@inner
def substitute(system: System, vector: Vector) -> None:
    """Overwrite the vector with the regularised matrix's inverse times it."""
    _run_qdldl(system, system.size < 0, vector)


@inner
def solve(system: System, answer: Vector, accuracy: float) -> None:
    """Solve for SIDE by generalised conjugate residuals from `answer`, preconditioned by the factor."""
    v, size, restricted = system.vectors, system.size, advance(system.entries, system.table[at.ENTRY_COUNT])
    weights, residual = v[at.RESTRICTION], v[at.RESIDUAL]
    for k in range(size):
        answer[k], residual[k] = answer[k] / weights[k] if weights[k] else 0.0, 0.0
    if largest(answer, size):
        multiply(system, restricted, answer, residual)
    for k in range(size):
        residual[k] = v[at.SIDE][k] * weights[k] - residual[k] if weights[k] else 0.0
    first = left = inner_product(residual, residual, size)
    for turn in range(at.MAX_REFINEMENTS):
        if not left > accuracy**2 * first or system.is_late[0]:
            break
        direction, image = v[at.DIRECTIONS + 2 * turn], v[at.DIRECTIONS + 2 * turn + 1]
        for k in range(size):
            direction[k] = residual[k]
        substitute(system, direction)
        multiply(system, restricted, direction, image)
        for earlier in range(at.DIRECTIONS, at.DIRECTIONS + 2 * turn, 2):
            old_direction, old_image = v[earlier], v[earlier + 1]
            overlap = inner_product(old_image, image, size)
            for k in range(size):
                direction[k] -= overlap * old_direction[k]
                image[k] -= overlap * old_image[k]
        length = math.sqrt(inner_product(image, image, size))
        if not length > 0:
            break
        share, inverse, shorter = inner_product(image, residual, size) / length, 1 / length, 0.0
        for k in range(size):
            direction[k], image[k] = direction[k] * inverse, image[k] * inverse
            residual[k] -= share * image[k]
            shorter += residual[k] ** 2
        gains = shorter < MIN_PROGRESS**2 * left
        for k in range(size if gains or not turn else 0):  # The factor's own answer is better than none.
            answer[k] += (share if gains else length) * direction[k]
        if not gains:
            break
        left = shorter
    for k in range(size):
        answer[k] *= weights[k]
