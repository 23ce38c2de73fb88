"""One member's sparse program, in equilibrated variables."""

from typing import NamedTuple

import numpy as np

from .kkt import System

MAX_PRICED_ERROR = 1e-3


class SparsePoint(NamedTuple):
    """A point of a SparseProgram. Each array has the variables, and then the rows."""

    values: np.ndarray  # d and Ad
    multipliers: np.ndarray  # z and y
    sides: np.ndarray  # ±1 at the upper or the lower limit or beyond it, and else zero


class SparseProgram(NamedTuple):
    """Minimise gᵀd + ½dᵀBd + ½Σρ·(Ad)² within the limits. Each array has the variables, and then the rows.

    A soft row may be violated by v, at a cost of ½v²/softness.
    """

    system: System
    gradient: np.ndarray  # zero for the rows
    augmentation: np.ndarray  # ρ, zero for the variables
    lower: np.ndarray
    upper: np.ndarray
    softness: np.ndarray  # zero for the variables, and for hard rows
    rounding: np.ndarray  # by which a limit may be missed

    def choose_sides(self, multipliers: np.ndarray) -> np.ndarray:
        """Choose the sides that the multipliers suggest.

        An equality is always held, a missing limit never.
        """
        is_limited = np.isfinite(np.where(multipliers > 0, self.upper, self.lower))
        return np.where(self.lower == self.upper, 1.0, np.nan_to_num(np.sign(multipliers)) * is_limited)

    def holds_at_its_prices(self, point: SparsePoint) -> bool:
        """Tell whether the rows' errors, times their multipliers, are slight beside the objective's terms.

        Under ill-conditioned rows a tiny residual buys a long step that the rows really forbid.
        """
        (values, multipliers, sides), structure = point, self.system.structure
        limits = np.where(sides > 0, self.upper, self.lower)
        errors = np.where(sides != 0, np.abs(values - self.softness * multipliers - limits), 0.0)
        terms = np.abs(self.gradient * values) + np.abs(self.system.entries[structure.diagonal]) * values**2
        return bool(
            np.abs(multipliers) @ (errors - self.rounding).clip(0.0) <= MAX_PRICED_ERROR * terms.sum()
        )
