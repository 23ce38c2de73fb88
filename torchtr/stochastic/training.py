"""All that one step on minibatches hands to the next, and what a rule for the rows must do with it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..batch import apply
from .diagnosis import Health
from .estimates import Moments, RowRecord
from .layout import Layout
from .rates import Stretch
from .register import Places
from .sample import Pass, Sample
from .step_size import StepSize

# A row pulls at most this many times as hard as the loss. This is μ of (2.1), for each row. One that cannot
# be met yet would send its multiplier to infinity.
CEILING = 10.0
# A violated row counts in B as if it pulled as hard as the loss, times this over √steps if that is less.
# Else a variable that the loss does not reach would have no curvature, and would seem to mend the row for
# nothing. The multiplier would start a thousand times too small, and the loss would run off meanwhile.
MULTIPLIER_ERROR = 4.0
MAX_STEP = 3.0  # in step sizes, for each variable. The trust region is a box, as the paper's is.


class Training(NamedTuple):
    iterate: Tensor  # (members, n): where the functions are called
    average: Tensor  # (members, n): of the recent iterates. Where all have an `lr`, it is the iterate itself.
    step_size: StepSize
    moments: Moments
    jacobian: Tensor  # (members, m, n): its running average. If that is not kept, it has no rows.
    slope: Tensor  # (members,), in float64 as is all that follows: the greatest length of the loss's gradient
    crowding: Tensor  # (members,): by how much the rows' corrections add to each other's effect
    rows: RowRecord
    health: Health

    @classmethod
    def start(cls, x: Tensor) -> Training:
        """Start at `x`, with the one row that stands for none, and with no step size to be found."""
        moments, slope = Moments(torch.zeros_like(x), torch.zeros_like(x)), x.new_zeros(len(x)).double()
        crowding = torch.ones_like(slope)
        jacobian, rows = x.new_zeros(len(x), 0, x.shape[1]), RowRecord.start(x, 1)
        return cls(x, x, StepSize.unused(x), moments, jacobian, slope, crowding, rows, Health.start(crowding))

    @property
    def keeps_jacobian(self) -> bool:
        return bool(self.jacobian.shape[1])

    def prepare(self, finds_step_size: bool, layout: Layout) -> Training:
        """Make room for a step size that is to be found and for the average, or give that room up."""
        if not finds_step_size and (self.step_size.is_used or self.average is not self.iterate):
            return self._replace(average=self.iterate, step_size=StepSize.unused(self.iterate))
        if finds_step_size and not self.step_size.is_used:
            return self._replace(average=self.iterate.clone(), step_size=StepSize.start(self.iterate, layout))
        return self

    def note_slope(self, squares: Tensor, steps: int) -> Training:
        """Take in the loss's squared slope. The greatest fades slowly, since a loss may level off."""
        return self._replace(slope=(self.slope * (steps / (steps + 1))).maximum(squares.sqrt()))

    def move_to(self, x: Tensor) -> Training:
        """Go on from a point that the user has set."""
        rows = self.rows
        if self.keeps_jacobian:
            rows = rows._replace(filter=rows.filter.advance(apply(self.jacobian, x - self.iterate)))
        return self._replace(iterate=x.clone(), average=x, rows=rows)

    def rearrange(self, places: Places | None, m: int, keeps_jacobian: bool) -> Training:
        """Carry what is known over to a register of m rows, and to the rule that serves it."""
        rows, jacobian = self.rows if places is None else self.rows.rearrange(places, m), self.jacobian
        if keeps_jacobian != self.keeps_jacobian:
            fresh, frequency = RowRecord.start(self.slope, m), rows.attendance.frequency
            rows = rows._replace(
                multipliers=rows.multipliers * (frequency if keeps_jacobian else 1 / frequency),
                corrections=fresh.corrections,
                reach=fresh.reach,
                filter=rows.filter._replace(drift=fresh.filter.drift),
                means=rows.means._replace(gaps=fresh.means.gaps),
                slopes=fresh.slopes,
            )
        if keeps_jacobian != self.keeps_jacobian or places is not None:
            jacobian = jacobian.new_zeros(len(jacobian), m * keeps_jacobian, jacobian.shape[2])
        if keeps_jacobian and self.keeps_jacobian and places is not None:
            jacobian[:, places.in_register] = self.jacobian[:, places.in_batch]
        return self._replace(rows=rows, jacobian=jacobian)


class StepContext(NamedTuple):
    """What a step needs beside the sample."""

    layout: Layout
    bounds: tuple[Tensor, Tensor] | None
    stretches: Sequence[Stretch]
    steps: int  # so far, with this one
    averaged: int  # how many of those are in the average


class Metric(NamedTuple):
    """The step without rows is −B⁻¹·drive, and B⁻¹ is the sizes over the roots. Those are (members, n)."""

    drive: Tensor  # the momentum, and the weight decay
    sizes: Tensor  # the step size of each variable; zero if it may not move
    roots: Tensor  # of the mean squared gradient
    gain: Tensor  # (members,), in float64: in the Lagrangian, of a full step in every variable


class Pull(NamedTuple):
    """What the rows add to the drive."""

    direction: Tensor  # (members, n)
    weight: Tensor  # (members,)


class Observation(NamedTuple):
    gradient: Tensor  # (members, n): the Lagrangian's, which may overwrite one of the sample's
    errors: Sequence[Pull]  # what that may lack, since the multipliers are not yet right


class RowRule(Protocol):
    """Finds the multipliers, and the part of a step that keeps the rows."""

    def choose_passes(self, training: Training, presence: Tensor, steps: int) -> dict[str, Pass]:
        """Name the backward passes of the step after so many. `presence` marks the rows to expect."""

    def observe(
        self, training: Training, sample: Sample, context: StepContext
    ) -> tuple[Training, Observation]:
        """Take in the sample's gradients."""

    def correct(
        self, training: Training, sample: Sample, metric: Metric, context: StepContext
    ) -> tuple[Training, list[Pull]]:
        """Update the multipliers, and give the pulls that they have yet to put into the momentum."""

    def predict(self, training: Training, changes: list[Tensor]) -> Training:
        """Move the rows' estimates along with the step, whose product with each pull's direction is given."""

    def get_multipliers(self, rows: RowRecord) -> Tensor:
        """Get the multipliers of the problem on all the data."""


def limit_step(drive: Tensor, sizes: Tensor, roots: Tensor) -> Tensor:
    """Give B⁻¹·drive within the trust region, entry by entry."""
    return (drive / roots).clamp(-MAX_STEP, MAX_STEP) * sizes


def find_ceiling(slope: Tensor, lengths: Tensor) -> Tensor:
    """Find the most that each multiplier may be. With no loss there is no such scale."""
    ceiling = CEILING * slope.unsqueeze(1) / lengths
    return ceiling.where(ceiling > 0, torch.inf)


def estimate_error(slope: Tensor, lengths: Tensor, steps: int) -> Tensor:
    """Estimate by how much the multipliers of rows whose gradients have these `lengths` may be too small."""
    return (slope / lengths).nan_to_num_(0.0, 0.0).mul_(min(1.0, MULTIPLIER_ERROR / steps**0.5))
