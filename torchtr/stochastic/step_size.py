"""The step size of each variable: the distance lately travelled, over √steps.

That is after DoG (Ivgi, Hinder and Carmon, 2023). But noise travels too, and a step size that followed it
would feed on itself. So the distance counts only while the gradient still points along the way that the
run has come, as in D-Adaptation (Defazio and Mishchenko, 2023). Otherwise it shrinks.
"""

from __future__ import annotations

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
# The rows answer late, so each of their refusals slows the growth, as this share of more steps would.
CAUTION = 0.1
# Growth needs a slope along the way of this share of the loss that one step's noise adds.
MIN_SLOPE = 0.25
SLOPES = 0.05  # the newest batch's share in the averages of those two
OWN_WAY = 0.5  # A variable's squared step size follows its own way by this share, and else its parameter's.
MAX_OWN_WAY = 4.0  # times that of its parameter, or a variable that runs away would pace itself
# The check of the rows. A row's reach is the most that one step can change it.
MAX_MISS = 0.05  # of the reach: by how much a row may be off, beside its noise
MAX_LOST_SHARE = 0.1  # of the rows that pull: so many may be off by chance
MAX_SETBACK = 1.25  # of the least violation so far, for a row to count as on its way
MIN_REACH_TO_NOISE, MIN_REACH_TO_VIOLATION = 0.1, 0.03


class StepSize(NamedTuple):
    anchor: Tensor  # (members, n): the mean of all the averages so far. The way leads from here.
    distances: Tensor  # (members, parameters), as root mean squares
    slopes: Tensor  # (members, 2): the slope along the way, and the loss that noise adds
    refusals: Tensor  # (members, 1): how often the rows have forbidden it to grow

    @classmethod
    def start(cls, x: Tensor, layout: Layout) -> StepSize:
        sizes = layout.norms(x)
        sizes = sizes.where(sizes > 0, layout.pool(sizes).clamp_min(MIN_PARAMETER_SIZE))
        return cls(x.clone(), FIRST_DISTANCE * sizes, x.new_zeros(len(x), 2), x.new_zeros(len(x), 1))

    @classmethod
    def unused(cls, x: Tensor) -> StepSize:
        """Give the record of a run in which every parameter has an `lr`."""
        return cls(*[x.new_empty(len(x), 0)] * len(cls._fields))

    @property
    def is_used(self) -> bool:
        return bool(self.anchor.shape[1])

    def update(
        self, average: Tensor, gradient: Tensor, is_trusted: Tensor, layout: Layout, steps: int
    ) -> Tensor:
        """Update in place, and return the step sizes, (members, n). Only a trusted member's may grow."""
        self.anchor.lerp_(average, 1 / (steps + 1))
        way, slope = average - self.anchor, self.slopes[:, :1]
        slope.lerp_(-inner(gradient, way).unsqueeze(1), share(SLOPES, steps))
        travelled = layout.norms(way)
        descends = slope >= MIN_SLOPE * self.slopes[:, 1:]
        self.refusals.add_(descends & ~is_trusted)
        growth = DISTANCE_GROWTH * (steps * (1 + CAUTION * self.refusals)).rsqrt()
        grown = travelled.clamp(self.distances, self.distances * (1 + growth))
        shrunk = self.distances * (1 - DECAY_POWER / (steps + DECAY_DELAY))
        torch.where(is_trusted & descends, grown, shrunk, out=self.distances)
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
def check_rows(rows: RowRecord) -> Tensor:
    """Tell whether each member's steps have kept the rows that they were meant to keep, as (members, 1).

    This stands in for the ratio test (2.17), since the next batch shows the rows at no cost. The linear model
    keeps a row that has reached its limit. So if it is off again, the steps were too long for that model.
    """
    spread, least, reach = rows.filter.noise.sqrt(), rows.least_violation, rows.reach.nan_to_num(0.0, 0.0)
    violation = rows.measure_excess(rows.filter.values).abs()
    # A row that is still on its way to its limit needs long steps. Nor are steps to blame that can do little.
    is_approaching = (least > spread) & (violation < MAX_SETBACK * least + spread)
    counts = ~is_approaching & (reach > MIN_REACH_TO_NOISE * spread + MIN_REACH_TO_VIOLATION * violation)
    multipliers = (rows.multipliers * rows.attendance.frequency).where(counts, 0.0)
    weights, allowed = multipliers.abs(), MAX_MISS * reach
    lost = (counts & (violation > spread + allowed)).double().sum(1)
    # The means show a smaller miss if it lasts. The multipliers weight them, as in the Lagrangian.
    limits = rows.limits[:, 1].where(multipliers > 0, rows.limits[:, 0])
    excess = dot(multipliers, (rows.means.values[:, 1:] - limits).nan_to_num(0.0, 0.0, 0.0))
    lasts = excess > dot(weights, rows.measure_error().nan_to_num(0.0)).maximum(dot(weights, allowed))
    return (~lasts & (lost <= MAX_LOST_SHARE * (weights > 0).double().sum(1))).unsqueeze(1)
