"""Runs straight-line routines on many members at once, with no compiler beyond numba's.

Both the user's traced functions and the algorithm's fused rules become a `routine` of `instructions`, which
the one compiled `kernel` interprets.
"""

from .routine import Routine

__all__ = ["Routine"]
