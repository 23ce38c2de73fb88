"""The residuals at a point, and the points and the status that a member reports."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from ...batch import choose, largest
from ...problem.values import Values
from ..notation.model import Model, Multipliers, norm
from ..notation.subproblem import Step

NEARLY_FEASIBLE = 1e-3  # of a row's gradient
# From 2 on, a feasible point ranks above the penalty function's minimum, whose loss is lower.
RANKING_WEIGHT = 2.0


class Point(NamedTuple):
    """A point with its residuals, in the user's units."""

    x: Tensor
    loss: Tensor
    violations: Tensor  # (members, m)
    violation: Tensor  # the largest of them
    stationarity: Tensor
    multipliers: Multipliers

    def with_values(self, values: Values) -> Point:
        violations = values.violations
        return self._replace(loss=values.loss, violations=violations, violation=violations.amax(1))


class Residuals(NamedTuple):
    """The KKT residuals at a point. All but the point are in the model's units."""

    point: Point
    lagrangian_gradient: Tensor  # |∇L|
    stationarity: Tensor  # its largest entry
    scaled_multipliers: Tensor
    steepest: Tensor  # ‖g‖∞


def measure_residuals(model: Model, values: Values, step: Step) -> Residuals:
    """Measure the KKT residuals with the step's multipliers.

    An active bound takes all that presses against it.
    """
    steepest = largest(model.gradient)
    # With no gradient to balance, the QP's multipliers only pay for its own step.
    scaled = step.multipliers * steepest.sign().unsqueeze(1)
    gradient = model.loss_gradient + model.jacobian.transposed_times(scaled)
    active = (gradient * step.bound_multipliers < 0) | (model.box.lower == model.box.upper)
    residual, violations = gradient.masked_fill(active, 0.0), values.violations
    multipliers = Multipliers(scaled / model.row_scale, model.box.to_model(residual - gradient))
    stationarity = model.box.to_model(residual.abs_()).amax(1)
    point = Point(model.x, values.loss, violations, violations.amax(1), stationarity, multipliers)
    if model.fit is not None:  # Only what exceeds its rounding counts. The length of the step tests the rest.
        residual = (residual - model.epsilon * model.box.to_user(model.fit.gradient_terms)).clamp_min(0.0)
    error = stationarity if model.box.units is None and model.fit is None else residual.amax(1)
    return Residuals(point, residual, error, scaled, steepest)


def rank_by_violation(point: Point, best: Point, tolerance: float, *_: object) -> Tensor:
    """Mark the members whose `point` is better than their `best`.

    Feasible points rank by their loss, and above all others, which rank by their violation.
    """
    rank, best_rank = point.violation.clamp_min(tolerance), best.violation.clamp_min(tolerance)
    return (rank < best_rank) | ((rank == best_rank) & (point.loss <= best.loss))


def rank_by_merit(point: Point, best: Point, tolerance: float, model: Model, penalty: Tensor) -> Tensor:
    """Mark the members whose `point` is better than their `best`, under soft rows.

    A run that nears the constraints from outside may meet them only early on, with a poor loss. So the
    penalty function decides, but a feasible point gives way only to one that is nearly so.
    """
    scaled, best_scaled = point.violations / model.row_scale, best.violations / model.row_scale
    gain = RANKING_WEIGHT * penalty * (norm(best_scaled, model.norm) - norm(scaled, model.norm))
    may_replace = (best.violation > tolerance) | (largest(scaled) <= NEARLY_FEASIBLE)
    return ((point.loss - best.loss <= gain) & may_replace) | best.violation.isinf()


class Diagnosis(NamedTuple):
    cause: Tensor  # a Cause
    culprit: Tensor  # 0 for the loss, and 1 + i for row i; on the plateau of a fit, the place of a variable


class Outcome(NamedTuple):
    status: Tensor
    latest: Point  # the last point whose derivatives were taken
    best: Point  # what a finished member reports; its violation is infinite until there is one
    diagnosis: Diagnosis

    def record(self, point: Point, better: Tensor) -> Outcome:
        return self._replace(latest=point, best=choose(better, point, self.best))

    def record_values(self, x: Tensor, values: Values, tolerance: float) -> Outcome:
        """Record a point whose derivatives may not have been taken. Its stationarity is then infinite."""
        latest, best = self.latest, self.best
        stationarity = latest.stationarity.where((x == latest.x).all(1), math.inf)
        point = latest.with_values(values)._replace(x=x, stationarity=stationarity)
        return self.record(point, rank_by_violation(point, best, tolerance) | best.violation.isinf())

    def with_status(self, status: Tensor) -> Outcome:
        return self._replace(status=status)

    def blame(self, mask: Tensor, cause: Tensor | int, culprit: Tensor | int = 0) -> Outcome:
        old = self.diagnosis
        return self._replace(
            diagnosis=Diagnosis(old.cause.where(~mask, cause), old.culprit.where(~mask, culprit))
        )

    def report_latest(self, mask: Tensor) -> Outcome:
        return self._replace(best=choose(mask, self.latest, self.best))

    def report(self, point: Point) -> Outcome:
        return self._replace(best=point)

    def forget_best(self, mask: Tensor) -> Outcome:
        violation = self.best.violation.masked_fill(mask, math.inf)
        diagnosis = self.diagnosis._replace(cause=self.diagnosis.cause * ~mask)
        return self._replace(best=self.best._replace(violation=violation), diagnosis=diagnosis)
