"""What the inertia of the KKT matrix tells of B along the rows. It stands in for the dense eigenvalues."""

from functools import partial

import numpy as np

from .kkt import REGULARISATION, Restriction, System

# In the equilibrated matrix: the curvatures to try across the limits that are expected to be active.
AUGMENTATIONS = (3.0, 1e2, 1e4)
# The least shift is found to within this ratio, and exceeded by this margin.
SHIFT_RATIO, SHIFT_MARGIN = 2.0, 1.2
INVERSE_ITERATIONS = 6


def find_change(
    system: System, fixed: np.ndarray, active: np.ndarray, metric: np.ndarray
) -> tuple[float, float]:
    """The curvature to add across the `active` variables and rows, and the multiple of `metric` to add."""
    restrict = partial(_restrict, system, fixed, active, metric)
    if (enough := _bound_shift(system, metric)) <= 0 or restrict(0.0, 0.0).is_convex():
        return 0.0, 0.0
    *lighter, heaviest = AUGMENTATIONS if active.any() else (0.0,)
    shift = 0.0
    if not restrict(heaviest, 0.0).is_convex():
        shift = _find_shift(partial(restrict, heaviest), REGULARISATION / metric.max(), enough)
    return next((weight for weight in lighter if restrict(weight, shift).is_convex()), heaviest), shift


def find_flattest(system: System, fixed: np.ndarray, metric: np.ndarray, start: np.ndarray) -> np.ndarray:
    """By inverse iteration, with B shifted to be barely convex."""
    restrict = partial(_restrict, system, fixed, np.zeros_like(fixed), metric, 0.0)
    restriction, direction = restrict(0.0), start
    if not restriction.is_convex():
        restriction = restrict(
            _find_shift(restrict, REGULARISATION / metric.max(), _bound_shift(system, metric))
        )
    weights = np.r_[metric, np.zeros(len(fixed) - len(metric))] * ~fixed
    for _ in range(INVERSE_ITERATIONS):
        direction = restriction.solver.solve(weights * direction)
        direction /= np.abs(direction).max() or 1.0
    return direction


def _restrict(
    system: System, fixed: np.ndarray, active: np.ndarray, metric: np.ndarray, weight: float, shift: float
) -> Restriction:
    """A row with −1/ρ on the diagonal acts as ρ·aaᵀ added to B."""
    is_row, across = system.structure.is_row, active & (weight > 0)
    diagonal = np.where(is_row, -1 / (weight or 1.0), weight) * across
    diagonal[: len(metric)] += shift * metric
    return system.restrict(np.where(is_row, fixed | across, ~fixed), diagonal)


def _bound_shift(system: System, metric: np.ndarray) -> float:
    """One that makes B diagonally dominant."""
    structure, n = system.structure, system.structure.n
    sizes = structure.multiply(np.abs(system.entries))(1.0 * ~structure.is_row)[:n]
    diagonal = system.entries[structure.diagonal[:n]]
    return float(((sizes - np.abs(diagonal) - diagonal - REGULARISATION) / metric).max())


def _find_shift(restrict: partial[Restriction], low: float, high: float) -> float:
    while high > SHIFT_RATIO * low:
        middle = np.sqrt(low * high)
        low, high = (low, middle) if restrict(middle).is_convex() else (middle, high)
    return SHIFT_MARGIN * max(low, high)
