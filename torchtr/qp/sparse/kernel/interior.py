"""Mehrotra's interior-point method, for programs whose active set is not known.

The unknowns are d and the rows' whole multipliers. The values are d and the rows' slack variables, which stay
strictly within their limits. What each limit has stands in two vectors: the lower one's, and the upper one's.
"""

import math

from ...interior import TO_BOUNDARY
from ...kernel.algebra import Matrix, Vector, inner, largest
from ...program import FAILED, INFEASIBLE, SOLVED
from .. import layout as at
from ..layout import HELD_SIDES, MULTIPLIERS, POINT_VALUES
from .active_set import choose_side
from .kkt import FULL_REFINEMENT, System, multiply, restrict, solve

MAX_INTERIOR_ITERATIONS, MAX_IDLE_ITERATIONS, MAX_EARLY_IDLE_ITERATIONS = 100, 12, 4
CLEAR_PROGRESS = 0.5  # An iteration that leaves more of the least error so far is idle.
# The first shows the active set. Where the aim is not reached, the best point still serves within the last.
INTERIOR_ACCURACY, PIVOTED_ACCURACY, INTERIOR_ACCEPTABLE = 1e-9, 1e-11, 1e-6
# A weakly active limit is as far off as the root of the gap. Under rows that need pivots the active-set
# method seldom mends that, so there the gap must be this much smaller than the other errors.
PIVOTED_GAP_WEIGHT = 1e6
# The limits give way by this. Else an equality that pins a variable to its bound, as a start at rest does,
# would leave no interior, and the two multipliers would grow without end (Wächter and Biegler, 2006, 3.5).
BOUND_RELAXATION = 1e-12
MIN_STEP_SHARE = 1e-6  # of the multipliers, whose rounding hides the errors of a shorter step
NEWTON_ACCURACY = 1e-4  # The next iteration makes up for what a step leaves of its residuals.
# The first product of a gap and its multiplier. From a start below the solution's multipliers the steps are
# tiny, so a run that is idle early on begins again from the larger one, and so do rows that need
# pivots.
FIRST_GAP, LARGE_FIRST_GAP = 1e1, 1e8
MIN_EARLY_GAP = 0.05  # of the first

_GAPS, _DUALS, _LIMITED, _TARGETS, _GAP_STEPS, _DUAL_STEPS = range(at.FOR_A_METHOD, at.FOR_A_METHOD + 12, 2)
_SLACKS, _RESIDUALS, _SLACK_RESIDUALS, _COMPLIANCE, _STEP = range(at.FOR_A_METHOD + 12, at.DIRECTIONS)


@inner
def _begin(system: System, first: float) -> int:
    """Choose a start on the central path, and count the limits."""
    v, count = system.vectors, 0
    for k in range(system.size):
        lower, upper = v[at.LOWER][k], v[at.UPPER][k]
        margin = min((upper - lower) / 4, 1.0)
        v[_SLACKS][k] = value = min(max(0.0, lower + margin), upper - margin)
        v[at.UNKNOWNS][k], has_limit = 0.0 if system.is_row[k] else value, False
        for side in range(2):
            gap = upper - value if side else value - lower
            is_limited = (gap > 0) & (gap < math.inf)
            v[_LIMITED + side][k], v[_GAPS + side][k] = (
                is_limited,
                gap + BOUND_RELAXATION if is_limited else 1.0,
            )
            v[_DUALS + side][k] = first / gap if is_limited else 0.0
            count, has_limit = count + is_limited, has_limit | is_limited
        is_bound = lower == upper or has_limit or v[at.AUGMENTATION][k] > 0
        v[at.KEPT][k] = is_bound if system.is_row[k] else lower != upper
    return count


@inner
def _measure(system: System) -> tuple[float, float, float]:
    """Set the residuals and the ADDED_DIAGONAL. Gives the largest, that of the rows, and the gap."""
    v, error, violation, length, gap = system.vectors, 0.0, 0.0, 0.0, 0.0
    unknowns, image = v[at.UNKNOWNS], v[at.IMAGE]
    multiply(system, system.entries, unknowns, image)
    for k in range(system.size):
        lower, upper, weight = v[_DUALS][k], v[_DUALS + 1][k], v[at.AUGMENTATION][k]
        stiffness = lower / v[_GAPS][k] + upper / v[_GAPS + 1][k]
        gap += lower * v[_GAPS][k] + upper * v[_GAPS + 1][k]
        residual, slack_residual, compliance = image[k] + v[at.GRADIENT][k] + upper - lower, 0.0, 0.0
        if system.is_row[k]:
            residual = image[k] - v[at.SOFTNESS][k] * unknowns[k] - v[_SLACKS][k]
            if weight + stiffness > 0 and v[at.LOWER][k] != v[at.UPPER][k]:
                slack_residual = unknowns[k] - weight * v[_SLACKS][k] - upper + lower
                compliance = 1 / (weight + stiffness)
        v[at.ADDED_DIAGONAL][k] = -v[at.SOFTNESS][k] - compliance if system.is_row[k] else stiffness
        v[_RESIDUALS][k] = residual * v[at.KEPT][k]
        v[_SLACK_RESIDUALS][k] = slack_residual
        v[_COMPLIANCE][k] = compliance
        error = max(error, abs(v[_RESIDUALS][k]) + abs(slack_residual))
        violation = max(violation, abs(v[_RESIDUALS][k]) * system.is_row[k] - v[at.ROUNDING][k])
        length = max(length, abs(unknowns[k]) * (v[at.SOFTNESS][k] if system.is_row[k] else 1.0))
        v[_TARGETS][k] = v[_TARGETS + 1][k] = 0.0
    # Without pivots, large multipliers excuse no row, since it may be one that the factors cannot resolve.
    size = max(1.0, largest(unknowns, system.size))
    violation = 0.0 if system.pivots else violation / max(length, MIN_STEP_SHARE * size)
    return error / size, violation, gap


@inner
def _find_step(system: System, accuracy: float) -> float:
    """Find Newton's step towards the targets of the products, and its length."""
    v, step, change, shrinkage = system.vectors, system.vectors[_STEP], system.vectors[at.IMAGE], 0.0
    for k in range(system.size):
        change[k] = v[_TARGETS + 1][k] / v[_GAPS + 1][k] - v[_TARGETS][k] / v[_GAPS][k]
        change[k] += v[_DUALS][k] - v[_DUALS + 1][k]
        own = v[_COMPLIANCE][k] * (change[k] - v[_SLACK_RESIDUALS][k]) if system.is_row[k] else change[k]
        v[at.SIDE][k], step[k] = -v[_RESIDUALS][k] - own, 0.0
    solve(system, step, accuracy)
    for k in range(system.size):  # The change gives way to the move of the value.
        own = v[_COMPLIANCE][k] * (step[k] - change[k] + v[_SLACK_RESIDUALS][k])
        change[k] = own if system.is_row[k] else step[k]
    for side in range(2):
        gaps = v[_GAPS + side]
        duals = v[_DUALS + side]
        limited = v[_LIMITED + side]
        targets = v[_TARGETS + side]
        for k in range(system.size):
            v[_GAP_STEPS + side][k] = move = (1 - 2 * side) * change[k] * limited[k]
            v[_DUAL_STEPS + side][k] = rise = (targets[k] - duals[k] * move) / gaps[k] - duals[k]
            shrinkage = max(shrinkage, max(-move / gaps[k], -rise / (duals[k] if limited[k] else 1.0)))
    return min(1.0, TO_BOUNDARY / shrinkage) if shrinkage > 0 else 1.0


@inner
def _keep_point(system: System, found: Matrix) -> None:
    """Note the present point. A limit is active where its multiplier exceeds its gap."""
    v = system.vectors
    for k in range(system.size):
        lower, upper, image, unknown = v[_DUALS][k], v[_DUALS + 1][k], v[at.IMAGE][k], v[at.UNKNOWNS][k]
        side = choose_side(system, k, upper * (upper > v[_GAPS + 1][k]) - lower * (lower > v[_GAPS][k]))
        force = unknown - v[at.AUGMENTATION][k] * image if system.is_row[k] else -image - v[at.GRADIENT][k]
        found[POINT_VALUES][k] = image if system.is_row[k] else unknown
        found[MULTIPLIERS][k], found[HELD_SIDES][k] = force if side else 0.0, side


@inner
def is_refuted(system: System, weights: Vector) -> bool:
    """Tell whether no step within its bounds meets this weighted sum of the hard rows (Farkas's lemma)."""
    v, excess, terms = system.vectors, 0.0, 0.0
    for k in range(system.size):
        limit = v[at.UPPER][k] if weights[k] > 0 else v[at.LOWER][k]
        counts = system.is_row[k] and abs(limit) < math.inf and not v[at.SOFTNESS][k]
        v[at.SIDE][k] = weights[k] if counts else 0.0
    multiply(system, system.entries, v[at.SIDE], v[_STEP])
    for k in range(system.size):
        force = v[at.SIDE][k] if system.is_row[k] else -v[_STEP][k]
        term = force * (v[at.UPPER][k] if force > 0 else v[at.LOWER][k]) if force else 0.0
        excess, terms = excess - term - abs(force) * v[at.ROUNDING][k], terms + abs(term)
    return excess > INTERIOR_ACCEPTABLE * terms


@inner
def solve_interior(system: System, found: Matrix, is_hard: bool) -> int:
    """Put the best point into `found`, and give the outcome. Hard rows may prove to be infeasible."""
    first = LARGE_FIRST_GAP if system.pivots else FIRST_GAP
    accuracy = FULL_REFINEMENT if system.pivots else NEWTON_ACCURACY
    v, count, best, idle = system.vectors, _begin(system, first), math.inf, 0
    for iteration in range(MAX_INTERIOR_ITERATIONS):
        error, violation, gap = _measure(system)
        weight = PIVOTED_GAP_WEIGHT if system.pivots else 1.0
        error, idle = max(error, weight * gap / max(count, 1)) + 0 * gap, idle + 1
        if is_hard and iteration and violation > INTERIOR_ACCURACY and is_refuted(system, v[at.UNKNOWNS]):
            return INFEASIBLE
        error = max(error, violation)
        if error < best or not iteration:
            best, idle = error, 0 if error < CLEAR_PROGRESS * best else idle
            _keep_point(system, found)
        if (
            idle > MAX_EARLY_IDLE_ITERATIONS
            and first < LARGE_FIRST_GAP
            and gap > MIN_EARLY_GAP * first * count
        ):
            first, best, idle = LARGE_FIRST_GAP, math.inf, 0
            _begin(system, first)
            continue
        aim = PIVOTED_ACCURACY if system.pivots else INTERIOR_ACCURACY
        if not error > aim or (idle > MAX_IDLE_ITERATIONS and not system.pivots) or restrict(system) < 0:
            break
        length = _find_step(system, accuracy)
        if count:
            left = 0.0
            for side in range(2):
                for k in range(system.size):
                    moved = v[_GAPS + side][k] + length * v[_GAP_STEPS + side][k]
                    left += moved * (v[_DUALS + side][k] + length * v[_DUAL_STEPS + side][k])
            for side in range(2):
                for k in range(system.size):
                    second_order = length**2 * v[_GAP_STEPS + side][k] * v[_DUAL_STEPS + side][k]
                    v[_TARGETS + side][k] = ((left / gap) ** 3 * gap / count - second_order) * v[
                        _LIMITED + side
                    ][k]
            length = _find_step(system, accuracy)
        for k in range(system.size):
            v[at.UNKNOWNS][k] += length * v[_STEP][k]
            v[_SLACKS][k] += length * v[at.IMAGE][k]
        for side in range(2):
            for k in range(system.size):
                v[_GAPS + side][k] += length * v[_GAP_STEPS + side][k]
                v[_DUALS + side][k] += length * v[_DUAL_STEPS + side][k]
    return SOLVED if best <= INTERIOR_ACCEPTABLE else FAILED
