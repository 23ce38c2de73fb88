"""The method of multipliers for kinks: rounds of smooth problems, whose centres become subgradients."""

from .rounds import Rounds

__all__ = ["Rounds"]
