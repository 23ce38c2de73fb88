"""What the inertia of the KKT matrix tells of B along the rows. It stands in for the dense eigenvalues."""

from functools import partial

import numpy as np

from .kkt import REGULARISATION, Restriction, System

# In the equilibrated matrix: the curvatures to try across the limits that are expected to be active.
SPARSE_AUGMENTATIONS = (3.0, 1e2, 1e4)
# The least shift is found to within this ratio, and exceeded by this margin.
SPARSE_SHIFT_RATIO, SPARSE_SHIFT_MARGIN = 2.0, 1.2
INVERSE_ITERATIONS = 6


def find_change(
    system: System, fixed: np.ndarray, active: np.ndarray, metric: np.ndarray
) -> tuple[float, np.ndarray]:
    """Find the curvature to add across the `active` variables and rows, and what to add to the diagonal.

    One shift for all variables would hold back those that have no part in the negative curvature. So each
    gets a share of its own Gershgorin radius, the whole of which would be enough.
    """
    radii, diagonal = _measure_radii(system, metric)
    needs = radii + np.maximum(-diagonal, 0.0)
    restrict = partial(_restrict, system, fixed, active, needs)
    if (radii <= diagonal + REGULARISATION).all() or restrict(0.0, 0.0).is_convex():
        return 0.0, 0 * needs
    *lighter, heaviest = SPARSE_AUGMENTATIONS if active.any() else (0.0,)
    share = 0.0
    if not restrict(heaviest, 0.0).is_convex():
        share = _find_shift(partial(restrict, heaviest), REGULARISATION / needs.max(), 1.0)
    weight = next((weight for weight in lighter if restrict(weight, share).is_convex()), heaviest)
    return weight, share * needs


def find_flattest(system: System, fixed: np.ndarray, metric: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Find the flattest direction by inverse iteration, with B shifted to be barely convex."""
    restrict = partial(_restrict, system, fixed, np.zeros_like(fixed), metric, 0.0)
    restriction, direction = restrict(0.0), start
    if not restriction.is_convex():
        enough = (np.subtract(*_measure_radii(system, metric)) / metric).max()
        restriction = restrict(_find_shift(restrict, REGULARISATION / metric.max(), enough))
    weights = np.r_[metric, np.zeros(len(fixed) - len(metric))] * ~fixed
    for _ in range(INVERSE_ITERATIONS):
        direction = restriction.solver.solve(weights * direction)
        direction /= np.abs(direction).max() or 1.0
    return direction


def _restrict(
    system: System, fixed: np.ndarray, active: np.ndarray, metric: np.ndarray, weight: float, shift: float
) -> Restriction:
    """Restrict the system to the held limits. A row with −1/ρ on the diagonal acts as ρ·aaᵀ added to B."""
    is_row, across = system.structure.is_row, active & (weight > 0)
    diagonal = np.where(is_row, -1 / (weight or 1.0), weight) * across
    diagonal[: len(metric)] += shift * metric
    return system.restrict(np.where(is_row, fixed | across, ~fixed), diagonal)


def _measure_radii(system: System, metric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure the radii and centres of B's Gershgorin discs, with variables weighed by the `metric`."""
    structure, n, sizes = system.structure, system.structure.n, np.abs(system.entries)
    sizes[structure.diagonal] = 0.0
    weights = np.r_[metric**-0.5, np.zeros(structure.size - n)]
    return structure.multiply(sizes)(weights)[:n] / weights[:n], system.entries[structure.diagonal[:n]]


def _find_shift(restrict: partial[Restriction], low: float, high: float) -> float:
    while high > SPARSE_SHIFT_RATIO * low:
        middle = np.sqrt(low * high)
        low, high = (low, middle) if restrict(middle).is_convex() else (middle, high)
    return SPARSE_SHIFT_MARGIN * max(low, high)
