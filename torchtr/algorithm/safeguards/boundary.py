"""Keeps variables off the bounds on which the functions are singular, as an entropy is at zero.

Newton's model overshoots such a bound from any point well above the solution. Shrinking the trust region
would then hold back all the variables, so only the one at fault gets the fraction-to-the-boundary rule of
interior-point methods (Nocedal and Wright, (19.9)).
"""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from ...problem.variables import Bounds

TO_BOUNDARY = 0.99  # Each step gains two digits. From that far below its solution, Newton is back in three.


class Boundary(NamedTuple):
    singular: Tensor  # (members, n): the variables that were on a bound at a point that was not finite

    def note(self, failed: Tensor, x: Tensor, bounds: Bounds) -> Boundary:
        """The `failed` members were not finite at `x`."""
        return Boundary(self.singular | (failed.unsqueeze(1) & ((x == bounds[0]) | (x == bounds[1]))))

    def restrict(self, room: Tensor) -> Tensor:
        """The part of the distance to a bound that a step may cover."""
        return (TO_BOUNDARY * room).where(self.singular, room)
