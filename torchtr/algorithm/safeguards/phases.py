"""The phase of each member, and every transition between phases.

    When the member                                               it goes to                   by
    is infeasible, and μ dwarfs the loss or time is running out   RESTORING                    `switch`
    is feasible again, or has made its escape or restart          OPTIMISING                   `switch`
    is at a KKT point that may be no minimum                      ESCAPING                     `escape`
    is at a stationary point of the violation, not yet tested     RESTORING, from nearby       `escape`
    has stalled                                                   RESTARTING                   `restart`
    has found no feasible point, or a Fritz John point            RESTARTING, in the L1 norm   `restart`
    has found none, and a violated row is flat                    RESTORING, from the origin   `restart`
    has stalled while infeasible, with no restart left            RESTORING                    `restart`
    has a status, and none of the above applies                   FINISHED                     its status
    is given another problem, or more iterations after a stall    OPTIMISING                   `reset`

An escape or a restart takes one iteration. A restart in the same norm does not interrupt restoration.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import choose
from ...status import Status

# Each way out is tried a bounded number of times, so that a run cannot cycle among them.
MAX_ESCAPES, MAX_RESTARTS, MAX_RESTORATIONS = 8, 2, 3
PERTURBATION = 1e-2  # of a variable's magnitude: far above the tolerances, yet within the same basin
# Two stationary points count as one if their values agree this well: relatively, or beside the loss's scale.
SAME_VALUE, SAME_LOSS = 1e-4, 1e-8


class Phase(IntEnum):
    """What a member is about. The numbers are stored, so they never change."""

    OPTIMISING = 0
    RESTORING = 1  # The loss is left out until the point is feasible: the limit μ → ∞ of Lemma 3.4.
    ESCAPING = 2  # The point is perturbed. Only a minimum draws the run back.
    RESTARTING = 3  # What the run has learned can be what holds it back, so that is forgotten.
    FINISHED = 4


class Restart(NamedTuple):
    """The members that take each kind of restart. No member takes two."""

    in_place: Tensor
    in_l1: Tensor  # from the origin. The norms have different minima, and L∞ neglects all but the worst rows.
    from_origin: Tensor  # in restoration, as the loss has led the run onto a plateau of the violation
    restoring: Tensor


class Recovery(NamedTuple):
    phase: Tensor  # A finished member keeps the phase to go on in.
    l1: Tensor  # whether the run has changed over to the L1 norm
    origin: Tensor  # where the run on the present problem began
    stationary_value: Tensor  # the loss or the violation at the last point that was escaped from
    escapes: Tensor
    restarts: Tensor
    restorations: Tensor

    @property
    def restoring(self) -> Tensor:
        return self.phase == Phase.RESTORING

    def switch(self, infeasible: Tensor, dominant: Tensor, late: Tensor, has_time: Tensor) -> Recovery:
        """Begin an iteration. μ may be `dominant` over the loss, and it is `late` if few remain."""
        was, dominant = self.restoring, dominant & (self.restorations < MAX_RESTORATIONS)
        restoring = infeasible & (was | dominant | (late & has_time))
        phase = torch.where(restoring, Phase.RESTORING, Phase.OPTIMISING)
        return self._replace(phase=phase, restorations=self.restorations + (was & ~restoring & ~late))

    @property
    def may_escape(self) -> Tensor:
        return self.escapes < MAX_ESCAPES

    def has_returned(self, value: Tensor, loss_scale: Tensor | float) -> Tensor:
        """Tell whether this is the stationary point that was last escaped from."""
        return (value - self.stationary_value).abs() <= SAME_VALUE * value.abs() + SAME_LOSS * loss_scale

    def is_unbeaten(self, best_loss: Tensor, loss: Tensor, loss_scale: Tensor) -> Tensor:
        """Tell whether the best point is the KKT point that was left, and `loss` no real gain on it."""
        return (best_loss == self.stationary_value) & self.has_returned(loss, loss_scale)

    def escape(self, mask: Tensor, infeasible: Tensor, value: Tensor) -> Recovery:
        return self._replace(
            phase=torch.where(infeasible, Phase.RESTORING, Phase.ESCAPING).where(mask, self.phase),
            stationary_value=value.where(mask, self.stationary_value),
            escapes=self.escapes + mask,
        )

    def plan_restart(
        self,
        status: Tensor,
        feasible: Tensor,
        was_feasible: Tensor,
        hopeless: Tensor | bool,
        l1: bool,
        is_flat: Tensor,
    ) -> Restart:
        """Decide what the members with a failing `status` try next. `l1` allows a change to that norm."""
        stalled, infeasible = status == Status.STALLED, status == Status.INFEASIBLE
        in_l1 = (infeasible & ~was_feasible) | (status == Status.FRITZ_JOHN)
        in_l1 |= (status > Status.OPTIMAL) & hopeless
        in_l1 &= ~self.l1 & l1
        in_same_norm = (self.restarts < MAX_RESTARTS) & ~in_l1
        restoring = stalled & ~(in_same_norm | in_l1 | self.restoring | feasible)
        from_origin = infeasible & ~was_feasible & is_flat & ~in_l1 & (self.restarts == 0)
        return Restart(stalled & in_same_norm, in_l1, from_origin, restoring)

    def restart(self, plan: Restart) -> Recovery:
        in_same_norm = plan.in_place | plan.from_origin
        phase = self.phase.masked_fill((in_same_norm & ~self.restoring) | plan.in_l1, Phase.RESTARTING)
        phase = phase.masked_fill(plan.restoring | plan.from_origin, Phase.RESTORING)
        return self._replace(phase=phase, l1=self.l1 | plan.in_l1, restarts=self.restarts + in_same_norm)

    def reset(self, mask: Tensor) -> Recovery:
        """Allow these members every way out again."""
        return self._replace(
            phase=self.phase.masked_fill(mask, Phase.OPTIMISING),
            stationary_value=self.stationary_value.masked_fill(mask, math.inf),
            **{name: getattr(self, name) * ~mask for name in ("escapes", "restarts", "restorations")},
        )

    def begin_problem(self, mask: Tensor, x: Tensor) -> Recovery:
        return self._replace(origin=choose(mask, x, self.origin), l1=self.l1 & ~mask)
