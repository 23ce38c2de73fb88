"""Carries a run on minibatches from one call of `TRNLP.step` to the next. Each calls the closure once."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.notation.model import Multipliers
from ..algorithm.termination.outcome import Point
from ..batch import each, largest
from ..constraints import Constraint
from ..planning.method import watches_for_fixed_closure
from ..planning.planner import Planner
from ..problem.bounds import Bounds, has_bounds
from ..problem.calls import NO_GRADIENT
from ..problem.closures import Closures
from ..problem.derivatives import Tape
from ..problem.entry import run_then
from ..problem.rows import Rows
from ..problem.values import Values
from ..stochastic import per_sample
from ..stochastic.layout import Layout
from ..stochastic.sample import Sample, choose_turn, make_blank_sample, take_sample
from ..stochastic.step import StepContext, Training, find_blocked, observe, take_step
from ..storage import check_layout, load, schema, store
from .base import MAX_SKIPPED_BATCHES, Estimate
from .revision import ROUNDING_POWER

# Every so many steps the iterate stays, so that the next closure shows whether the data still change.
PERIOD = 32
SLOPE_ROUNDING = 1e-2  # Near a solution the gradient is mostly rounding, which must not pass for a change.
# The fields of Training that have an entry for each variable, in the dtype of the parameters.
FIELDS_BY_VARIABLE = "iterate", "average", "step_size", "gradients"


class Tally(NamedTuple):
    calls: int = 0  # of the closure
    steps: int = 0  # that have used their batch
    averaged: int = 0  # since the user last set the parameters
    skipped: int = 0  # batches in a row
    repeats: int = 0  # calls in a row that gave the same values as the one before


class Trainer:
    """Takes the steps on minibatches. `rows` are those that `training` is about."""

    def __init__(self, planner: Planner, closures: Closures) -> None:
        self._planner, self._closures, self.solver = planner, closures, planner.solver
        self.problem = problem = planner.problem
        self.layout, self.detects = Layout(problem.variables), watches_for_fixed_closure(planner.options)
        self.training: Training | None = None
        self.rows = Rows(None, [], problem.variables.batched)
        self.tally = Tally()
        self.seen: list[Tensor] = []  # on each batch since the iterate last moved: values, and the slope
        self._is_loaded = False  # whether the state has yet to meet the constraints
        self._bounds: tuple[Bounds, Bounds | None] | None = None

    def step(self, closure: Callable[[], Any], bounds: Bounds) -> None:
        """Learn from one batch. However that ends, the parameters are left at the average of the iterates."""
        problem, layout = self.problem, self.layout
        with torch.no_grad(), problem.processes.together():
            inside = self._convert_bounds(bounds)
            x = self._follow_edits(inside)

            def learn() -> None:
                layout.write(x if self.training is None else self.training.iterate)
                tape, constraints = self._closures.record_once(
                    closure, tolerant=self.tally.steps > 0 and not self._is_loaded
                )
                if self._is_loaded:
                    check_layout(self.rows.layout, problem.rows.layout, "the loaded state")
                self._is_loaded = False
                if self.training is None or problem.rows.layout != self.rows.layout:
                    self._start(x)
                self._learn(tape, constraints, inside)

            run_then(learn, lambda: layout.write(x if self.training is None else self.training.average))

    @property
    def is_fixed(self) -> bool:
        """Whether the closure has stopped changing. Two batches may agree by chance, but hardly three."""
        return self.tally.repeats >= min(2, self.tally.calls - 1) > 0

    @property
    def has_failed(self) -> bool:
        return self.tally.skipped > MAX_SKIPPED_BATCHES

    def pause(self) -> None:
        """Forget the last few batches, but keep what was learned for more of them."""
        self.seen, self.tally = [], self.tally._replace(repeats=0, skipped=0)

    def _start(self, x: Tensor) -> None:
        self.training, rows = None, self.problem.rows
        self._planner.check_minibatches(self.layout.dtype.itemsize)
        self.training, self.rows = Training.start(x, self.layout, max(rows.count, 1)), rows
        self.tally, self.seen = Tally(), []

    def _convert_bounds(self, bounds: Bounds) -> Bounds | None:
        if self._bounds is None or self._bounds[0] is not bounds:
            bounded = has_bounds(bounds)
            own = (bounds[0].to(self.layout.dtype), bounds[1].to(self.layout.dtype)) if bounded else None
            self._bounds = bounds, own
            if own is not None and self.training is not None:
                self.training.iterate.clamp_(*own)
                self.layout.write(self.layout.read().clamp_(*own))
        return self._bounds[1]

    def _follow_edits(self, bounds: Bounds | None) -> Tensor:
        """Give the point that the parameters hold. If the user has set it, the run goes on from there."""
        training = self.training
        if training is not None and not self.problem.processes.holds_anywhere(
            not self.layout.holds(training.average)
        ):
            return training.average
        x = self.layout.read()
        self._closures.check_point(x)
        x = x if bounds is None else x.clamp_(*bounds)
        if training is not None:
            if not torch.equal(x, training.iterate):
                self.seen = []
            self.training, self.tally = training.move_to(x), self.tally._replace(averaged=0)
        return x

    def _learn(self, tape: Tape | None, constraints: dict[str, Constraint], bounds: Bounds | None) -> None:
        assert self.training is not None
        training, problem, calls = self.training, self.problem, self.tally.calls
        multipliers = training.multipliers
        turn = choose_turn(
            self.tally.steps, 1 + multipliers.shape[1], problem.functions.differentiator.entries
        )
        if tape is None:
            sample = make_blank_sample(self.layout, turn, multipliers)
        else:
            sample = take_sample(tape, self.layout, turn, multipliers, training.gradients.jacobian)
        sample = self._share(sample)
        slopes = torch.linalg.vector_norm(sample.gradients, dim=2).sum(1)
        slopes += torch.linalg.vector_norm(sample.lagrangian, dim=1)
        usable = (sample.values[:, 0] + slopes).isfinite()
        self.tally = self.tally._replace(calls=calls + 1)
        if not problem.functions.has_loss_gradient and bool(
            ((sample.values - training.means.values)[:, 0].abs() > 0).any()
        ):
            raise ValueError(NO_GRADIENT)
        if not (everywhere := bool(usable.all())):
            if not bool(usable.any()):
                return self._skip(training)
            sample = _blank_out(sample, usable, training)
        self.tally = tally = self.tally._replace(
            steps=self.tally.steps + 1, averaged=self.tally.averaged + 1, skipped=0
        )
        context = StepContext(self.layout, self.solver, bounds, tally.steps, tally.averaged)
        self.training, control = observe(training, sample, turn, context)
        if not (everywhere and self._stays(sample, constraints)):
            self.training, self.seen = take_step(self.training, sample.lagrangian, control, context), []
        return None

    def _share(self, sample: Sample) -> Sample:
        """Give the mean over the processes. A row that some of them lack is that of the others."""
        if self.problem.processes.is_alone:
            return sample
        present = sample.values[:, 1:].isfinite()
        rows = torch.cat([sample.values[:, None, 1:], sample.limits, sample.folded.unsqueeze(1)], 1)
        loss, rows, share = self.problem.processes.mean(
            [sample.values[:, :1], rows.where(present.unsqueeze(1), 0.0), present.double()]
        )
        rows = rows / share.unsqueeze(1)
        gradients = self.problem.processes.mean([sample.gradients, sample.lagrangian])
        return Sample(torch.cat([loss, rows[:, 0]], 1), rows[:, 1:3], rows[:, 3].sign(), *gradients)

    def _skip(self, training: Training) -> None:
        """Pass over a batch, and go back to the average point if it is the second in a row.

        If it is not the batch that is at fault, the iterate has left the functions' domain.
        """
        self.tally, self.seen = self.tally._replace(skipped=self.tally.skipped + 1), []
        if self.tally.skipped > 1:
            self.training = training.move_to(training.average)

    def _stays(self, sample: Sample, constraints: dict[str, Constraint]) -> bool:
        """Compare the batch with those before it at this point, and say whether to wait for another."""
        place, repeats = (self.tally.steps - 1) % PERIOD, 0
        examines = self.tally.steps <= 2 * PERIOD and place < per_sample.BATCHES
        if not (examines or self.seen or (self.detects and not place)):
            return False
        slope = torch.linalg.vector_norm(sample.lagrangian, dim=1, keepdim=True)
        self.seen.append(torch.cat([sample.values, slope], 1))
        if len(self.seen) > 1 and self.detects and self._repeats(self.seen[-2], self.seen[-1]):
            repeats = self.tally.repeats + 1
        self.tally = self.tally._replace(repeats=repeats)
        suspects = per_sample.find_suspects(constraints) if examines else {}
        if examines and self.problem.processes.holds_anywhere(bool(suspects)):
            if len(self.seen) < per_sample.BATCHES:
                return True
            try:
                per_sample.check_rows(self.rows, suspects, torch.stack(self.seen)[:, :, 1:-1])
            except ValueError:
                self.training = None
                raise
            self.problem.processes.holds_anywhere(False)  # Here the others hear of a refusal.
        return self.detects and (repeats > 0 or (len(self.seen) == 1 and not place))

    def _repeats(self, old: Tensor, new: Tensor) -> bool:
        assert self.training is not None
        training = self.training
        # A row near its limit is a small difference of terms as large as its gradient times the parameters.
        terms = (
            torch.linalg.vector_norm(training.gradients.jacobian, dim=2) * largest(training.iterate)[:, None]
        )
        tolerance = self.problem.epsilon**ROUNDING_POWER * (
            new.abs() + torch.nn.functional.pad(terms, (1, 1))
        )
        tolerance[:, -1] = SLOPE_ROUNDING * new[:, -1]
        return bool((((new - old).abs() <= tolerance) | (new.isnan() & old.isnan())).all())

    def estimate(self, with_variables: bool = True) -> Estimate:
        """Estimate the values and the multipliers at the average point. A log needs no variables."""
        assert self.training is not None
        training = self.training
        estimates = training.means.values - training.means.gaps
        values = Values.of(estimates[:, 0], *(training.limits - estimates[:, None, 1:]).unbind(1))
        gradient = training.gradients.momentum
        pressing = torch.zeros((), dtype=gradient.dtype, device=gradient.device).expand_as(gradient)
        if self._bounds is not None and self._bounds[1] is not None:
            pressing = gradient * find_blocked(training.iterate, gradient, self._bounds[1])
            gradient = gradient - pressing
        rows = training.multipliers.where(training.folded == 0, training.folded * training.multipliers.abs())
        x, pressing = (
            part[:, : None if with_variables else 0].to(rows, copy=True)
            for part in (training.average, pressing)
        )
        multipliers, violations = Multipliers(rows, 0 - pressing), values.violations
        point = Point(x, values.loss, violations, violations.amax(1), largest(gradient).double(), multipliers)
        return Estimate(point, values, self.rows)

    def save(self) -> dict[str, Any] | None:
        if self.training is None:
            return None
        content = store(each(torch.clone, self.training), schema.TRAINING)
        return {**content, **self.rows.save(), "tally": self.tally._asdict(), "seen": list(self.seen)}

    def restore(self, stored: Mapping[str, Any] | None) -> None:
        if stored is not None:
            variables = self.problem.variables
            training = load(Training, schema.TRAINING, stored, variables.device)
            own = {name: each(self._cast, getattr(training, name)) for name in FIELDS_BY_VARIABLE}
            self.training, self.rows = training._replace(**own), Rows.restore(stored, variables.batched)
            self.tally, self._is_loaded = Tally(**stored["tally"]), True
            self.seen = [values.to(variables.device) for values in stored["seen"]]

    def _cast(self, tensor: Tensor) -> Tensor:
        return tensor.to(self.layout.dtype)


def _blank_out(sample: Sample, usable: Tensor, training: Training) -> Sample:
    """Blank out the members with no finite values, so that they learn nothing from the batch."""
    gradients = sample.gradients.where(usable.view(-1, 1, 1), 0.0)
    lagrangian = sample.lagrangian.where(usable.unsqueeze(1), 0.0)
    values = sample.values.where(usable.unsqueeze(1), math.nan)
    return sample._replace(values=values, gradients=gradients, lagrangian=lagrangian)
