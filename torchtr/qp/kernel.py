"""The compiled dense active-set method, for one program after another.

It first tries a few primal-dual active-set passes from the guess. They factor only the block of
the free variables, so a good guess costs one small Cholesky factorisation. They may cycle or meet
dependent rows; then the dual method of Goldfarb and Idnani (1983), which cannot, starts afresh.

Limits are numbered with the n bounds first and the m rows after them. `side` is +1 for a limit
active at its upper end, −1 at its lower end, and 0 for one that is not active.
"""

import math
from typing import Any, NamedTuple

import numba
import numpy as np

from ..batch.compilation import compile_cached
from . import definite
from .program import ACCURACY, FAILED, INFEASIBLE, SOLVED

Array = Any
Arrays = tuple[Array, ...]
PASSES = 15  # More than these seldom converge: they cycle.
NOISE = 1e-13  # of a step's length: a smaller violation is rounding
DEPENDENT = 1e-22  # the squared sine of the angle under which a row lies in the span of others
NEARLY_DEPENDENT = 1e-7  # the same for a pass, whose Cholesky factors square the rows' condition number
CROWDED = 0.5  # With little room, a pass adds only the limits with this share of the worst violation.
NEGLIGIBLE = 1e-4  # of the rows' rounding: a smaller violation is not worth an exchange
# A step that has shrunk to this share of its peak is refined, to lose that one's rounding.
CANCELLATION = 1e-3
EXCHANGES, EXCHANGES_FOR_A_LIMIT = 50, 10  # Only rounding makes the dual method take more.

# Nothing here allocates, so reference counts (_nrt) would only slow the slices down.
_FLAGS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}, "_nrt": False}
_inner = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_FLAGS)


@_inner
def _dot(left: Array, right: Array, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@_inner
def _add(target: Array, factor: float, source: Array, count: int) -> None:
    for i in range(count):
        target[i] += factor * source[i]


@_inner
def _largest(values: Array) -> float:
    size = 0.0
    for i in range(len(values)):
        size = max(size, abs(values[i]))
    return size


@_inner
def _forward(factor: Array, vector: Array, count: int) -> None:
    """vector ← L⁻¹ vector. A factor holds the reciprocals of its diagonal."""
    for i in range(count):
        vector[i] = (vector[i] - _dot(factor[i], vector, i)) * factor[i, i]


@_inner
def _backward(factor: Array, vector: Array, count: int) -> None:
    """vector ← L⁻ᵀ vector."""
    for i in range(count - 1, -1, -1):
        vector[i] *= factor[i, i]
        _add(vector, -vector[i], factor[i], i)


@_inner
def _cholesky(factor: Array, count: int, least: float) -> bool:
    """Factor the lower triangle in place, unless a pivot falls to `least` of its entry."""
    for j in range(count):
        row = factor[j]
        pivot = row[j] - _dot(row, row, j)
        if not pivot > least * row[j]:
            return False
        row[j] = inverse = 1.0 / math.sqrt(pivot)
        # Four rows at a time: their sums do not wait for each other. A short last group repeats a row.
        for i in range(j + 1, count, 4):
            last = count - 1
            a, b = factor[i], factor[min(i + 1, last)]
            c, d = factor[min(i + 2, last)], factor[min(i + 3, last)]
            sum_a, sum_b, sum_c, sum_d = a[j], b[j], c[j], d[j]
            for k in range(j):
                sum_a -= a[k] * row[k]
                sum_b -= b[k] * row[k]
                sum_c -= c[k] * row[k]
                sum_d -= d[k] * row[k]
            a[j], b[j], c[j], d[j] = sum_a * inverse, sum_b * inverse, sum_c * inverse, sum_d * inverse
    return True


class Member(NamedTuple):
    """One program, its answer, and the room to work on it."""

    hessian: Array
    gradient: Array
    rows: Array
    rounding: float
    step: Array
    # One entry for each limit.
    lower: Array
    upper: Array
    multiplier: Array
    value: Array
    length: Array
    side: Array
    implied: Array  # 1 where the active limits imply this one up to rounding, until the step moves
    counts: Array  # of the free variables and the active rows on the last face
    # Up to n entries each.
    active: Array
    free: Array
    residual: Array
    first: Array
    second: Array
    factor: Array
    basis: Array
    triangle: Array


@_inner
def _measure(qp: Member) -> None:
    """Set each limit's value at the step, and the residual g + Bd + Aᵀy."""
    n = len(qp.step)
    for i in range(n):
        qp.value[i], qp.residual[i] = qp.step[i], qp.gradient[i]
    for i in range(n):
        if qp.step[i] != 0.0:
            _add(qp.residual, qp.step[i], qp.hessian[i], n)
    for j in range(len(qp.rows)):
        qp.value[n + j] = _dot(qp.rows[j], qp.step, n)
        if qp.multiplier[n + j] != 0.0:
            _add(qp.residual, qp.multiplier[n + j], qp.rows[j], n)


@_inner
def _gap(qp: Member, limit: int) -> float:
    """How far an active limit's value lies beyond it."""
    return qp.value[limit] - (qp.upper[limit] if qp.side[limit] > 0 else qp.lower[limit])


@_inner
def _tolerance(qp: Member, limit: int) -> float:
    """By how much a limit may be missed."""
    return ACCURACY * qp.length[limit] * _largest(qp.step) + qp.rounding


@_inner
def _verify(qp: Member) -> bool:
    """Put the answer on its bounds and its multipliers on their signs, then check the KKT conditions."""
    n = len(qp.step)
    for i in range(n):
        inside = min(max(qp.step[i], qp.lower[i]), qp.upper[i])
        qp.step[i] = inside if qp.side[i] == 0 else qp.upper[i] if qp.side[i] > 0 else qp.lower[i]
    for k in range(n, len(qp.side)):
        if qp.multiplier[k] * qp.side[k] <= 0.0 and qp.lower[k] != qp.upper[k]:
            qp.multiplier[k] = 0.0
    _measure(qp)
    terms = _largest(qp.gradient)
    for k in range(n, len(qp.side)):
        allowed = _tolerance(qp, k)
        if not qp.lower[k] - allowed <= qp.value[k] <= qp.upper[k] + allowed:
            return False
        if qp.multiplier[k] != 0.0 and not abs(_gap(qp, k)) <= allowed:
            return False
        terms += abs(qp.multiplier[k]) * qp.length[k]
    for i in range(n):
        qp.multiplier[i] = 0.0
        if qp.residual[i] * qp.side[i] < 0.0 or qp.lower[i] == qp.upper[i]:
            qp.multiplier[i] = -qp.residual[i]
        error = abs(qp.residual[i] + qp.multiplier[i])
        if not error <= ACCURACY * terms:
            curved = 0.0
            for j in range(n):
                curved += abs(qp.hessian[i, j] * qp.step[j])
            if not error <= ACCURACY * (terms + curved):
                return False
    return True


@_inner
def _solve_face(qp: Member) -> bool:
    """Minimise with the active limits as equalities. False if they are close to dependent."""
    n, free, active = len(qp.step), 0, 0
    for i in range(n):
        if qp.side[i] == 0:
            qp.free[free] = i
            free += 1
        qp.step[i] = 0.0 if qp.side[i] == 0 else qp.upper[i] if qp.side[i] > 0 else qp.lower[i]
    for k in range(n, len(qp.side)):
        qp.multiplier[k] = 0.0
        if qp.side[k] != 0:
            if active == free:
                return False
            qp.active[active] = k
            active += 1
    for a in range(free):
        for b in range(a + 1):
            qp.factor[a, b] = qp.hessian[qp.free[a], qp.free[b]]
    if not _cholesky(qp.factor, free, 0.0):
        return False
    for a in range(active):
        for b in range(free):
            qp.basis[a, b] = qp.rows[qp.active[a] - n, qp.free[b]]
        _forward(qp.factor, qp.basis[a], free)
        for b in range(a + 1):
            qp.triangle[a, b] = _dot(qp.basis[a], qp.basis[b], free)
    if not _cholesky(qp.triangle, active, NEARLY_DEPENDENT):
        return False
    qp.counts[0], qp.counts[1] = free, active
    _measure(qp)
    _step_on_face(qp)
    return True


@_inner
def _step_on_face(qp: Member) -> None:
    """A Newton step from the last `_measure`, with the factors of the last `_solve_face`."""
    free, active = qp.counts[0], qp.counts[1]
    for a in range(free):
        qp.first[a] = -qp.residual[qp.free[a]]
    _forward(qp.factor, qp.first, free)
    for a in range(active):
        qp.second[a] = _dot(qp.basis[a], qp.first, free) + _gap(qp, qp.active[a])
    _forward(qp.triangle, qp.second, active)
    _backward(qp.triangle, qp.second, active)
    for a in range(active):
        qp.multiplier[qp.active[a]] += qp.second[a]
        _add(qp.first, -qp.second[a], qp.basis[a], free)
    _backward(qp.factor, qp.first, free)
    for a in range(free):
        qp.step[qp.free[a]] += qp.first[a]


@_inner
def _solve_primal_dual(qp: Member) -> bool:
    """Add every violated limit and drop every wrong-signed one, until nothing changes."""
    n = len(qp.step)
    for _ in range(PASSES):
        if not _solve_face(qp):
            return False
        _measure(qp)
        # Adding too many at once would leave no variable to meet the rows: the worst go first.
        room, worst = qp.counts[0] - qp.counts[1], 0.0
        for k in range(len(qp.side)):
            if qp.side[k] == 0:
                violation = max(qp.value[k] - qp.upper[k], qp.lower[k] - qp.value[k])
                if violation > 0.0:
                    room, worst = room - 1, max(worst, violation / qp.length[k])
        least = 0.0 if room > qp.counts[1] or qp.counts[1] == 0 else CROWDED * worst
        changed = False
        for k in range(len(qp.side)):
            if qp.side[k] == 0:
                margin = least * qp.length[k]
                above, below = qp.value[k] > qp.upper[k] + margin, qp.value[k] < qp.lower[k] - margin
                qp.side[k] = 1 if above else -1 if below else 0
                changed |= qp.side[k] != 0
            elif (
                qp.side[k] * (-qp.residual[k] if k < n else qp.multiplier[k]) < 0.0
                and qp.lower[k] != qp.upper[k]
            ):
                qp.side[k] = 0
                changed = True
        if not changed:
            _step_on_face(qp)  # Removes the rounding of the first.
            return _verify(qp)
    return False


# In the dual method the rows of `basis` are orthonormal in B's inner product, and the first `active`
# of them span the active normals, whose coordinates are the rows of the lower `triangle`.


@_inner
def _refine(qp: Member, active: int) -> None:
    """One Newton step on the active limits' KKT equations; also the first step, from nothing."""
    n = len(qp.step)
    _measure(qp)
    for i in range(n):
        qp.residual[i] += qp.multiplier[i]
    for a in range(active):
        qp.first[a] = -_gap(qp, qp.active[a])
    _forward(qp.triangle, qp.first, active)
    before = _largest(qp.step)
    for a in range(n):
        slope = _dot(qp.basis[a], qp.residual, n)
        _add(qp.step, qp.first[a] if a < active else -slope, qp.basis[a], n)
        if a < active:
            qp.first[a] = -qp.first[a] - slope
    _backward(qp.triangle, qp.first, active)
    for a in range(active):
        qp.multiplier[qp.active[a]] += qp.first[a]
    if _largest(qp.step) < NOISE * before:  # What is left of a step that cancels is only rounding.
        for i in range(n):
            qp.step[i] = 0.0


@_inner
def _drop_limit(qp: Member, place: int, active: int) -> None:
    """Drop the active limit at `place`, and make the triangle whole again by Givens rotations."""
    qp.side[qp.active[place]] = 0
    qp.multiplier[qp.active[place]] = 0.0
    for a in range(place, active - 1):
        qp.active[a] = qp.active[a + 1]
        for b in range(a + 2):
            qp.triangle[a, b] = qp.triangle[a + 1, b]
        qp.triangle[a, a + 1] = 1.0 / qp.triangle[a, a + 1]
    for a in range(place, active - 1):
        inverse = 1.0 / math.sqrt(qp.triangle[a, a] ** 2 + qp.triangle[a, a + 1] ** 2)
        cosine, sine = qp.triangle[a, a] * inverse, qp.triangle[a, a + 1] * inverse
        qp.triangle[a, a] = inverse
        for b in range(a + 1, active - 1):
            left, right = qp.triangle[b, a], qp.triangle[b, a + 1]
            qp.triangle[b, a] = cosine * left + sine * right
            qp.triangle[b, a + 1] = cosine * right - sine * left
        upper, lower = qp.basis[a], qp.basis[a + 1]
        for i in range(len(qp.step)):
            upper[i], lower[i] = cosine * upper[i] + sine * lower[i], cosine * lower[i] - sine * upper[i]


@_inner
def _add_limit(qp: Member, limit: int, side: int, active: int) -> int:
    """Move until `limit` is met, dropping others on the way.

    Returns the number now active, or −1 if the limit contradicts the active ones.
    """
    n = len(qp.step)
    normal, exchange, direction = qp.first, qp.second, qp.residual
    gap = side * (qp.value[limit] - (qp.upper[limit] if side > 0 else qp.lower[limit]))
    while True:
        for a in range(n):
            normal[a] = qp.basis[a, limit] if limit < n else _dot(qp.basis[a], qp.rows[limit - n], n)
            exchange[a], direction[a] = normal[a], 0.0
        _backward(qp.triangle, exchange, active)
        outside = _dot(normal[active:], normal[active:], n - active)
        independent = outside > DEPENDENT * _dot(normal, normal, n)
        full = gap / outside if independent else np.inf
        length, blocking = full, -1
        for a in range(active):
            k = qp.active[a]
            rate = side * qp.side[k] * exchange[a]
            if qp.lower[k] != qp.upper[k] and rate * qp.length[k] > NOISE * qp.length[limit]:
                room = max(qp.side[k] * qp.multiplier[k], 0.0) / rate
                if room < length:
                    length, blocking = room, a
        if not independent and qp.multiplier[limit] == 0.0 and gap <= 0.5 * _tolerance(qp, limit):
            qp.implied[limit] = 1
            return active
        if not length < np.inf:
            return -1
        if independent:
            for a in range(active, n):
                _add(direction, normal[a], qp.basis[a], n)
            _add(qp.step, -side * length, direction, n)
            gap -= length * outside
        for a in range(active):
            qp.multiplier[qp.active[a]] -= side * length * exchange[a]
        qp.multiplier[limit] += side * length
        if blocking < 0:
            break
        _drop_limit(qp, blocking, active)
        active -= 1
    # A Householder reflection turns the next row of the basis onto the new normal.
    pivot = -math.copysign(math.sqrt(outside), normal[active])
    _add(direction, -pivot, qp.basis[active], n)
    normal[active] -= pivot
    for a in range(active, n):
        _add(qp.basis[a], normal[a] / (pivot * normal[active]), direction, n)
    for a in range(active):
        qp.triangle[active, a] = normal[a]
    qp.triangle[active, active] = 1.0 / pivot
    qp.active[active], qp.side[limit] = limit, side
    return active + 1


@_inner
def _most_violated(qp: Member) -> int:
    """The limit to add next: an equality before all others. −1 if none is violated."""
    n, chosen, worst = len(qp.step), -1, 0.0
    noise = NOISE * _largest(qp.step)
    for k in range(len(qp.side)):
        if qp.side[k] == 0 and not qp.implied[k]:
            qp.value[k] = qp.step[k] if k < n else _dot(qp.rows[k - n], qp.step, n)
            violation = max(qp.value[k] - qp.upper[k], qp.lower[k] - qp.value[k])
            if violation > noise * qp.length[k] + NEGLIGIBLE * qp.rounding:
                if qp.lower[k] == qp.upper[k] or qp.length[k] == 0.0:
                    return k
                if violation > worst * qp.length[k]:
                    chosen, worst = k, violation / qp.length[k]
    return chosen


@_inner
def _solve_dual(qp: Member) -> int:
    """Goldfarb and Idnani's method."""
    n, active = len(qp.step), np.int64(0)
    for k in range(len(qp.side)):
        qp.side[k], qp.implied[k], qp.multiplier[k] = 0, 0, 0.0
    for i in range(n):
        qp.step[i] = 0.0
        for j in range(n):
            qp.factor[i, j], qp.basis[i, j] = qp.hessian[i, j], 0.0
    if not _cholesky(qp.factor, n, 0.0):
        return FAILED
    for i in range(n):
        qp.basis[i, i] = qp.factor[i, i]
        for j in range(i):
            _add(qp.basis[i], -qp.factor[i, j] * qp.factor[i, i], qp.basis[j], j + 1)
    _refine(qp, active)
    peak, refined = 0.0, False
    for _ in range(EXCHANGES + EXCHANGES_FOR_A_LIMIT * len(qp.side)):
        reach = _largest(qp.step)
        peak = max(peak, reach)
        if reach < CANCELLATION * peak:
            _refine(qp, active)
            peak = reach
        limit = _most_violated(qp)
        if limit >= 0:
            active = _add_limit(qp, limit, 1 if qp.value[limit] > qp.upper[limit] else -1, active)
            if active < 0:
                return INFEASIBLE
            if not qp.implied[limit]:
                refined = False
                for k in range(len(qp.side)):
                    qp.implied[k] = 0
        elif refined:
            break
        else:
            _refine(qp, active)
            _refine(qp, active)
            refined = True
    return SOLVED if _verify(qp) else FAILED


def _solve_all(inputs: Arrays, outputs: Arrays, room: Arrays, start: int, stop: int) -> None:
    """Solve the members from `start` to `stop`: from the fields of a Program and a Guess to a Solution's."""
    hessian, gradient, rows, row_lower, row_upper, lower, upper, rounding, row_guess, bound_guess = inputs
    (step, multipliers, bound_multipliers, outcome), (vectors, integers, matrices) = outputs, room
    n, m = gradient.shape[1], rows.shape[1]
    for b in range(start, stop):
        qp = Member(
            hessian[b], gradient[b], rows[b], rounding[b], step[b],
            vectors[0], vectors[1], vectors[2], vectors[3], vectors[4], integers[0, : n + m],
            integers[3], integers[4], integers[1], integers[2], vectors[5], vectors[6], vectors[7],
            matrices[0], matrices[1], matrices[2],
        )  # fmt: skip
        for k in range(n + m):
            if k < n:
                qp.lower[k], qp.upper[k], guess = lower[b, k], upper[b, k], bound_guess[b, k]
                qp.length[k] = 1.0
            else:
                j = k - n
                qp.lower[k], qp.upper[k], guess = row_lower[b, j], row_upper[b, j], row_guess[b, j]
                qp.length[k] = math.sqrt(_dot(qp.rows[j], qp.rows[j], n))
            at_lower = qp.lower[k] == qp.upper[k] or (guess < 0.0 and qp.lower[k] > -np.inf)
            qp.side[k] = -1 if at_lower else 1 if guess > 0.0 and qp.upper[k] < np.inf else 0
        outcome[b] = SOLVED if _solve_primal_dual(qp) else _solve_dual(qp)
        solved = outcome[b] == SOLVED
        for i in range(n):
            step[b, i] = step[b, i] if solved else 0.0
            bound_multipliers[b, i] = qp.multiplier[i] if solved else 0.0
        for j in range(m):
            multipliers[b, j] = qp.multiplier[n + j] if solved else 0.0


@_inner
def _is_definite(factor: Array, matrix: Array, normals: Array, augmentation: float, shift: float) -> bool:
    """Whether matrix + augmentation·normals + shift·I is positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            factor[i, j] = matrix[i, j] + augmentation * normals[i, j]
        factor[i, i] += shift
    return _cholesky(factor, len(matrix), 0.0)


def _convexify_all(inputs: Arrays, outputs: Arrays, room: Arrays, start: int, stop: int) -> None:
    """`definite.convexify`, with bisection in place of an eigenvalue."""
    hessians, floor, shapes, rows, active_rows, active_bounds = inputs
    (made, unchanged, augmentations, shifts), (vectors, _, matrices) = outputs, room
    n, factor, normals, normal = floor.shape[1], matrices[0], matrices[1], vectors[0]
    for b in range(start, stop):
        matrix, shape, weights = made[b], shapes[b], augmentations[b]
        for i in range(n):
            for j in range(n):
                matrix[i, j] = hessians[b, i, j]
            matrix[i, i] += floor[b, i] + definite.DIAGONAL_ROUNDING * abs(matrix[i, i])
        for k in range(len(weights)):
            weights[k] = 0.0
        unchanged[b], shifts[b] = _is_definite(factor, matrix, matrix, 0.0, 0.0), 0.0
        if unchanged[b]:
            continue
        size = 0.0
        for i in range(n):
            for j in range(n):
                matrix[i, j] *= shape[i] * shape[j]
                normals[i, j] = 0.0
            normals[i, i] = 1.0 if active_bounds[b, i] else 0.0
            size = max(size, _largest(matrix[i]))
        for k in range(len(weights)):
            for i in range(n):
                normal[i] = rows[b, k, i] * shape[i]
            square = _dot(normal, normal, n)
            if active_rows[b, k] and square > definite.LEAST_SQUARE:
                weights[k] = 1.0 / square
                for i in range(n):
                    _add(normals[i], normal[i] / square, normal, n)
        if _is_definite(factor, matrix, normals, definite.AUGMENTATIONS[-1] * size, 0.0):
            for multiple in definite.AUGMENTATIONS:
                augmentation = multiple * size
                if _is_definite(factor, matrix, normals, augmentation, 0.0):
                    break
        else:
            augmentation = definite.AUGMENTATION_WITH_SHIFT * size
            low, high = definite.LEAST_EXPONENT - 1.0, math.log(n) / math.log(definite.SHIFT_RATIO) // 1 + 1
            while high - low > 1:
                middle = (low + high) // 2
                if _is_definite(factor, matrix, normals, augmentation, size * definite.SHIFT_RATIO**middle):
                    high = middle
                else:
                    low = middle
            shifts[b] = definite.SHIFT_MARGIN * size * definite.SHIFT_RATIO**high
        for k in range(len(weights)):
            weights[k] *= augmentation
        for i in range(n):
            matrix[i, i] += shifts[b]
            for j in range(n):
                matrix[i, j] = (matrix[i, j] + augmentation * normals[i, j]) / (shape[i] * shape[j])


solve_all, convexify_all = compile_cached(_solve_all, _FLAGS), compile_cached(_convexify_all, _FLAGS)
