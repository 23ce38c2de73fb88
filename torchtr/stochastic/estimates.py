"""Running averages over the batches. Those of the parameters' size are updated in place, to save memory."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply
from .sample import Sample

# The newest batch's share in each running average.
MOMENTUM_RATE, SQUARES_RATE, JACOBIAN_RATE, INNOVATIONS_RATE = 0.15, 0.04, 0.1, 0.05
# The parameters hold the average of about the last 1/RECENT of the iterates (Shamir and Zhang, 2013).
RECENT = 8
GAIN, MAX_GAIN = 2.0, 0.5  # The gain is the first over √steps. With a delay, more than the second rings.
DRIFT_GAIN = 0.25  # of the squared gain, which damps the filter critically
DRIFT_DECAY = 2  # The drift fades as this power of the steps, since the early ones say little of the later.


def share(least: float, steps: int) -> float:
    """Give the share of the newest term in a running average, which starts as a plain mean."""
    return max(least, 1 / steps)


def recent_share(steps: int) -> float:
    return RECENT / (steps + RECENT - 1)


class GradientMeans(NamedTuple):
    momentum: Tensor  # (members, n): the Lagrangian's gradient
    squares: Tensor  # (members, n): of that gradient, as in Adam (Kingma and Ba, 2015)
    jacobian: Tensor  # (members, m, n)
    slope: Tensor  # (members,): the length of the loss's gradient

    @classmethod
    def start(cls, x: Tensor, m: int) -> GradientMeans:
        zeros = torch.zeros_like
        return cls(zeros(x), zeros(x), x.new_zeros(len(x), m, x.shape[1]), x.new_zeros(len(x)))

    def update(self, sample: Sample, turn: range, steps: int) -> None:
        """Take a batch's gradients into the averages.

        The multipliers in the Lagrangian are older than the batch, so its noise adds no bias.
        """
        weight = share(SQUARES_RATE, steps)
        self.momentum.lerp_(sample.lagrangian, share(MOMENTUM_RATE, steps))
        self.squares.mul_(1 - weight).addcmul_(sample.lagrangian, sample.lagrangian, value=weight)
        visits = math.ceil(steps / _count_turns(sample, turn))
        if turn.start == 0:
            self.slope.lerp_(
                torch.linalg.vector_norm(sample.gradients[:, 0], dim=1), share(SQUARES_RATE, visits)
            )
        rows, gradients = _select_rows(sample, turn)
        self.jacobian[:, rows].lerp_(
            gradients, share(JACOBIAN_RATE * _count_turns(sample, turn) ** 0.5, visits)
        )


class Filter(NamedTuple):
    """The rows' values at the iterate, by an alpha-beta filter. Each field is (members, m).

    A plain average would lag. This one moves with the change that the Jacobian predicts for each step, and
    learns as a drift what that prediction keeps missing, such as curvature.
    """

    values: Tensor  # NaN until a batch has shown the row
    drift: Tensor  # as a share of the most that a step can change the row
    bias: Tensor  # the mean innovation
    noise: Tensor  # the mean squared innovation

    @classmethod
    def start(cls, zeros: Tensor) -> Filter:
        return cls(zeros + math.nan, zeros, zeros, zeros)

    def update(self, seen: Tensor, reach: Tensor, steps: int) -> tuple[Filter, Tensor]:
        """Take in the values `seen` on a batch. Also returns the share of a violation that a step removes."""
        values = self.values.where(self.values == self.values, seen)
        innovation = (seen - values).nan_to_num_(0.0)
        bias = self.bias.lerp(innovation, INNOVATIONS_RATE)
        noise = self.noise.lerp(innovation.square(), INNOVATIONS_RATE)
        # Innovations that keep one sign are no noise, and raise the gain (Trigg and Leach, 1967).
        gain = (bias.square() / noise).nan_to_num_(0.0).clamp_(min(GAIN / steps**0.5, MAX_GAIN), 1.0)
        control = gain.clamp_max(MAX_GAIN)
        drift = self.drift + (DRIFT_GAIN * control.square() * innovation / reach).nan_to_num_(0.0)
        drift = drift.mul_(steps / (steps + DRIFT_DECAY)).clamp_(-1.0, 1.0)
        return Filter(values.addcmul(gain, innovation), drift, bias, noise), control

    def advance(self, change: Tensor) -> Filter:
        return self._replace(values=self.values + change)


class Means(NamedTuple):
    """The values at the average of the iterates, where the closure is never called.

    By the trapezoidal rule they are the mean values at the iterates, less half of the mean slope from the
    average to the iterate. The slope at the average itself has the mean zero.
    """

    values: Tensor  # (members, 1 + m): at the iterates
    gaps: Tensor  # (members, 1 + m): Jensen's gap, by which those exceed the values at the average

    @classmethod
    def start(cls, zeros: Tensor) -> Means:
        zeros = torch.nn.functional.pad(zeros, (1, 0))
        return cls(zeros + math.nan, zeros)

    def update(self, sample: Sample, turn: range, offset: Tensor, steps: int) -> Means:
        """Take a batch's values into the means.

        `offset` is the iterate less the average of the last `steps`.
        """
        weight, gaps = recent_share(steps), self.gaps.clone()
        values = self.values.lerp(sample.values, weight)
        values = values.where(values == values, self.values.fmax(sample.values))
        slopes = apply(sample.gradients, offset).double()
        gaps[:, turn.start : turn.stop].lerp_(slopes / 2, min(1.0, weight * _count_turns(sample, turn)))
        return Means(values, gaps)

    def shift_limits(self, limits: Tensor) -> tuple[Tensor, Tensor]:
        """Give limits for the iterates that keep their average within `limits` too."""
        gaps, (lower, upper) = self.gaps[:, 1:], limits.unbind(1)
        low, high = lower + gaps, upper + gaps
        return low.maximum(lower.minimum(high)), high.minimum(upper.maximum(low))


def _count_turns(sample: Sample, turn: range) -> int:
    return round(sample.values.shape[1] / len(turn))


def _select_rows(sample: Sample, turn: range) -> tuple[slice, Tensor]:
    """Give the rows whose turn it is, and their gradients."""
    return slice(max(turn.start, 1) - 1, turn.stop - 1), sample.gradients[:, turn.start == 0 :]
