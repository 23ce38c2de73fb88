"""Running averages over the batches. Those of the parameters' size are updated in place, to save memory."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import each
from .register import Places
from .sample import Reading

# The newest batch's share in each running average.
MOMENTUM_RATE, SQUARES_RATE, INNOVATIONS_RATE = 0.15, 0.04, 0.05
# The parameters hold the average of about the last 1/RECENT of the iterates (Shamir and Zhang, 2013).
RECENT = 8
GAIN, MAX_GAIN = 2.0, 0.5  # The gain is the first over √steps. With a delay, more than the second rings.
DRIFT_GAIN = 0.25  # of the squared gain, which damps the filter critically
DRIFT_DECAY = 2  # The drift fades as this power of the steps, since the early ones say little of the later.
# As a share of what a step can do. A proxy's gradient promises changes that never come, and a step that had
# to make up for all of those would ask for ever more.
MAX_DRIFT = 0.2
# A constraint is forgotten once it has been absent for so many of its usual intervals. Those are taken to be
# as if it had first been absent for a few steps, since a rare one may happen to come early.
MAX_ABSENCE, PRIOR_ABSENCE = 20, 10


def share(least: float, steps: int) -> float:
    """Give the share of the newest term in a running average, which starts as a plain mean."""
    return max(least, 1 / steps)


def recent_share(steps: int) -> float:
    return RECENT / (steps + RECENT - 1)


class Moments(NamedTuple):
    """Of the Lagrangian's gradient, as in Adam (Kingma and Ba, 2015). Each is (members, n)."""

    momentum: Tensor
    squares: Tensor


class Attendance(NamedTuple):
    """How often the batches have had each row. Each field is (members, m)."""

    age: Tensor  # the steps since it first came
    steps: Tensor  # those of them that had it
    total: Tensor  # of the shares of their batches that had it
    absence: Tensor  # the steps since the last that had it

    def update(self, presence: Tensor) -> Attendance:
        is_present = presence > 0
        absence = (self.absence + 1).masked_fill(is_present, 0.0)
        return Attendance(self.age + 1, self.steps + is_present.double(), self.total + presence, absence)

    @property
    def frequency(self) -> Tensor:
        """The share of all batches that have the row."""
        return (self.total / self.age).where(self.total > 0, 1.0)

    @property
    def has_expired(self) -> Tensor:
        interval = (self.age - self.absence + PRIOR_ABSENCE) / self.steps.clamp_min(1.0)
        return self.absence > MAX_ABSENCE * interval


class Filter(NamedTuple):
    """The rows' values at the iterate, by an alpha-beta filter. Each field is (members, m).

    A plain average would lag. This one moves with the change that is predicted for each step, and learns as
    a drift what that prediction keeps missing, such as curvature.
    """

    values: Tensor  # NaN until a batch has shown the row
    drift: Tensor  # as a share of the most that a step can change the row
    bias: Tensor  # the mean innovation
    noise: Tensor  # the mean squared innovation

    def update(self, seen: Tensor, reach: Tensor, attendance: Attendance) -> Filter:
        """Take in the values `seen` in a step."""
        values = self.values.where(self.values == self.values, seen)
        innovation, rate = (seen - values).nan_to_num(0.0), INNOVATIONS_RATE * (seen == seen).double()
        moments = self._replace(
            bias=self.bias + rate * (innovation - self.bias),
            noise=self.noise + rate * (innovation.square() - self.noise),
        )
        gain, age = moments.choose_gain(attendance), attendance.age
        drift = self.drift + (DRIFT_GAIN * gain.clamp_max(MAX_GAIN).square() * innovation / reach).nan_to_num(
            0.0
        )
        drift = (drift * age / (age + DRIFT_DECAY)).clamp(-MAX_DRIFT, MAX_DRIFT)
        return moments._replace(values=values.addcmul(gain, innovation), drift=drift)

    def choose_gain(self, attendance: Attendance) -> Tensor:
        """Innovations that keep one sign are no noise, and raise the gain (Trigg and Leach, 1967)."""
        least = (GAIN / attendance.steps.sqrt()).clamp_max(MAX_GAIN)
        return (self.bias.square() / self.noise).nan_to_num(0.0).maximum(least).clamp_max(1.0)

    def advance(self, change: Tensor) -> Filter:
        return self._replace(values=self.values + change)


class Means(NamedTuple):
    """The values at the average of the iterates, where the functions are never called.

    By the trapezoidal rule they are the mean values at the iterates, less half of the mean slope from the
    average to the iterate. The slope at the average itself has the mean zero.
    """

    values: Tensor  # (members, 1 + m): at the iterates
    gaps: Tensor  # (members, 1 + m): Jensen's gap, by which those exceed the values at the average

    def update(self, reading: Reading, attendance: Attendance, weight: Tensor) -> Means:
        """Take in a step's values. A row that is in few steps has a greater `weight` in each."""
        seen = torch.cat([reading.loss.unsqueeze(1), reading.rows], 1)
        weights = torch.cat([weight, (weight * attendance.age / attendance.steps).clamp_max(1.0)], 1)
        values = self.values + weights * (seen - self.values)
        return self._replace(values=values.where(values == values, self.values.fmax(seen)))

    def shift_limits(self, limits: Tensor) -> tuple[Tensor, Tensor]:
        """Give limits for the iterates that keep their average within `limits` too."""
        gaps, lower, upper = self.gaps[:, 1:], limits[:, 0], limits[:, 1]
        low, high = lower + gaps, upper + gaps
        return low.maximum(lower.minimum(high)), high.minimum(upper.maximum(low))


class Slopes(NamedTuple):
    """What passes of single rows have shown of their gradients. Each field is (members, m)."""

    visits: Tensor  # the number of such passes
    visited: Tensor  # the row's age at the last
    lengths: Tensor  # of the gradient
    responses: Tensor  # the diagonal of JB⁻¹Jᵀ, over the size of B⁻¹
    reaches: Tensor  # the most that a step can change the row, over the step's size


class Standstill(NamedTuple):
    """Since when each row has been violated without progress. Each field is (members, m)."""

    since: Tensor  # its age then
    violation: Tensor  # and its violation; zero if it holds


class RowRecord(NamedTuple):
    """All that is known of each row. The last dimension of every tensor runs along the rows."""

    multipliers: Tensor  # (members, m): in the batches that have the row, unless the Jacobian is kept
    corrections: Tensor  # (members, m): what the next step adds to them, unless the Jacobian is kept
    reach: Tensor  # (members, m): the most that the last step could have changed each row
    least_violation: Tensor  # (members, m): by the filter, so far
    limits: Tensor  # and the next as in the latest Reading that had the row
    folded: Tensor
    attendance: Attendance
    filter: Filter
    means: Means
    slopes: Slopes
    standstill: Standstill

    @classmethod
    def start(cls, x: Tensor, m: int) -> RowRecord:
        zeros, wide = (x.new_zeros(len(x), width, dtype=torch.float64) for width in (m, 1 + m))
        return cls(
            zeros,
            zeros,
            zeros + math.inf,
            zeros + math.inf,
            torch.stack([zeros - math.inf, zeros + math.inf], 1),
            zeros,
            Attendance(zeros, zeros, zeros, zeros),
            Filter(zeros + math.nan, zeros, zeros, zeros),
            Means(wide + math.nan, wide),
            Slopes(zeros, zeros, zeros, zeros, zeros),
            Standstill(zeros, zeros),
        )

    def rearrange(self, places: Places, m: int) -> RowRecord:
        """Carry what is known over to a register of m rows, in which these rows have new `places`."""

        def carry(fresh: Tensor, old: Tensor) -> Tensor:
            first = fresh.shape[-1] - m  # The loss may come before the rows.
            rows = fresh[..., first:].index_copy(-1, places.in_register, old[..., first + places.in_batch])
            return torch.cat([old[..., :first], rows], -1)

        return each(carry, RowRecord.start(self.multipliers, m), self)

    def measure_excess(self, values: Tensor) -> Tensor:
        """Measure how far these `values` lie above the upper limits, or below the lower ones if negative."""
        return values - values.clamp(self.limits[:, 0], self.limits[:, 1])

    def measure_variance(self) -> Tensor:
        """Measure each row's mean squared innovation, allowing for an average that began at zero."""
        return self.filter.noise * (1 + 1 / (INNOVATIONS_RATE * self.attendance.steps))

    def measure_error(self) -> Tensor:
        """Measure the standard error of each row's mean."""
        return (self.measure_variance() * RECENT / 2 / self.attendance.steps).sqrt()

    def ask_for_changes(self, reach: Tensor, share: float) -> tuple[Tensor, Tensor]:
        """Give the least and the most by which a step is to change each row.

        It removes as much of a violation as the filter's gain, but at most this `share` of its `reach`.
        """
        lower, upper = self.means.shift_limits(self.limits)
        control, values = self.filter.choose_gain(self.attendance).clamp_max(MAX_GAIN), self.filter.values
        # A row that has stayed away asks for nothing. It may be its own pull that keeps it undefined.
        is_known = (values == values) & ~self.attendance.has_expired
        low = (control * (lower - values)).where(is_known, -math.inf).minimum(share * reach)
        return low, (control * (upper - values)).where(is_known, math.inf).maximum(-share * reach)


def observe_rows(rows: RowRecord, reading: Reading, weight: Tensor) -> RowRecord:
    """Take in a step's values. `weight`, (members, 1), is that of the iterate in the average."""
    is_present, attendance = reading.presence > 0, rows.attendance.update(reading.presence)
    rows = rows._replace(
        limits=reading.limits.where(is_present.unsqueeze(1), rows.limits),
        folded=reading.folded.where(is_present, rows.folded),
        attendance=attendance,
        filter=rows.filter.update(reading.rows, rows.reach, attendance),
        means=rows.means.update(reading, attendance, weight),
    )
    violation = rows.measure_excess(rows.filter.values).abs()
    return rows._replace(least_violation=rows.least_violation.fmin(violation))
