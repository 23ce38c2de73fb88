"""Notices a row that stays unmet, and a run that diverges. No status could say either on minibatches."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..text.messages import Cause
from .estimates import RowRecord, Standstill

CHECK_PERIOD = 16  # steps
# A row is violated if its mean is off by so many standard errors, and by this share of what one step can do.
STANDARD_ERRORS, MIN_REACH_SHARE = 5.0, 0.05
PROGRESS = 0.8  # of the violation. A row that does not get below this
MIN_WAIT, WAIT_SHARE = 160, 0.25  # within so many steps, and this share of those before, stays unmet.
SETTLING = 64  # The step size may take so many steps to find the size of the problem.
# A run diverges if the loss grows by the first factor and the parameters by the second, or they by the third.
LOSS_GROWTH, JOINT_GROWTH, PARAMETER_GROWTH = 100.0, 3.0, 1000.0


class Health(NamedTuple):
    """An entry for each member. The first two fields are pairs of the loss and the parameters' norm."""

    settled: Tensor  # the largest magnitudes in the first steps
    feasible: Tensor  # where the loss was least while all rows held
    cause: Tensor
    culprit: Tensor  # the place of the row at fault, from 1

    @classmethod
    def start(cls, like: Tensor) -> Health:
        unknown, none = like.new_full((len(like), 2), math.nan), torch.zeros_like(like, dtype=torch.int64)
        return cls(unknown, unknown, none, none)


def diagnose(health: Health, rows: RowRecord, x: Tensor, steps: int) -> tuple[Health, RowRecord]:
    """Compare the run, which has reached `x`, with its past."""
    violations, age, old = _measure_clear_violations(rows), rows.attendance.age, rows.standstill
    is_afresh = (old.violation == 0) | (violations < PROGRESS * old.violation)
    standstill = Standstill(age.where(is_afresh, old.since), violations.where(is_afresh, old.violation))
    is_unmet = (violations > 0) & (
        age - standstill.since >= (WAIT_SHARE * standstill.since).clamp_min(MIN_WAIT)
    )

    now = torch.stack([rows.means.values[:, 0], torch.linalg.vector_norm(x, dim=1).double()], 1)
    # At first the rows move so quickly that their noise would excuse any violation.
    excess = violations if steps > SETTLING else rows.measure_excess(rows.means.values[:, 1:]).abs()
    is_best = ~(excess > 0).any(1, True) & ~(now[:, :1] >= health.feasible[:, :1])
    feasible = now.where(is_best, health.feasible)
    settled = (
        health.settled.fmax(now.abs())
        if steps <= SETTLING
        else health.settled.where(health.settled[:, 1:] > 0, now.abs())
    )
    (loss, norm), (least, norm_there), (size, early_norm) = now.T, feasible.T, settled.T
    rises = (loss - least > LOSS_GROWTH * least.abs()) & (norm > JOINT_GROWTH * norm_there)
    falls = (loss < -LOSS_GROWTH * size) & (norm > JOINT_GROWTH * early_norm)
    diverges = rises | falls | (norm > PARAMETER_GROWTH * early_norm)

    cause = (is_unmet.any(1) * Cause.UNMET_ROW).masked_fill(diverges, Cause.DIVERGENCE)
    pulls = (violations * rows.multipliers.abs()).clamp_min(torch.finfo(violations.dtype).tiny) * is_unmet
    return Health(settled, feasible, cause, 1 + pulls.argmax(1)), rows._replace(standstill=standstill)


def _measure_clear_violations(rows: RowRecord) -> Tensor:
    """Measure the violations that noise cannot explain. The others count as zero."""
    violations = rows.measure_excess((rows.means.values - rows.means.gaps)[:, 1:]).abs()
    least = (STANDARD_ERRORS * rows.measure_error()).maximum(
        MIN_REACH_SHARE * rows.reach.nan_to_num(0.0, 0.0)
    )
    return violations.where(violations > least, 0.0)
