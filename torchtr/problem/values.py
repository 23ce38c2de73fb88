"""The loss and the rows at a point, as the algorithm sees them."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor


class Values(NamedTuple):
    """The loss and the rows at a point. A step d meets the linearised rows if low ≤ Jd ≤ high."""

    loss: Tensor  # (members,)
    low: Tensor  # (members, m): lower limit − row
    high: Tensor  # (members, m): upper limit − row
    violations: Tensor  # (members, m): each row's violation, the paper's |c₋|; not finite if the row is not

    @classmethod
    def of(cls, loss: Tensor, low: Tensor, high: Tensor) -> Values:
        return cls(loss, low, high, row_violations(low, high))

    def finite(self) -> Tensor:
        """Tell whether each member's loss and rows all are."""
        return (self.loss + self.violations.sum(1)).isfinite()


def row_violations(low: Tensor, high: Tensor) -> Tensor:
    """Measure how far zero lies outside [low, high]."""
    return torch.maximum(low, -high).clamp_min_(0).abs_()
