"""What a member has spent, and whether it still gets anywhere."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..notation.model import Model
from .outcome import Residuals

# A run keeps one in so many of its iterations, up to as many, to end at a feasible point.
RESERVE = 20
MAX_ITERATIONS = 2**52  # More are never reached, and would not be exact in float64.
ERROR_DECREASE = 0.7  # Residuals must fall to this share, or noise would keep setting new lows.
# The merit function must fall by this many rounding errors, and by this share of itself. The first is one for
# each idle iteration of a stall: a network in float32 gains only two or three in a step while it converges.
MERIT_ROUNDINGS, MERIT_DECREASE = 25, 1e-10


class Counts(NamedTuple):
    """What a member has spent under any method."""

    iterations: Tensor
    evaluations: Tensor
    gradient_evaluations: Tensor


class Counters(NamedTuple):
    iterations: Tensor
    evaluations: Tensor
    gradient_evaluations: Tensor
    began: Tensor  # the iteration at which the present problem was posed
    limit: Tensor  # the iteration at which to give up
    reserve: Tensor  # the iteration from which only feasibility counts

    @property
    def counts(self) -> Counts:
        return Counts(self.iterations, self.evaluations, self.gradient_evaluations)

    @property
    def age(self) -> Tensor:
        return self.iterations - self.began

    @property
    def has_time(self) -> Tensor:
        return self.iterations < self.limit

    def add(self, **counts: Tensor | int) -> Counters:
        return self._replace(**{name: getattr(self, name) + count for name, count in counts.items()})

    def allow(self, mask: Tensor, more: int) -> Counters:
        """Give these members `more` iterations from now."""
        limit = self.iterations + min(more, MAX_ITERATIONS)
        reserve = limit - min(more // RESERVE, RESERVE)
        return self._replace(limit=limit.where(mask, self.limit), reserve=reserve.where(mask, self.reserve))

    def carry_over(self, earlier: Counts) -> Counters:
        """Go on counting from an `earlier` run."""
        return self._replace(**earlier._asdict())

    def begin_reserve(self) -> Counters:
        return self._replace(reserve=self.reserve.minimum(self.iterations))

    def with_limit(self, limit: Tensor) -> Counters:
        return self._replace(limit=limit)

    def begin_problem(self, mask: Tensor) -> Counters:
        return self._replace(began=self.iterations.where(mask, self.began))


class Progress(NamedTuple):
    """Progress is a clear fall in the merit function, or a new low in the residuals."""

    idle: Tensor  # iterations since the last progress
    least_error: Tensor
    loss: Tensor  # at the last fall
    violation: Tensor

    def update(self, model: Model, residuals: Residuals, penalty: Tensor) -> Progress:
        loss, violation = residuals.point.loss.masked_fill(model.restoring, 0.0), model.violation
        error = torch.addcmul(residuals.stationarity, penalty.minimum(residuals.steepest), violation)
        error = violation.where(model.restoring, error)
        decrease = torch.addcmul(self.loss - loss, penalty, self.violation - violation)
        least = max(MERIT_ROUNDINGS * model.epsilon, MERIT_DECREASE)
        fell = decrease > least * torch.addcmul(loss.abs(), penalty, violation)
        progress = (error < ERROR_DECREASE * self.least_error) | fell
        return Progress(
            idle=(self.idle + 1).masked_fill_(progress, 0),
            least_error=error.minimum(self.least_error).where(progress, self.least_error),
            loss=loss.where(fell, self.loss),
            violation=violation.where(fell, self.violation),
        )

    def discount(self, mask: Tensor, loss: Tensor) -> Progress:
        """Count it as no progress that these members have come down to this `loss`."""
        return self._replace(loss=loss.where(mask, self.loss))

    def reset(self, mask: Tensor) -> Progress:
        lows = self.least_error, self.loss, self.violation
        return Progress(self.idle * ~mask, *(value.masked_fill(mask, math.inf) for value in lows))
