"""One program with its answer, and the check of that answer.

Limits are numbered with the n bounds first and the m rows after them. `side` is +1 for a limit
active at its upper end, −1 at its lower end, and 0 for one that is not active.
"""

from typing import NamedTuple

from ...batch.memory import as_matrix
from ..program import ACCURACY
from .algebra import Matrix, Vector, add, combine, copy, dot, inner, largest


class Member(NamedTuple):
    """One program, its answer, and the room to work on it."""

    n: int
    limits: int
    rounding: float
    hessian: Matrix
    rows: Matrix
    # n × n each.
    factor: Matrix
    basis: Matrix
    triangle: Matrix
    # One entry for each limit.
    lower: Vector
    upper: Vector
    multiplier: Vector
    value: Vector
    length: Vector
    # Up to n entries each.
    gradient: Vector
    step: Vector
    residual: Vector
    first: Vector
    second: Vector
    # Integers.
    side: Vector
    implied: Vector  # 1 where the active limits imply this one up to rounding, until the step moves
    active: Vector
    free: Vector
    is_late: Vector  # one integer, which another thread sets when the time is up


@inner
def measure(qp: Member) -> None:
    """Set each limit's value at the step, and the residual g + Bd + Aᵀy."""
    n = qp.n
    copy(qp.value, qp.step, n)
    copy(qp.residual, qp.gradient, n)
    combine(qp.residual, 1.0, as_matrix(qp.step, 1), qp.hessian, n, n - n, n)
    for k in range(n, qp.limits):
        qp.value[k] = dot(qp.rows[k - n], qp.step, n)
        if qp.multiplier[k] != 0.0:
            add(qp.residual, qp.multiplier[k], qp.rows[k - n], n)


@inner
def find_gap(qp: Member, limit: int) -> float:
    """Find how far an active limit's value lies beyond it."""
    return qp.value[limit] - (qp.upper[limit] if qp.side[limit] > 0 else qp.lower[limit])


@inner
def verify(qp: Member) -> bool:
    """Put the answer on its bounds and its multipliers on their signs, then check the KKT conditions."""
    n = qp.n
    for i in range(n):
        inside = min(max(qp.step[i], qp.lower[i]), qp.upper[i])
        qp.step[i] = inside if qp.side[i] == 0 else qp.upper[i] if qp.side[i] > 0 else qp.lower[i]
    for k in range(n, qp.limits):
        if qp.multiplier[k] * qp.side[k] <= 0.0 and qp.lower[k] != qp.upper[k]:
            qp.multiplier[k] = 0.0
    measure(qp)
    terms, reach = largest(qp.gradient, n), largest(qp.step, n)
    for k in range(n, qp.limits):
        allowed = ACCURACY * qp.length[k] * reach + qp.rounding
        if not qp.lower[k] - allowed <= qp.value[k] <= qp.upper[k] + allowed:
            return False
        if qp.multiplier[k] != 0.0 and not abs(find_gap(qp, k)) <= allowed:
            return False
        terms += abs(qp.multiplier[k]) * qp.length[k]
    for i in range(n):
        presses = (qp.residual[i] * qp.side[i] < 0.0) | (qp.lower[i] == qp.upper[i])
        qp.multiplier[i] = -qp.residual[i] if presses else 0.0
        error = abs(qp.residual[i] + qp.multiplier[i])
        if not error <= ACCURACY * terms:
            curved = 0.0
            for j in range(n):
                curved += abs(qp.hessian[i][j] * qp.step[j])
            if not error <= ACCURACY * (terms + curved):
                return False
    return True
