"""The dual active-set method of Goldfarb and Idnani (1983), which neither cycles nor minds dependent rows.

The rows of `basis` are orthonormal in B's inner product, and the first `active` of them span the active
normals, whose coordinates are the columns of the upper `triangle`.
"""

import math

import numpy as np

from ...batch.memory import (
    LANES,
    add_product,
    advance,
    as_matrix,
    load,
    select_column,
    select_rows,
    spread,
    store,
    times,
)
from ..program import ACCURACY, FAILED, INFEASIBLE, SOLVED
from .algebra import Vector, add, backward, cholesky, combine, copy, dot, fill, forward, inner, largest
from .member import Member, find_gap, measure, verify

STEP_ROUNDING = 1e-13  # of a step's length: a smaller violation is rounding
DEPENDENT = 1e-22  # the squared sine of the angle under which a row lies in the span of others
NEGLIGIBLE = 1e-4  # of the rows' rounding: a smaller violation is not worth an exchange
# A step that has shrunk to this share of its peak is refined, to lose that one's rounding.
CANCELLATION = 1e-3
BASE_EXCHANGES, EXCHANGES_FOR_A_LIMIT = 50, 10  # Only rounding makes the method take more.


@inner
def _refine(qp: Member, active: int) -> None:
    """Give one Newton step on the active limits' KKT equations; also the first step, from nothing."""
    n = qp.n
    measure(qp)
    add(qp.residual, 1.0, qp.multiplier, n)
    for a in range(active):
        qp.first[a] = -find_gap(qp, qp.active[a])
    forward(qp.triangle, qp.first, active)
    before = largest(qp.step, n)
    for a in range(n):
        slope = dot(qp.basis[a], qp.residual, n)
        qp.second[a] = qp.first[a] if a < active else -slope
        qp.first[a] = -qp.second[a] - slope
    combine(qp.step, 1.0, as_matrix(qp.second, 1), qp.basis, n, n - n, n)
    backward(qp.triangle, qp.first, active)
    for a in range(active):
        qp.multiplier[qp.active[a]] += qp.first[a]
    if largest(qp.step, n) < STEP_ROUNDING * before:  # What is left of a step that cancels is only rounding.
        fill(qp.step, 0.0, n)


@inner
def _rotate(upper: Vector, lower: Vector, cosine: float, sine: float, count: int) -> None:
    for i in range(0, count, LANES):
        left, right = load(upper, i), load(lower, i)
        store(upper, i, add_product(times(spread(cosine), left), spread(sine), right))
        store(lower, i, add_product(times(spread(cosine), right), spread(-sine), left))


@inner
def _drop_limit(qp: Member, place: int, active: int) -> None:
    """Drop the active limit at `place`, and make the triangle whole again by Givens rotations."""
    qp.side[qp.active[place]] = 0
    qp.multiplier[qp.active[place]] = 0.0
    for a in range(place, active - 1):
        qp.active[a] = qp.active[a + 1]
        for b in range(a + 2):
            qp.triangle[b][a] = qp.triangle[b][a + 1]
        qp.triangle[a + 1][a] = 1.0 / qp.triangle[a + 1][a]
    for a in range(place, active - 1):
        upper, lower = qp.triangle[a], qp.triangle[a + 1]
        inverse = 1.0 / math.sqrt(upper[a] * upper[a] + lower[a] * lower[a])
        cosine, sine, start = upper[a] * inverse, lower[a] * inverse, a - a % LANES
        _rotate(advance(upper, start), advance(lower, start), cosine, sine, active - 1 - start)
        upper[a] = inverse
        _rotate(qp.basis[a], qp.basis[a + 1], cosine, sine, qp.n)


@inner
def _add_limit(qp: Member, limit: int, side: int, active: int) -> int:
    """Move until `limit` is met, dropping others on the way.

    Returns the number now active, or −1 if the limit contradicts the active ones.
    """
    n, normal, exchange, direction = qp.n, qp.first, qp.second, qp.residual
    gap = side * (qp.value[limit] - (qp.upper[limit] if side > 0 else qp.lower[limit]))
    while True:
        for a in range(n):
            normal[a] = qp.basis[a][limit] if limit < n else dot(qp.basis[a], qp.rows[limit - n], n)
        copy(exchange, normal, n)
        backward(qp.triangle, exchange, active)
        rest = advance(normal, active)
        outside = dot(rest, rest, n - active)
        independent = outside > DEPENDENT * dot(normal, normal, n)
        length, blocking = gap / outside if independent else np.inf, n - n - 1
        for a in range(active):
            k = qp.active[a]
            rate = side * qp.side[k] * exchange[a]
            room = max(qp.side[k] * qp.multiplier[k], 0.0) / rate
            if (
                (qp.lower[k] != qp.upper[k])
                & (rate * qp.length[k] > STEP_ROUNDING * qp.length[limit])
                & (room < length)
            ):
                length, blocking = room, a
        is_implied = not independent and qp.multiplier[limit] == 0.0
        if is_implied and gap <= 0.5 * (ACCURACY * qp.length[limit] * largest(qp.step, n) + qp.rounding):
            qp.implied[limit] = 1
            return active
        if not length < np.inf:
            return -1
        if independent:
            fill(direction, 0.0, n)
            combine(direction, 1.0, as_matrix(rest, 1), select_rows(qp.basis, active), n - active, n - n, n)
            add(qp.step, -side * length, direction, n)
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
    add(direction, -pivot, qp.basis[active], n)
    normal[active] -= pivot
    factor = 1.0 / (pivot * normal[active])
    for a in range(active, n):
        add(qp.basis[a], normal[a] * factor, direction, n)
    for a in range(active):
        qp.triangle[a][active] = normal[a]
    qp.triangle[active][active] = 1.0 / pivot
    qp.active[active], qp.side[limit] = limit, side
    return active + 1


@inner
def _find_most_violated(qp: Member, reach: float) -> int:
    """Find the limit to add next: an equality before all others. −1 if none is violated."""
    n, chosen, worst = qp.n, -1, 0.0
    for k in range(qp.limits):
        if (qp.side[k] == 0) & (qp.implied[k] == 0):
            qp.value[k] = qp.step[k] if k < n else dot(qp.rows[k - n], qp.step, n)
            violation = max(qp.value[k] - qp.upper[k], qp.lower[k] - qp.value[k])
            if violation > STEP_ROUNDING * reach * qp.length[k] + NEGLIGIBLE * qp.rounding:
                if qp.lower[k] == qp.upper[k] or qp.length[k] == 0.0:
                    return k
                if violation > worst * qp.length[k]:
                    chosen, worst = k, violation / qp.length[k]
    return chosen


@inner
def solve_dual(qp: Member) -> int:
    n, active = qp.n, qp.n - qp.n
    for k in range(qp.limits):
        qp.side[k], qp.implied[k], qp.multiplier[k] = 0, 0, 0.0
    for i in range(n):
        copy(qp.factor[i], qp.hessian[i], n)
        fill(qp.basis[i], 0.0, n)
    if not cholesky(qp.factor, n, 0.0):
        return FAILED
    for i in range(n):
        combine(qp.basis[i], -qp.factor[i][i], select_column(qp.factor, i), qp.basis, i, active, i)
        qp.basis[i][i] = qp.factor[i][i]
    fill(qp.step, 0.0, n)
    # The first refinement is the step with no limits. Two more follow once no limit is violated.
    peak, refinements, is_refined = 0.0, 1, False
    for _ in range(BASE_EXCHANGES + EXCHANGES_FOR_A_LIMIT * qp.limits):
        if qp.is_late[0]:
            return FAILED
        reach = largest(qp.step, n)
        if reach < CANCELLATION * peak:
            peak, refinements = reach, max(refinements, 1)
        for _ in range(refinements):
            _refine(qp, active)
            reach = largest(qp.step, n)
        peak, refinements, limit = max(peak, reach), 0, _find_most_violated(qp, reach)
        if limit >= 0:
            active = _add_limit(qp, limit, 1 if qp.value[limit] > qp.upper[limit] else -1, active)
            if active < 0:
                return INFEASIBLE
            if not qp.implied[limit]:
                is_refined = False
                for k in range(qp.limits):
                    qp.implied[k] = 0
        elif is_refined:
            break
        else:
            refinements, is_refined = 2, True
    return SOLVED if verify(qp) else FAILED
