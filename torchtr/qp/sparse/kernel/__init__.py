"""The compiled kernel for sparse programs, for one member after another.

It is given a structure's table, its task, a stand-in for QDLDL and whether that pivots. The addresses of
contiguous float64 tensors follow: the five of a Quadratic, and then the task's own. A vector there has the
variables, and then the rows.
"""

import math
from typing import Any

import numpy as np

from ....batch import TINY
from ....batch.compilation import compile_kernel
from ....batch.memory import advance, as_matrix, point, select_rows
from ... import interior as dense_interior
from ... import program
from ...kernel import algebra
from ...kernel.algebra import QP_FLAGS, Vector, inner
from ...program import FAILED, INFEASIBLE, SOLVED
from .. import layout as at
from ..layout import HELD_SIDES, MULTIPLIERS, POINT_VALUES
from .active_set import choose_side, holds_at_its_prices, solve_on_active_set
from .definite import ADDED, EXPECTED, FIXED, find_change, find_flattest, is_convex
from .interior import is_refuted, solve_interior
from .kkt import FULL_REFINEMENT, System, equilibrate, get_diagonal_place, restrict, solve

_OWN = 9  # the place of a task's first tensor


@inner
def _find_row(given: Any, place: int, member: int, width: int) -> Vector:
    return advance(point(given[place], np.float64), member * width)


@inner
def _load(system: System, source: Vector, target: Vector) -> None:
    places = point(system.table[at.PLACES], np.int64)
    for k in range(system.size):
        target[places[k]] = source[k]


@inner
def _unload(system: System, source: Vector, target: Vector) -> None:
    places = point(system.table[at.PLACES], np.int64)
    for k in range(system.size):
        target[k] = source[places[k]] if math.isfinite(source[places[k]]) else 0.0


@inner
def _solve(system: System, given: Any, member: int) -> None:
    """Solve, from the gradient, limits, guess and three numbers to the step, multipliers and outcome."""
    v, size, numbers = system.vectors, system.size, _find_row(given, _OWN + 4, member, 3)
    first, second, units = select_rows(v, at.FIRST_POINT), select_rows(v, at.SECOND_POINT), v[at.UNITS]
    rounding, softness, is_thorough, scale = numbers[0], numbers[1], numbers[2], TINY
    for place, line in enumerate((at.GRADIENT, at.LOWER, at.UPPER, at.FIRST_POINT + MULTIPLIERS)):
        _load(system, _find_row(given, _OWN + place, member, size), v[line])
    # The program is divided by what makes its gradient or its violation 1.
    for k in range(size):
        scale = max(
            scale, max(abs(v[at.GRADIENT][k]) * units[k], max(v[at.LOWER][k], -v[at.UPPER][k]) / units[k])
        )
    for k in range(size):
        by_value, by_force, guess = 1 / (units[k] * scale), units[k] / scale, first[MULTIPLIERS][k]
        v[at.GRADIENT][k] *= by_force
        v[at.LOWER][k] *= by_value
        v[at.UPPER][k] *= by_value
        v[at.ROUNDING][k] = system.is_row[k] * rounding * by_value
        v[at.SOFTNESS][k] = system.is_row[k] * softness / units[k] ** 2
        first[POINT_VALUES][k], first[HELD_SIDES][k] = 0.0, choose_side(system, k, guess)
        v[at.GUESS][k] = guess * by_force
        first[MULTIPLIERS][k] = 0.0 if softness else v[at.GUESS][k]
        v[at.UNKNOWNS][k] = max(-v[at.UPPER][k], 0.0) - max(v[at.LOWER][k], 0.0)
    found, outcome = first, FAILED
    if not softness and is_refuted(system, v[at.UNKNOWNS]):  # The violation is too large for the bounds.
        outcome = INFEASIBLE
    elif not system.pivots:
        is_exact = solve_on_active_set(system, first, second)
        found, outcome = second, SOLVED if is_exact and holds_at_its_prices(system, second) else FAILED
    if is_thorough and outcome == FAILED:
        found, outcome = first, solve_interior(system, first, not softness)
        if outcome != INFEASIBLE and solve_on_active_set(system, first, second):
            found, outcome = second, SOLVED
        if outcome == SOLVED and not (system.pivots or holds_at_its_prices(system, found)):
            outcome = FAILED
    for k in range(size):
        side, value = found[HELD_SIDES][k], found[POINT_VALUES][k]
        # The added curvature has carried ρ·aᵀd of each multiplier.
        whole = found[MULTIPLIERS][k] + v[at.AUGMENTATION][k] * value
        v[at.SIDE][k] = (
            whole * scale / units[k] if whole * side > 0 or v[at.LOWER][k] == v[at.UPPER][k] else 0.0
        )
        v[at.UNKNOWNS][k] = (
            side * np.finfo(np.float64).max if side else value * scale * units[k]
        )  # to be clamped
    _unload(system, v[at.UNKNOWNS], _find_row(given, _OWN + 5, member, size))
    _unload(system, v[at.SIDE], _find_row(given, _OWN + 6, member, size))
    point(given[_OWN + 7], np.float64)[member] = outcome


@inner
def _examine(system: System, given: Any, member: int) -> None:
    """Do any other task, from the held limits, a diagonal to add and one more vector to a vector.

    The inertia is told in its first entry.
    """
    v, size, task, second = system.vectors, system.size, given[1], system.vectors[at.UNKNOWNS]
    _load(system, _find_row(given, _OWN, member, size), v[FIXED])
    _load(system, _find_row(given, _OWN + 1, member, size), v[ADDED])
    _load(system, _find_row(given, _OWN + 2, member, size), second)
    for k in range(size):
        v[at.KEPT][k], v[EXPECTED][k] = v[FIXED][k] == system.is_row[k], 0.0
        v[at.ADDED_DIAGONAL][k] = v[ADDED][k] = v[ADDED][k] * v[at.SCALE][k] ** 2
        v[at.SIDE][k] = second[k] * v[at.SCALE][k]
    if task == at.CONVEXIFIES:
        for k in range(size):
            v[EXPECTED][k] = second[k] != 0 and not v[FIXED][k]
        find_change(system, second)
    elif task == at.TESTS_INERTIA:
        second[point(system.table[at.PLACES], np.int64)[0]] = is_convex(system)
    else:
        for k in range(size):
            second[k] = second[k] / v[at.SCALE][k] if task == at.FINDS_FLATTEST else 0.0
        if task == at.FINDS_FLATTEST:
            find_flattest(system, second)
        elif restrict(system) >= 0:
            solve(system, second, FULL_REFINEMENT)
        for k in range(size):
            second[k] *= v[at.SCALE][k]
    _unload(system, second, _find_row(given, _OWN + 3, member, size))


def _work_on_all(given: Any, room: int, start: int, stop: int) -> None:
    table = point(given[0], np.int64)
    size = table[at.MATRIX_SIZE]
    v = as_matrix(point(room, np.float64), size + 1)
    is_row, is_late = point(table[at.IS_ROW], np.float64), advance(given, -1)
    system = System(size, table, is_row, v, v[at.VECTOR_COUNT], given[2], given[3] != 0, is_late)
    for member in range(start, stop):
        if is_late[0]:
            return
        hessian = _find_row(given, 4, member, table[at.HESSIAN_COUNT])
        jacobian = _find_row(given, 5, member, table[at.JACOBIAN_COUNT])
        shape = _find_row(given, 6, member, table[at.VARIABLE_COUNT])
        cost = point(given[7], np.float64)[member]
        equilibrate(system, hessian, jacobian, shape, cost)
        _load(system, _find_row(given, 8, member, size), v[at.AUGMENTATION])
        for k in range(size):
            if not is_row[k]:
                system.entries[get_diagonal_place(system, k)] += v[at.AUGMENTATION][k]
                v[at.AUGMENTATION][k] = 0.0
        if given[1] == at.SOLVES:
            _solve(system, given, member)
        else:
            _examine(system, given, member)


work_on_all = compile_kernel(_work_on_all, QP_FLAGS, [at, algebra, dense_interior, program])
