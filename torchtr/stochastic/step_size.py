"""The step size of each variable: the distance lately travelled, over √steps.

That is after DoG (Ivgi, Hinder and Carmon, 2023). But noise travels too, and a step size that followed it
would feed on itself. So the distance counts only while the gradient still points along the way that the
run has come, as in D-Adaptation (Defazio and Mishchenko, 2023). Otherwise it shrinks.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import dot
from ..fusion import fused
from .estimates import RowRecord, share
from .layout import Layout, inner

FACTOR = 4.0  # of the distance over √steps
# The first distance, as a share of the parameters' size. It is too short to harm a trained model,
FIRST_DISTANCE, MIN_PARAMETER_SIZE = 2.5e-4, 1e-2
DISTANCE_GROWTH = 2.0  # and may grow by this over √steps in each step,
DECAY_POWER, DECAY_DELAY = 1.0, 10  # or fall as this power of the steps.
# Growth needs a slope along the way of this share of the loss that one step's noise adds.
MIN_SLOPE = 0.25
SLOPES = 0.05  # the newest batch's share in the averages of those two
OWN_WAY = 0.5  # A variable's squared step size follows its own way by this share, and else its parameter's.
MAX_OWN_WAY = 4
MAX_MISS = 0.05
CLEAR = 0.12
APPROACH = 1.25
LASTING = 1.0
LOST = 1e9
LR = 0.05
LS = 0.1
NOISE = 0.5
MIN_PULL = 0.02
RETREAT = 0.8


class StepSize(NamedTuple):
    anchor: Tensor  # (members, n): the mean of all the averages so far. The way leads from here.
    distances: Tensor  # (members, parameters), as root mean squares
    slopes: Tensor  # (members, 2): the slope along the way, and the loss that noise adds

    @classmethod
    def start(cls, x: Tensor, layout: Layout) -> StepSize:
        sizes = layout.norms(x)
        sizes = sizes.where(sizes > 0, layout.pool(sizes).clamp_min(MIN_PARAMETER_SIZE))
        return cls(x.clone(), FIRST_DISTANCE * sizes, x.new_zeros(len(x), 2))

    @classmethod
    def unused(cls, x: Tensor) -> StepSize:
        """Give the record of a run in which every parameter has an `lr`."""
        return cls(*[x.new_empty(len(x), 0)] * len(cls._fields))

    @property
    def is_used(self) -> bool:
        return bool(self.anchor.shape[1])

    def update(self, average: Tensor, gradient: Tensor, trust: Tensor, layout: Layout, steps: int) -> Tensor:
        """Update in place, and return the step sizes, (members, n). `trust` is what `check_rows` gives."""
        self.anchor.lerp_(average, 1 / (steps + 1))
        way, slope = average - self.anchor, self.slopes[:, :1]
        slope.lerp_(-inner(gradient, way).unsqueeze(1), share(SLOPES, steps))
        travelled = layout.norms(way)
        grown = travelled.clamp(self.distances, self.distances * (1 + DISTANCE_GROWTH / steps**0.5))
        shrunk = self.distances * (1 - DECAY_POWER / (steps + DECAY_DELAY))
        torch.minimum(
            grown.where(slope >= MIN_SLOPE * self.slopes[:, 1:], shrunk),
            trust * self.distances,
            out=self.distances,
        )
        # One parameter's distance is noisy, and may lag behind the others', so it is pooled with them.
        squares = (FACTOR**2 / steps * self.distances * layout.pool(self.distances)).unsqueeze(2)
        own = (OWN_WAY * squares / travelled.square().unsqueeze(2)).nan_to_num_(0.0, 0.0)
        common = (1 - OWN_WAY) * squares
        for part, factor, term in zip(
            layout.split(way.square_()), own.unbind(1), common.unbind(1), strict=True
        ):
            torch.addcmul(term, part, factor, out=part).clamp_max_(term * (1 + MAX_OWN_WAY**2))
        return way.sqrt_()

    def note_noise(self, added: Tensor, steps: int) -> None:
        self.slopes[:, 1].lerp_(added, share(SLOPES, steps))


@fused
def check_rows(rows: RowRecord, added: Tensor) -> Tensor:
    """Compare how the rows have moved with the prediction, and give the most that the step size may grow by.

    This stands in for the ratio test (2.17). The multipliers weight the rows, as in the Lagrangian.
    `added` is the loss that a step's noise adds, beside which a row that no longer pulls counts for nothing.
    """
    estimate, least, spread = rows.filter, rows.least_violation, rows.filter.noise.sqrt()
    # A row that is still on its way to its limit needs long steps, however well they are predicted.
    is_approaching = (least > spread) & (
        rows.measure_excess(estimate.values).abs() < APPROACH * least + spread
    )
    multipliers = (rows.multipliers * rows.attendance.frequency).masked_fill(is_approaching, 0.0)
    reach, weights = rows.reach.nan_to_num(0.0, 0.0), multipliers.abs()
    misses = estimate.drift * reach + estimate.choose_gain(rows.attendance) * estimate.bias
    miss, possible = dot(multipliers, misses), dot(weights, reach)
    noise = dot(weights, spread)
    is_poor = (miss > MAX_MISS * possible) & (miss > CLEAR * noise) & (possible > MIN_PULL * added)
    # A step that can do less than the rows' noise is not to blame for them.
    fails = is_poor & (possible > NOISE * noise)
    limits = rows.limits[:, 1].where(multipliers > 0, rows.limits[:, 0])
    excess = dot(multipliers, (rows.means.values[:, 1:] - limits).nan_to_num(0.0, 0.0, 0.0))
    lost = rows.measure_excess(estimate.values).abs() > LOST * spread + LR * reach
    lost = (lost & ~is_approaching).double().sum(1) > LS * (weights > 0).double().sum(1)
    is_poor = is_poor | lost
    is_poor = is_poor | (
        (excess > LASTING * dot(weights, rows.measure_error().nan_to_num(0.0)))
        & (excess > MAX_MISS * possible)
    )
    return torch.full_like(miss, math.inf).masked_fill(is_poor, 1.0).masked_fill(fails, RETREAT).unsqueeze(1)
