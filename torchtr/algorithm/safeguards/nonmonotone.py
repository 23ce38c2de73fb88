"""Nonmonotone acceptance (Conn, Gould and Toint, section 10.1): Newton steps need not lower P every time."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose
from ..trial import Merit, Trial

MEMORY = 4  # accepted points: enough to get round a bend, and too few to wander far


class History(NamedTuple):
    points: Tensor  # (members, 2, MEMORY): losses and violations, oldest first; NaN where there is none

    @property
    def latest_loss(self) -> Tensor:
        """The loss before the last step, or NaN."""
        return self.points[:, 0, MEMORY - 1]

    def append(self, mask: Tensor, loss: Tensor, violation: Tensor) -> History:
        newest = torch.stack([loss, violation], 1).unsqueeze(2)
        return History(choose(mask, torch.cat([self.points[:, :, 1:], newest], 2), self.points))

    def reset(self, mask: Tensor) -> History:
        return History(self.points.masked_fill(mask.view(-1, 1, 1), math.nan))

    def hold(self, mask: Tensor, loss: Tensor, violation: Tensor) -> History:
        """Make this the only point that counts for these members."""
        return self.reset(mask).append(mask, loss, violation)

    def measure_credit(self, merit: Merit) -> Tensor:
        """Measure how far the penalty function lies below the worst of its recent values."""
        losses = self.points[:, 0] * merit.loss_weight.unsqueeze(1)
        recent = torch.addcmul(losses, merit.penalty.unsqueeze(1), self.points[:, 1])
        return (recent.nan_to_num_(-math.inf).amax(1) - merit.value).clamp_min_(0.0)


def nonmonotone_ratio(trial: Trial, merit: Merit, credit: Tensor) -> Tensor:
    """Give the better of (2.17), and of the same ratio measured from the worst recent point."""
    return torch.maximum(trial.ratio, (trial.actual + credit) / (merit.predicted + credit))
