"""Primal-dual active-set passes from a guess.

They factor only the block of the free variables, so a good guess costs one small Cholesky factorisation.
"""

from ...batch.memory import LANES, as_matrix, select_column
from .algebra import backward, cholesky, combine, dot, fill, forward, inner, scale
from .member import Member, find_gap, measure, verify

PASSES = 15  # More than these seldom converge: they cycle.
# The squared sine of the angle under which a row counts as dependent. The factors square its inverse.
NEARLY_DEPENDENT = 1e-7


@inner
def _factor_face(qp: Member) -> tuple[int, int]:
    """Factorise a face. Returns its free variables and active rows, or −1 for rows close to dependent."""
    n, free, active = qp.n, qp.n - qp.n, qp.n - qp.n
    for i in range(n):
        qp.free[free] = i
        free += qp.side[i] == 0
        bound = qp.upper[i] if qp.side[i] > 0 else qp.lower[i]
        qp.step[i] = 0.0 if qp.side[i] == 0 else bound
    for k in range(n, qp.limits):
        qp.multiplier[k], qp.active[active] = 0.0, k
        active += qp.side[k] != 0
    if active > free:
        return free, -1
    for a in range(free):
        source, target = qp.hessian[qp.free[a]], qp.factor[a]
        for b in range(a, free):
            target[b] = source[qp.free[b]]
    if not cholesky(qp.factor, free, 0.0):
        return free, -1
    # The columns of `basis` are U⁻ᵀa for the active rows a, which are all solved for at once.
    for b in range(free if active else 0):
        target = qp.basis[b]
        fill(target, 0.0, active)
        for a in range(active):
            target[a] = qp.rows[qp.active[a] - n][qp.free[b]]
        combine(target, -1.0, select_column(qp.factor, b), qp.basis, b, n - n, active)
        scale(target, qp.factor[b][b], target, active)
    for a in range(active):
        fill(qp.triangle[a], 0.0, active)
        combine(qp.triangle[a], 1.0, select_column(qp.basis, a), qp.basis, free, a - a % LANES, active)
    return free, active if cholesky(qp.triangle, active, NEARLY_DEPENDENT) else -1


@inner
def _step_on_face(qp: Member, free: int, active: int) -> None:
    """Give a Newton step from the last `measure`, with the active limits as equalities."""
    for a in range(free):
        qp.first[a] = -qp.residual[qp.free[a]]
    forward(qp.factor, qp.first, free)
    for a in range(active):
        qp.second[a] = find_gap(qp, qp.active[a])
    combine(qp.second, 1.0, as_matrix(qp.first, 1), qp.basis, free, free - free, active)
    forward(qp.triangle, qp.second, active)
    backward(qp.triangle, qp.second, active)
    for a in range(active):
        qp.multiplier[qp.active[a]] += qp.second[a]
    for b in range(free if active else 0):
        qp.first[b] -= dot(qp.basis[b], qp.second, active)
    backward(qp.factor, qp.first, free)
    for a in range(free):
        qp.step[qp.free[a]] += qp.first[a]


@inner
def solve_primal_dual(qp: Member) -> bool:
    """Add every violated limit and drop every wrong-signed one, until nothing changes."""
    for _ in range(PASSES):
        free, active = _factor_face(qp)
        if active < 0 or qp.is_late[0]:
            return False
        measure(qp)
        _step_on_face(qp, free, active)
        measure(qp)
        changed = False
        for k in range(qp.limits):
            side = qp.side[k]
            force = -qp.residual[k] if k < qp.n else qp.multiplier[k]
            joins = int(qp.value[k] > qp.upper[k]) - int(qp.value[k] < qp.lower[k])
            leaves = (side * force < 0.0) & (qp.lower[k] != qp.upper[k])
            qp.side[k] = joins * (side == 0) + side * (not leaves)
            changed |= qp.side[k] != side
        if not changed:
            _step_on_face(qp, free, active)  # Removes the rounding of the first.
            return verify(qp)
    return False
