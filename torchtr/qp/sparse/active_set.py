"""The primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002).

From a good guess it takes one factorisation or a few, and its multipliers are exact. From a poor one it may
wander, so it stops once its changes no longer dwindle.
"""

import numpy as np

from .member import SparsePoint, SparseProgram

MAX_ACTIVE_SET_PASSES = 10
ACTIVE_SET_ACCURACY = 1e-11  # beside the terms of each condition
DWINDLING = 0.7


def solve_on_active_set(
    member: SparseProgram, start: SparsePoint, pivots: bool = False
) -> tuple[SparsePoint, bool]:
    point, most_changes = start, np.inf
    for _ in range(MAX_ACTIVE_SET_PASSES):
        point, is_exact = _solve_equalities(member, start._replace(sides=point.sides), pivots)
        sides = _revise(member, point)
        if not (changes := int((sides != point.sides).sum())):
            return point, is_exact
        if changes > most_changes:
            break
        point, most_changes = point._replace(sides=sides), DWINDLING * changes + 1
    return point, False


def _solve_equalities(member: SparseProgram, start: SparsePoint, pivots: bool) -> tuple[SparsePoint, bool]:
    """Give the stationary point on these sides, and whether there is one. Among many, `start` decides."""
    system, weights = member.system, member.augmentation
    times = system.structure.multiply(system.entries)
    is_row, held = system.structure.is_row, start.sides != 0
    limit = np.where(held, np.where(start.sides > 0, member.upper, member.lower), 0.0)
    # The unknowns are d and the rows' whole force, y + ρ·Ad. Some of them are known.
    known = np.where(is_row, 0.0, limit)
    is_soft = ~held & (weights > 0)
    kept = np.where(is_row, held | is_soft, ~held)
    target = np.where(is_row, limit, -member.gradient)
    softness = -np.divide(1.0, weights, out=np.zeros_like(weights), where=is_soft) - member.softness * held
    first = np.where(is_row, start.multipliers + weights * start.values, start.values) * kept
    found = known + system.restrict(kept, softness, pivots).solve((target - times(known)) * kept, first)
    image = times(found)
    values = np.where(is_row, image, found)
    multipliers = np.where(is_row, found - weights * image, target - image) * (start.sides != 0)
    error = np.abs(image + softness * found - target) * kept
    allowed = (
        ACTIVE_SET_ACCURACY * _measure_terms(member, values, multipliers, is_row) + member.rounding * is_row
    )
    return SparsePoint(values, multipliers, start.sides), bool((error <= allowed).all())


def _measure_terms(
    member: SparseProgram, values: np.ndarray, multipliers: np.ndarray, primal: np.ndarray | bool
) -> np.ndarray:
    n = member.system.structure.n
    length = np.abs(values[:n]).max()
    return np.where(primal, length, max(np.abs(multipliers).max(), np.abs(member.gradient).max()))


def _revise(member: SparseProgram, point: SparsePoint) -> np.ndarray:
    """Give the sides that the point's violations and multipliers call for."""
    values, multipliers, sides = point
    margin = ACTIVE_SET_ACCURACY * _measure_terms(member, values, multipliers, True) + member.rounding
    slack = ACTIVE_SET_ACCURACY * _measure_terms(member, values, multipliers, False)
    outside = (values > member.upper + margin).astype(int) - (values < member.lower - margin)
    return np.where(
        sides == 0, outside, sides * ((multipliers * sides >= -slack) | (member.lower == member.upper))
    )
