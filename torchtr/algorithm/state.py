"""All that a member carries from one iteration to the next. Every tensor has the members first.

Each record is changed only by its own module, and never in place, so an exception leaves the last state
whole. Derivatives are not kept: they are taken anew at each point, so that nothing can be stale.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..problem.values import Values
from ..status import Status
from .hessian.quasi_newton import QuasiNewton
from .notation.model import Iterate, Multipliers
from .safeguards.boundary import Boundary
from .safeguards.nonmonotone import MEMORY, History
from .safeguards.phases import Phase, Recovery
from .safeguards.scaling import Scaling
from .safeguards.steering import Penalty
from .termination.outcome import Diagnosis, Outcome, Point
from .termination.progress import Counters, Progress
from .trial import TrustRegion


class State(NamedTuple):
    members: Tensor  # their places in the whole batch
    iterate: Iterate
    multipliers: Multipliers
    region: TrustRegion
    penalty: Penalty
    quasi_newton: QuasiNewton
    scaling: Scaling
    boundary: Boundary
    history: History
    recovery: Recovery
    progress: Progress
    counters: Counters
    outcome: Outcome

    @classmethod
    def start(cls, x: Tensor, members: Tensor, values: Values, hessian: str, max_iter: int) -> State:
        """Step 0. What depends on derivatives is left as NaN, for the first iteration to choose."""
        unset, infinite = torch.full_like(values.loss, math.nan), torch.full_like(values.loss, math.inf)
        zero, no = torch.zeros_like(members), torch.zeros_like(members, dtype=torch.bool)
        multipliers = Multipliers(torch.zeros_like(values.low), torch.zeros_like(x))
        point = Point(x, values.loss, values.violations, values.violations.amax(1), infinite, multipliers)
        return cls(
            members,
            Iterate(x, x, values, ~no),
            multipliers,
            TrustRegion(unset, no),
            Penalty(unset, zero),
            QuasiNewton.start(x, hessian),
            Scaling.unset(multipliers.rows, x),
            Boundary(torch.zeros_like(x, dtype=torch.bool), multipliers.bounds),
            History(x.new_full((x.shape[0], 2, MEMORY), math.nan)),
            Recovery(zero, no, x, infinite, zero, zero, zero),
            Progress(zero, infinite, infinite, infinite),
            Counters(zero, zero + 1, zero, zero, zero, zero).allow(~no, max_iter),
            Outcome(zero, point, point, Diagnosis(zero, zero)).forget_best(~no),
        )

    def has_setback(self, counts_restoration: bool) -> Tensor:
        """Mark the members that have had to restart, or to restore feasibility, with iterations to spare."""
        is_early = self.counters.iterations < self.counters.reserve
        return is_early & ((self.recovery.restarts > 0) | (self.recovery.restoring & counts_restoration))

    @property
    def running(self) -> Tensor:
        return self.outcome.status == Status.RUNNING

    @property
    def phase(self) -> Tensor:
        return self.recovery.phase.where(self.running, Phase.FINISHED)

    @property
    def has_just_restarted(self) -> Tensor:
        return (self.recovery.restarts > 0) & self.progress.least_error.isinf()

    def with_status(self, status: Tensor) -> State:
        return self._replace(outcome=self.outcome.with_status(status))

    def forget_progress(self, mask: Tensor) -> State:
        """Forget the recent values of these members, which no longer compare with those to come."""
        return self._replace(history=self.history.reset(mask), progress=self.progress.reset(mask))

    def forget_multipliers(self, mask: Tensor) -> State:
        """Drop the multipliers of these members, and the μ and the B that were built on them."""
        multipliers, penalty = self.multipliers.reset(mask), self.penalty.reset(mask)
        quasi_newton = self.quasi_newton.reset(mask)
        return self._replace(multipliers=multipliers, penalty=penalty, quasi_newton=quasi_newton)

    def forget_scales(self, mask: Tensor) -> State:
        """Drop all that these members have measured in the units that their variables had."""
        return self.forget_progress(mask)._replace(
            region=self.region.reset(mask),
            penalty=self.penalty.reset(mask).allow_decreases(mask),
            scaling=self.scaling.reset_rows(mask).reset_gradient(mask),
            quasi_newton=self.quasi_newton.reset(mask).drop_pair(mask),
        )

    def forget_units(self, mask: Tensor) -> State:
        """Have the units of these members found anew, at their next point."""
        units = self.scaling.variables.masked_fill(mask.unsqueeze(1), math.nan)
        had_own = mask & (self.scaling.units != 1).any(1)
        return self._replace(scaling=self.scaling.adopt_units(units)).forget_scales(had_own)
