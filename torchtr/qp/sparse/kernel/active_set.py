"""The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

It minimises gᵀd + ½dᵀBd + ½Σρ·(Ad)² within the limits, where a soft row may be violated by v at a cost of
½v²/softness. From a good guess it takes one factorisation or a few, and its multipliers are exact. From a
poor one it may wander, so it stops once its changes no longer dwindle.
"""

import math

from ...kernel.algebra import Matrix, inner, largest
from .. import layout as at
from ..layout import HELD_SIDES, MULTIPLIERS, POINT_VALUES
from .kkt import FULL_REFINEMENT, System, get_diagonal_place, multiply, restrict, solve

MAX_ACTIVE_SET_PASSES = 10
ACTIVE_SET_ACCURACY = 1e-11  # beside the terms of each condition
DWINDLING = 0.7
MAX_PRICED_ERROR = 1e-3


@inner
def choose_side(system: System, k: int, multiplier: float) -> float:
    """Choose the side that a multiplier suggests. An equality is always held, and a missing limit never."""
    lower, upper = system.vectors[at.LOWER][k], system.vectors[at.UPPER][k]
    if lower == upper or (multiplier > 0 and upper < math.inf):
        return 1.0
    return -1.0 if multiplier < 0 and lower > -math.inf else 0.0


@inner
def _solve_equalities(system: System, start: Matrix, found: Matrix) -> bool:
    """Find the stationary point on the sides of `found`. Among many, `start` decides."""
    v, is_row, sides = system.vectors, system.is_row, found[HELD_SIDES]
    unknowns, image, known, target = v[at.UNKNOWNS], v[at.IMAGE], v[at.FOR_A_METHOD], v[at.FOR_A_METHOD + 1]
    # The unknowns are d and the rows' whole force, y + ρ·Ad. Some of them are known.
    for k in range(system.size):
        held, weight = sides[k] != 0, v[at.AUGMENTATION][k]
        limit = 0.0 if not held else v[at.UPPER][k] if sides[k] > 0 else v[at.LOWER][k]
        known[k], target[k] = 0.0 if is_row[k] else limit, limit if is_row[k] else -v[at.GRADIENT][k]
        v[at.KEPT][k] = (held or weight > 0) if is_row[k] else not held
        v[at.ADDED_DIAGONAL][k] = -v[at.SOFTNESS][k] if held else -1 / weight if weight > 0 else 0.0
        unknowns[k] = (
            start[MULTIPLIERS][k] + weight * start[POINT_VALUES][k] if is_row[k] else start[POINT_VALUES][k]
        )
    multiply(system, system.entries, known, image)
    for k in range(system.size):
        v[at.SIDE][k] = target[k] - image[k]
    has_factor = restrict(system) >= 0
    if has_factor:
        solve(system, unknowns, FULL_REFINEMENT)
    for k in range(system.size):
        unknowns[k] = unknowns[k] + known[k] if has_factor else known[k]
    multiply(system, system.entries, unknowns, image)
    for k in range(system.size):
        force = unknowns[k] - v[at.AUGMENTATION][k] * image[k] if is_row[k] else target[k] - image[k]
        found[POINT_VALUES][k], found[MULTIPLIERS][k] = (
            image[k] if is_row[k] else unknowns[k],
            force if sides[k] else 0.0,
        )
        target[k] = (
            abs(image[k] + v[at.ADDED_DIAGONAL][k] * unknowns[k] - target[k]) * v[at.KEPT][k]
        )  # the error
    return has_factor


@inner
def solve_on_active_set(system: System, start: Matrix, found: Matrix) -> bool:
    v, size, most_changes = system.vectors, system.size, math.inf
    values, multipliers, sides = found[POINT_VALUES], found[MULTIPLIERS], found[HELD_SIDES]
    errors, revised = v[at.FOR_A_METHOD + 1], v[at.FOR_A_METHOD + 2]
    for k in range(size):
        revised[k] = start[HELD_SIDES][k]
    for _ in range(MAX_ACTIVE_SET_PASSES):
        for k in range(size):
            sides[k] = revised[k]
        if not _solve_equalities(system, start, found):
            break
        length, changes, is_exact = 0.0, 0, True
        for k in range(size):
            length = max(length, abs(values[k]) * (1 - system.is_row[k]))
        slack = ACTIVE_SET_ACCURACY * max(largest(multipliers, size), largest(v[at.GRADIENT], size))
        for k in range(size):
            margin = ACTIVE_SET_ACCURACY * length + v[at.ROUNDING][k]
            lower = v[at.LOWER][k]
            upper = v[at.UPPER][k]
            is_exact &= errors[k] <= (margin if system.is_row[k] else slack)
            outside = int(values[k] > upper + margin) - int(values[k] < lower - margin)
            stays = (multipliers[k] * sides[k] >= -slack) | (lower == upper)
            revised[k] = sides[k] * stays if sides[k] else outside
            changes += revised[k] != sides[k]
        if not changes:
            return is_exact
        if changes > most_changes:
            break
        most_changes = DWINDLING * changes + 1
    return False


@inner
def holds_at_its_prices(system: System, found: Matrix) -> bool:
    """Tell whether the rows' errors, times their multipliers, are slight beside the objective's terms.

    Under ill-conditioned rows a tiny residual buys a long step that the rows really forbid. At its end they
    seem cheap, so the guessed multipliers count too.
    """
    v, price, terms = system.vectors, 0.0, 0.0
    for k in range(system.size):
        value, multiplier, side = found[POINT_VALUES][k], found[MULTIPLIERS][k], found[HELD_SIDES][k]
        if side:
            error = value - v[at.SOFTNESS][k] * multiplier - (v[at.UPPER][k] if side > 0 else v[at.LOWER][k])
            price += max(abs(multiplier), abs(v[at.GUESS][k])) * max(abs(error) - v[at.ROUNDING][k], 0.0)
        terms += (
            abs(v[at.GRADIENT][k] * value) + abs(system.entries[get_diagonal_place(system, k)]) * value**2
        )
        terms += v[at.SOFTNESS][k] * multiplier**2
    return price <= MAX_PRICED_ERROR * terms
