"""The compiled dense active-set method, for one program after another.

It first tries a few `primal_dual` passes from the guess. They may cycle or meet dependent rows; then the
`dual` method starts afresh. Each entry is given n, m, the padded n, how much of its room to clear, and the
addresses of contiguous float64 tensors. A mask there holds 0 and 1.
"""

import math
from typing import Any

import numpy as np

from ...batch import memory
from ...batch.compilation import compile_kernel
from ...batch.memory import advance, as_matrix, point, select_rows
from .. import definite, program
from ..program import SOLVED
from .algebra import QP_FLAGS, Matrix, add, cholesky, copy, dot, fill, inner
from .convex import add_normal, find_change, is_definite, scale_both_sides
from .dual import solve_dual
from .member import Member
from .primal_dual import solve_primal_dual

# Of each pivot. A smaller floor is left out, since it would cost a quadratic loss a second iteration.
NEGLIGIBLE_FLOOR = 1e-6


@inner
def _view(address: int, width: int) -> Matrix:
    return as_matrix(point(address, np.float64), width)


def _solve_all(given: Any, address: int, start: int, stop: int) -> None:
    """Solve, from the fields of a Program and a Guess to a Solution's."""
    n, m, stride = given[0], given[1], given[2]
    hessian, gradient, rows = _view(given[4], n), _view(given[5], n), _view(given[6], n)
    row_lower = _view(given[7], m)
    row_upper = _view(given[8], m)
    lower = _view(given[9], n)
    upper = _view(given[10], n)
    rounding, row_guess, bound_guess = point(given[11], np.float64), _view(given[12], m), _view(given[13], n)
    step, multipliers, bound_multipliers = _view(given[14], n), _view(given[15], m), _view(given[16], n)
    outcome = point(given[17], np.float64)
    room = _view(address, stride)
    long = stride + m + (-m) % memory.LANES
    vectors = as_matrix(room[4 * n + m], long)
    integers = point(address + 8 * ((4 * n + m) * stride + 10 * long), np.int64)
    fill(point(address, np.float64), 0.0, given[3])  # Stale bits may be denormal, which is slow.
    for b in range(start, stop):
        if given[-1]:
            return
        qp = Member(
            n, n + m, rounding[b],
            room, select_rows(room, 4 * n),
            select_rows(room, n), select_rows(room, 2 * n), select_rows(room, 3 * n),
            vectors[0], vectors[1], vectors[2], vectors[3], vectors[4],
            vectors[5], vectors[6], vectors[7], vectors[8], vectors[9],
            integers, advance(integers, long), advance(integers, 2 * long), advance(integers, 3 * long + 1),
            advance(given, -1),
        )  # fmt: skip
        for i in range(n):
            copy(qp.hessian[i], hessian[b * n + i], n)
        copy(qp.gradient, gradient[b], n)
        for k in range(n + m):
            if k < n:
                low, high, guess, qp.length[k] = lower[b][k], upper[b][k], bound_guess[b][k], 1.0
            else:
                j = k - n
                copy(qp.rows[j], rows[b * m + j], n)
                low, high, guess = row_lower[b][j], row_upper[b][j], row_guess[b][j]
                qp.length[k] = math.sqrt(dot(qp.rows[j], qp.rows[j], n))
            at_lower = (low == high) | ((guess < 0.0) & (low > -np.inf))
            qp.lower[k], qp.upper[k] = low, high
            qp.side[k] = -1 if at_lower else int((guess > 0.0) & (high < np.inf))
        outcome[b] = SOLVED if solve_primal_dual(qp) else solve_dual(qp)
        if outcome[b] != SOLVED:
            fill(qp.step, 0.0, n)
            fill(qp.multiplier, 0.0, n + m)
        copy(step[b], qp.step, n)
        copy(bound_multipliers[b], qp.multiplier, n)
        copy(multipliers[b], advance(qp.multiplier, n), m)


def _convexify_all(given: Any, address: int, start: int, stop: int) -> None:
    """Convexify, from the fields of an Indefinite to a Definite's."""
    n, m, stride = given[0], given[1], given[2]
    hessians = _view(given[4], n)
    floor = _view(given[5], n)
    shapes = _view(given[6], n)
    rows = _view(given[7], n)
    active_rows, active_bounds = point(given[8], np.float64), point(given[9], np.float64)
    made, unchanged, weights = _view(given[10], n), point(given[11], np.float64), _view(given[12], m)
    shifts, matrix = point(given[13], np.float64), _view(address, stride)
    normals, factor = select_rows(matrix, n), select_rows(matrix, 2 * n)
    shape, normal = matrix[3 * n], matrix[3 * n + 1]
    fill(point(address, np.float64), 0.0, given[3])  # Stale bits may be denormal, which is slow.
    for b in range(start, stop):
        if given[-1]:
            return
        for i in range(n):
            copy(matrix[i], hessians[b * n + i], n)
            normal[i] = floor[b][i] + definite.DIAGONAL_ROUNDING * abs(matrix[i][i])
            matrix[i][i] += normal[i]
        augmentation = shifts[b] = 0.0
        unchanged[b] = is_definite((matrix, matrix, factor), n, 0.0, 0.0)
        is_written = not unchanged[b]
        for i in range(n if unchanged[b] else 0):
            is_written |= normal[i] * factor[i][i] * factor[i][i] > NEGLIGIBLE_FLOOR
        for k in range(m):
            weights[b][k] = 0.0
        if not unchanged[b]:
            copy(shape, shapes[b], n)
            scale_both_sides(matrix, shape, n)
            for i in range(n):
                fill(normals[i], 0.0, n)
                normals[i][i] = active_bounds[b * n + i]
            for k in range(m):
                if active_rows[b * m + k]:
                    for i in range(n):
                        normal[i] = rows[b * m + k][i] * shape[i]
                    weights[b][k] = add_normal(normals, normal, n)
            trace = 0.0
            for i in range(n):
                trace += normals[i][i]
            augmentation, shifts[b] = find_change((matrix, normals, factor), n, trace > 0, advance(given, -1))
            for k in range(m):
                weights[b][k] *= augmentation
            for i in range(n):
                add(matrix[i], augmentation, normals[i], n)
                matrix[i][i] += shifts[b]
                shape[i] = 1.0 / shape[i]
            scale_both_sides(matrix, shape, n)
        for i in range(n):
            copy(made[b * n + i], matrix[i] if is_written else hessians[b * n + i], n)


def _test_all(given: Any, address: int, start: int, stop: int) -> None:
    """Test whether the differences of matrices and diagonals are positive definite."""
    n, stride = given[0], given[2]
    matrices, diagonals, answers = _view(given[4], n), _view(given[5], n), point(given[6], np.float64)
    factor = _view(address, stride)
    fill(point(address, np.float64), 0.0, given[3])  # Stale bits may be denormal, which is slow.
    for b in range(start, stop):
        for i in range(n):
            copy(factor[i], matrices[b * n + i], n)
            factor[i][i] -= diagonals[b][i]
        answers[b] = cholesky(factor, n, 0.0)


solve_all, convexify_all, test_all = (
    compile_kernel(entry, QP_FLAGS, [definite, program]) for entry in (_solve_all, _convexify_all, _test_all)
)
