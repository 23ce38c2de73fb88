"""The residuals at a point, and the points and the status that a member reports."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...batch import choose, combine, largest
from ...problem.base import Values
from ..paper.model import Model, Multipliers
from ..paper.step import Step


class Point(NamedTuple):
    """A point with its residuals, in the user's units."""

    x: Tensor
    loss: Tensor
    violations: Tensor  # (members, m)
    violation: Tensor  # the largest of them
    stationarity: Tensor
    multipliers: Multipliers


class Residuals(NamedTuple):
    point: Point
    lagrangian_gradient: Tensor  # |∇L|
    scaled_multipliers: Tensor
    steepest: Tensor  # ‖g‖∞


def measure_residuals(model: Model, values: Values, step: Step) -> Residuals:
    """The KKT residuals with the step's multipliers. An active bound takes all that presses against it."""
    steepest = largest(model.gradient)
    # With no gradient to balance, the QP's multipliers only pay for its own step.
    scaled = step.multipliers * steepest.sign().unsqueeze(1)
    gradient = model.loss_gradient + combine(scaled, model.jacobian)
    active = (gradient * step.bound_multipliers < 0) | (model.box.lower == model.box.upper)
    residual, violations = gradient.masked_fill(active, 0.0), values.violations
    multipliers = Multipliers(scaled / model.row_scale, residual - gradient)
    point = Point(model.x, values.loss, violations, violations.amax(1), residual.abs_().amax(1), multipliers)
    return Residuals(point, residual, scaled, steepest)


class Outcome(NamedTuple):
    status: Tensor
    latest: Point  # the last point whose derivatives were taken
    best: Point  # what a finished member reports; its violation is infinite until there is one

    def record(self, point: Point, tolerance: float) -> Outcome:
        """Feasible points rank by their loss, and above all others, which rank by their violation."""
        rank, best_rank = point.violation.clamp_min(tolerance), self.best.violation.clamp_min(tolerance)
        better = (rank < best_rank) | ((rank == best_rank) & (point.loss <= self.best.loss))
        return Outcome(self.status, point, choose(better, point, self.best))

    def with_status(self, status: Tensor) -> Outcome:
        return self._replace(status=status)

    def report_latest(self, mask: Tensor) -> Outcome:
        return self._replace(best=choose(mask, self.latest, self.best))

    def forget_best(self, mask: Tensor) -> Outcome:
        violation = self.best.violation.masked_fill(mask, math.inf)
        return self._replace(best=self.best._replace(violation=violation))
