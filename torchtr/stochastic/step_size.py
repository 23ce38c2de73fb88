"""The step size of each variable: the distance lately travelled, over √steps.

That is after DoG (Ivgi, Hinder and Carmon, 2023). But noise travels too, and a step size that followed it
would feed on itself. So the distance counts only while the gradient still points along the way that the
run has come, as in D-Adaptation (Defazio and Mishchenko, 2023). Otherwise it shrinks.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .estimates import share
from .layout import Layout

FACTOR = 4.0  # of the distance over √steps
# The first distance, as a share of the parameters' size. It is too short to harm a trained model,
FIRST_DISTANCE, MIN_PARAMETER_SIZE = 2.5e-4, 1e-2
DISTANCE_GROWTH = 2.0  # and may grow by this over √steps in each step,
DECAY_POWER, DECAY_DELAY = 1.0, 10  # or fall as this power of the steps.
# Growth needs a slope along the way of this share of the loss that one step's noise adds.
MIN_SLOPE = 0.25
SLOPES = 0.05  # the newest batch's share in the averages of those two
OWN_WAY = 0.5  # A variable's squared step size follows its own way by this share, and else its parameter's.


class StepSize(NamedTuple):
    anchor: Tensor  # (members, n): the mean of all the averages so far. The way leads from here.
    distances: Tensor  # (members, parameters), as root mean squares
    slopes: Tensor  # (members, 2): the slope along the way, and the loss that noise adds

    @classmethod
    def start(cls, x: Tensor, layout: Layout) -> StepSize:
        sizes = layout.norms(x)
        sizes = sizes.where(sizes > 0, layout.pool(sizes).clamp_min(MIN_PARAMETER_SIZE))
        return cls(x.clone(), FIRST_DISTANCE * sizes, x.new_zeros(len(x), 2))

    def update(self, average: Tensor, gradient: Tensor, layout: Layout, steps: int) -> Tensor:
        """Update in place, and return the step sizes, (members, n)."""
        self.anchor.lerp_(average, 1 / (steps + 1))
        way = average - self.anchor
        self.slopes[:, 0].lerp_(-inner(gradient, way), share(SLOPES, steps))
        travelled = layout.norms(way)
        grown = travelled.clamp(self.distances, self.distances * (1 + DISTANCE_GROWTH / steps**0.5))
        shrunk = self.distances * (1 - DECAY_POWER / (steps + DECAY_DELAY))
        self.distances.copy_(grown.where(self.slopes[:, :1] >= MIN_SLOPE * self.slopes[:, 1:], shrunk))
        # One parameter's distance is noisy, and may lag behind the others', so it is pooled with them.
        squares = (FACTOR**2 / steps * self.distances * layout.pool(self.distances)).unsqueeze(2)
        own = (OWN_WAY * squares / travelled.square().unsqueeze(2)).nan_to_num_(0.0, 0.0)
        common = (1 - OWN_WAY) * squares
        for part, factor, term in zip(
            layout.split(way.square_()), own.unbind(1), common.unbind(1), strict=True
        ):
            torch.addcmul(term, part, factor, out=part)
        return way.sqrt_()

    def note_noise(self, added: Tensor, steps: int) -> None:
        self.slopes[:, 1].lerp_(added, share(SLOPES, steps))


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Give each member's inner product, without a temporary of the vectors' size."""
    if len(left) == 1:
        return torch.dot(left[0], right[0]).unsqueeze(0)
    return torch.einsum("bn,bn->b", left, right)
