"""What the inertia of the KKT matrix tells of B along the rows. It stands in for the dense eigenvalues."""

import math

from ....batch.memory import advance
from ...kernel.algebra import Vector, inner, largest
from .. import layout as at
from .kkt import REGULARISATION, System, get_diagonal_place, multiply, restrict, substitute

# In the equilibrated matrix: the curvatures to try across the limits that are expected to be active.
SPARSE_AUGMENTATIONS = (3.0, 1e2, 1e4)
SPARSE_SHIFT_RATIO = 2.0  # The least shift is found to within this ratio.
INVERSE_ITERATIONS = 6

# The limits that are always held, those that are expected to be, and a diagonal that makes held rows soft.
FIXED, EXPECTED, ADDED, _RADII, _NEEDS = range(at.FOR_A_METHOD, at.FOR_A_METHOD + 5)


@inner
def is_convex(system: System) -> bool:
    """Tell whether B is positive definite along the kept rows: the inertia is then (n, m) (Gould, 1985)."""
    return restrict(system) == system.table[at.VARIABLE_COUNT]


@inner
def _is_convex_with(system: System, metric: Vector, weight: float, shift: float) -> bool:
    """Hold the FIXED limits. A row with −1/ρ on the diagonal acts as ρ·aaᵀ added to B."""
    v = system.vectors
    for k in range(system.size):
        across = weight * v[EXPECTED][k]
        if system.is_row[k]:
            v[at.KEPT][k], v[at.ADDED_DIAGONAL][k] = (
                v[FIXED][k] + across > 0,
                -1 / across if across else v[ADDED][k],
            )
        else:
            v[at.KEPT][k], v[at.ADDED_DIAGONAL][k] = 1 - v[FIXED][k], across + shift * metric[k]
    return is_convex(system)


@inner
def _find_shift(system: System, metric: Vector, weight: float, high: float) -> float:
    low = REGULARISATION / largest(metric, system.size)
    while high > SPARSE_SHIFT_RATIO * low and 0 < low * high < math.inf:
        middle = math.sqrt(low * high)
        if _is_convex_with(system, metric, weight, middle):
            high = middle
        else:
            low = middle
    return max(low, high)


@inner
def _measure_radii(system: System) -> None:
    """Measure the radii of B's Gershgorin discs, with the variables weighed by their shape."""
    v, sizes = system.vectors, advance(system.entries, system.table[at.ENTRY_COUNT])
    for p in range(system.table[at.ENTRY_COUNT]):
        sizes[p] = abs(system.entries[p])
    for k in range(system.size):
        sizes[get_diagonal_place(system, k)] = 0.0
        v[at.SIDE][k] = 0.0 if system.is_row[k] else 1 / math.sqrt(v[at.METRIC][k])
    multiply(system, sizes, v[at.SIDE], v[_RADII])
    for k in range(system.size):
        v[_RADII][k] *= math.sqrt(v[at.METRIC][k])


@inner
def find_change(system: System, change: Vector) -> None:
    """Find what to add to each variable's diagonal entry, and the curvature to add across each row.

    One shift for all variables would hold back those that have no part in the negative curvature. So each
    gets a share of its own Gershgorin radius, the whole of which would be enough.
    """
    v, needs, is_dominant = system.vectors, system.vectors[_NEEDS], True
    _measure_radii(system)
    for k in range(system.size):
        centre = system.entries[get_diagonal_place(system, k)]
        needs[k], change[k] = v[_RADII][k] + max(-centre, 0.0), 0.0
        is_dominant &= v[_RADII][k] <= centre + REGULARISATION
    if is_dominant or _is_convex_with(system, needs, 0.0, 0.0):
        return
    weight, share = SPARSE_AUGMENTATIONS[-1] * largest(v[EXPECTED], system.size), 0.0
    if not (weight and _is_convex_with(system, needs, weight, 0.0)):
        share = _find_shift(system, needs, weight, 1.0)
    for lighter in SPARSE_AUGMENTATIONS:
        if lighter < weight and _is_convex_with(system, needs, lighter, share):
            weight = lighter
    for k in range(system.size):
        change[k] = weight * v[EXPECTED][k] + share * needs[k]


@inner
def find_flattest(system: System, direction: Vector) -> None:
    """Find the flattest direction by inverse iteration from this one, with B shifted to be barely convex."""
    v, metric, enough = system.vectors, system.vectors[at.METRIC], 0.0
    has_factor = _is_convex_with(system, metric, 0.0, 0.0)
    if not has_factor:
        _measure_radii(system)
        for k in range(system.size):
            if not system.is_row[k]:
                enough = max(
                    enough, (v[_RADII][k] - system.entries[get_diagonal_place(system, k)]) / metric[k]
                )
        has_factor = _is_convex_with(system, metric, 0.0, _find_shift(system, metric, 0.0, enough))
    for _ in range(INVERSE_ITERATIONS if has_factor else 0):
        for k in range(system.size):
            direction[k] *= metric[k] * (1 - v[FIXED][k])
        substitute(system, direction)
        most = largest(direction, system.size)
        for k in range(system.size if most else 0):
            direction[k] /= most
