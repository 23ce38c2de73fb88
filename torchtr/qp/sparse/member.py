"""One member's sparse program, in equilibrated variables."""

from typing import NamedTuple

import numpy as np

from .kkt import System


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


class SparsePoint(NamedTuple):
    """A point of a SparseProgram. Each array has the variables, and then the rows."""

    values: np.ndarray  # d and Ad
    multipliers: np.ndarray  # z and y
    sides: np.ndarray  # ±1 at the upper or the lower limit or beyond it, and else zero
