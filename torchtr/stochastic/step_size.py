"""The step size of each variable: the distance lately travelled, over √steps.

That is after DoG (Ivgi, Hinder and Carmon, 2023). But noise travels too, and a step size that followed it
would feed on itself. So the distance counts only while the gradient still points along the way that the
run has come, as in D-Adaptation (Defazio and Mishchenko, 2023). Otherwise it shrinks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import dot
from ..compiler import fused
from ..compiler.loops import ByParameter
from .estimates import RowRecord, share
from .layout import Layout
from .sample import Reading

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
MAX_LOST_ROWS = 0.1  # of the rows that pull: so many may be off by chance
MAX_SETBACK = 1.25  # of the least violation so far, for a row to count as on its way
MIN_REACH_TO_NOISE, MIN_REACH_TO_VIOLATION = 0.1, 0.03
# The check of the rows that have never held. It needs a miss, and a reach, of so many standard deviations.
MIN_CLEAR_MISS, MIN_CLEAR_REACH = 2.5, 2.5
MIN_INNOVATIONS = 8  # of a row, for that deviation to be known
# A step that fails it has overshot, and the momentum carries it on. So it counts as many refusals.
OVERSHOOT_SHRINKAGE, OVERSHOOT_REFUSALS = 0.5, 20
MAX_FLOAT32 = torch.finfo(torch.float32).max


class StepSize(NamedTuple):
    """All but the anchor are in float64."""

    anchor: Tensor  # (members, n): the mean of all the averages so far. The way leads from here.
    distances: Tensor  # (members, parameters), as root mean squares
    slopes: Tensor  # (members, 2): the slope along the way, and the loss that noise adds
    refusals: Tensor  # (members, 1): how often the rows have forbidden it to grow

    @classmethod
    def start(cls, x: Tensor, layout: Layout) -> StepSize:
        (squares,) = layout.run(_square_each, x)
        sizes, zeros = (squares / layout.sizes).sqrt(), squares.new_zeros(len(x), 2)
        sizes = sizes.where(sizes > 0, _pool(sizes, layout.sizes).clamp_min(MIN_PARAMETER_SIZE))
        return cls(x.clone(), FIRST_DISTANCE * sizes, zeros, zeros[:, :1])

    @classmethod
    def unused(cls, x: Tensor) -> StepSize:
        """Give the record of a run in which every parameter has an `lr`."""
        return cls(x.new_empty(len(x), 0), *[x.new_empty(len(x), 0, dtype=torch.float64)] * 3)

    @property
    def is_used(self) -> bool:
        return bool(self.anchor.shape[1])

    def update(
        self, slope: Tensor, squares: Tensor, is_trusted: Tensor, layout: Layout, steps: int
    ) -> tuple[StepSize, tuple[Tensor, Tensor]]:
        """Take in the sums of `follow_way`, and give the factors for `find_size`."""
        count = slope.new_full((len(slope), 1), steps)
        fields, factors = _update_distances(self[1:], slope, squares, is_trusted, layout.sizes, count)
        return StepSize(self.anchor, *fields), factors

    def note_noise(self, added: Tensor, steps: int) -> None:
        self.slopes[:, 1].lerp_(added, share(SLOPES, steps))


def follow_way(gradient: Tensor, average: Tensor, anchor: Tensor, weight: float) -> list[Any]:
    """Move the anchor, entry by entry. The terms are the slope along the way, and its squares."""
    anchor.copy_(anchor.lerp(average, weight))
    return [gradient * (anchor - average), ByParameter((average - anchor).square())]


def find_size(average: Tensor, anchor: Tensor, own: Tensor, common: Tensor) -> Tensor:
    """Find a variable's step size, from its own way and from that of its parameter."""
    return (common + ((average - anchor).square() * own).clamp_max(common * MAX_OWN_WAY**2)).sqrt()


def _square_each(x: Tensor) -> list[ByParameter]:
    return [ByParameter(x.square())]


def _pool(norms: Tensor, counts: Tensor) -> Tensor:
    """Measure the root mean square of the whole vector from those of the parameters, as (members, 1)."""
    return ((norms.square() * counts).sum(1, True) / counts.sum(1, True)).sqrt()


@fused
def _update_distances(
    fields: tuple[Tensor, ...],
    slope: Tensor,
    squares: Tensor,
    is_trusted: Tensor,
    counts: Tensor,
    steps: Tensor,
) -> tuple[tuple[Tensor, ...], tuple[Tensor, Tensor]]:
    (distances, slopes, refusals), travelled = fields, (squares / counts).sqrt()
    slope = slopes[:, :1] + steps.reciprocal().clamp_min(SLOPES) * (slope.unsqueeze(1) - slopes[:, :1])
    descends = slope >= MIN_SLOPE * slopes[:, 1:]
    refusals = refusals + (descends & ~is_trusted).double()
    growth = DISTANCE_GROWTH / (steps * (1 + CAUTION * refusals)).sqrt()
    grown = travelled.clamp(distances, distances * (1 + growth))
    distances = grown.where(descends & is_trusted, distances * (1 - DECAY_POWER / (steps + DECAY_DELAY)))
    # One parameter's distance is noisy, and may lag behind the others', so it is pooled with them.
    sizes = FACTOR**2 / steps * distances * _pool(distances, counts)
    own = (OWN_WAY * sizes / travelled.square()).nan_to_num(0.0, 0.0).clamp_max(MAX_FLOAT32)
    return (distances, torch.cat([slope, slopes[:, 1:]], 1), refusals), (own, (1 - OWN_WAY) * sizes)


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
    pulls = rows.multipliers * rows.attendance.frequency
    multipliers, shortfalls = pulls.where(counts, 0.0), (pulls.abs() * violation).nan_to_num(0.0)
    # While the others make up most of the violation, their need comes first.
    is_secondary = shortfalls.where(counts, 0.0).sum(1) < shortfalls.where(~counts, 0.0).sum(1)
    weights, allowed = multipliers.abs(), MAX_MISS * reach
    lost = (counts & (violation > spread + allowed)).double().sum(1)
    # The means show a smaller miss if it lasts. The multipliers weight them, as in the Lagrangian.
    limits = rows.limits[:, 1].where(multipliers > 0, rows.limits[:, 0])
    excess = dot(multipliers, (rows.means.values[:, 1:] - limits).nan_to_num(0.0, 0.0, 0.0))
    lasts = excess > dot(weights, rows.measure_error().nan_to_num(0.0)).maximum(dot(weights, allowed))
    are_kept = ~lasts & (lost <= MAX_LOST_ROWS * (weights > 0).double().sum(1))
    return (are_kept | is_secondary).unsqueeze(1)


def check_approach(fields: tuple[Tensor, ...], rows: RowRecord, reading: Reading) -> tuple[Tensor, ...]:
    """Shrink the distances if the last step did clearly less than predicted for rows that have never held.

    This is the ratio test (2.17) for the rows that `check_rows` excuses, and only long steps show through the
    noise. Without it the step size would grow for as long as the loss falls, and leave the rows behind.
    """
    distances, slopes, refusals = fields
    pulls = ((rows.multipliers + rows.corrections) * reading.presence).where(
        (rows.least_violation > 0) & (rows.attendance.steps > MIN_INNOVATIONS), 0.0
    )
    miss = dot(pulls, (reading.rows - rows.filter.values).nan_to_num(0.0))
    spread = dot(pulls.abs(), rows.measure_variance().sqrt().nan_to_num(0.0))
    reach = dot(pulls.abs(), rows.reach.nan_to_num(0.0, 0.0))
    is_clear = (miss > MIN_CLEAR_MISS * spread) & (reach > MIN_CLEAR_REACH * spread)
    fails = (is_clear & (miss > MAX_MISS * reach)).unsqueeze(1)
    return (
        (distances * OVERSHOOT_SHRINKAGE).where(fails, distances),
        slopes,
        refusals + OVERSHOOT_REFUSALS * fails.double(),
    )
