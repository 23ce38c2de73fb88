"""Carries a run on minibatches from one call of `TRNLP.step` to the next.

The functions are called at the iterate. A closure can be given that for the length of its call, so between
its steps the parameters hold the average. Where the user makes the forward pass, they must hold the iterate.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.notation.model import Multipliers
from ..algorithm.termination.outcome import Point
from ..batch import each, largest
from ..planning.method import watches_for_fixed_closure
from ..planning.planner import Planner
from ..problem.bounds import Bounds, has_bounds
from ..problem.calls import NO_GRADIENT
from ..problem.closures import Batch, Closures
from ..problem.derivatives import Gradients
from ..problem.entry import run_then
from ..problem.rows import Rows
from ..problem.stale import explain_used_graph
from ..problem.values import Values
from ..stochastic.diagnosis import CHECK_PERIOD, diagnose
from ..stochastic.estimates import MOMENTUM_RATE, SQUARES_RATE, share
from ..stochastic.layout import Layout
from ..stochastic.rates import Clock, Rate, advance_clocks, find_stretches
from ..stochastic.sample import Sample
from ..stochastic.step import find_blocked, observe, take_step
from ..stochastic.step_size import StepSize
from ..stochastic.training import StepContext, Training
from ..storage import load, schema, store
from .base import MAX_SKIPPED_BATCHES, Estimate
from .examiner import Examiner
from .intake import Intake, get_rule

# The fields of Training that are in the dtype of the parameters.
FIELDS_BY_VARIABLE = "iterate", "average", "moments", "jacobian"
NO_BACKWARD = (
    "TRNLP.step got no closure, and no parameter has a gradient; call loss.backward() or "
    "opt.backward(loss, constraints) before it"
)


class Tally(NamedTuple):
    calls: int = 0  # of `step`
    steps: int = 0  # that have used their batches
    averaged: int = 0  # since the user last set the parameters
    skipped: int = 0  # steps in a row


class Trainer:
    """Takes the steps on minibatches."""

    def __init__(self, planner: Planner, closures: Closures) -> None:
        self._planner, self._closures, self._problem = planner, closures, planner.problem
        self._layout = Layout(closures.variables)
        self.intake = Intake(planner, self._layout)
        self._examiner = Examiner(self._problem, watches_for_fixed_closure(planner.options))
        self.training: Training | None = None
        self.tally, self._clocks = Tally(), [Clock()] * len(self._layout.widths)
        self._bounds: tuple[Bounds, Bounds | None] | None = None

    def hand_in(self, loss: Tensor | None, constraints: Any) -> None:
        """Take the rows of one batch, and the value of its loss, for the next step. Nothing is written."""
        with torch.no_grad():
            self._add(lambda: self._closures.record_given(loss, constraints))

    def step(self, closure: Callable[[], Any] | None, bounds: Bounds, rates: Sequence[Rate]) -> None:
        """Learn from a closure's batch, from those handed in, and from the gradients in `.grad`."""
        layout, is_open = self._layout, closure is None
        with torch.no_grad(), self._problem.processes.together():
            inside = self._convert_bounds(bounds)
            start, holds_iterate = self._follow_edits(inside, has_closure=not is_open)

            def learn() -> None:
                nonlocal is_open
                gradient: Gradients | None
                if closure is None:
                    gradient = self._collect_without_closure()
                else:
                    if not holds_iterate:
                        layout.write(start if self.training is None else self.training.iterate)
                    is_open = self.intake.pending is not None
                    gradient = self._collect(closure)
                    is_open |= self._closures.has_accumulated
                self._learn(gradient, inside, rates)

            def finish() -> None:
                self.intake.clear()
                self._closures.note_gradients()
                training = self.training
                layout.write(start if training is None else training.iterate if is_open else training.average)

            run_then(learn, finish)

    def show(self, average: bool) -> None:
        """Put the average into the parameters if they hold the iterate, or the other way round."""
        if (training := self.training) is not None and training.average is not training.iterate:
            old, new = (training.iterate, training.average)[:: 1 if average else -1]
            if self._layout.holds(old):
                run_then(lambda: None, lambda: self._layout.write(new))

    @property
    def is_fixed(self) -> bool:
        """Whether the closure has stopped changing. Two batches may agree by chance, but hardly three."""
        return self._examiner.repeats >= min(2, self.tally.calls - 1) > 0

    @property
    def has_failed(self) -> bool:
        return self.tally.skipped > MAX_SKIPPED_BATCHES

    def pause(self) -> None:
        """Forget the last few batches, but keep what was learned for more of them."""
        self._examiner.forget()
        self._layout.release()
        self.intake.clear()
        self.tally = self.tally._replace(skipped=0)

    def _convert_bounds(self, bounds: Bounds) -> Bounds | None:
        if self._bounds is None or self._bounds[0] is not bounds:
            dtype, size = self._layout.dtype, self._problem.variables.size
            sides = (side.to(dtype).contiguous().expand(size, -1) for side in bounds)
            self._bounds = bounds, (next(sides), next(sides)) if has_bounds(bounds) else None
        return self._bounds[1]

    def _follow_edits(self, bounds: Bounds | None, has_closure: bool) -> tuple[Tensor, bool]:
        """Go on from the parameters if the user has set them. Also tells whether they hold the iterate."""
        training, layout, is_edited, holds_iterate = self.training, self._layout, True, False
        if training is not None:
            is_average = (
                has_closure and training.average is not training.iterate and layout.holds(training.average)
            )
            holds_iterate = not is_average and layout.holds(training.iterate)
            is_edited = self._problem.processes.holds_anywhere(not (is_average or holds_iterate))
        if training is not None and not is_edited:
            if bounds is not None:
                training.iterate.clamp_(*bounds)
                training.average.clamp_(*bounds)
            return training.average, holds_iterate and bounds is None
        x = layout.read()
        self._closures.check_point(x)
        x = x if bounds is None else x.clamp_(*bounds)
        if training is not None:
            self._examiner.seen = []
            self.training, self.tally = training.move_to(x), self.tally._replace(averaged=0)
        return x, bounds is None

    def _collect(self, closure: Callable[[], Any]) -> Gradients | None:
        """Call the closure, and give the loss's gradient unless that is left to the step's passes."""
        intake = self.intake
        is_tolerant = self.tally.steps > 0 and not intake.is_loaded
        with self._problem.count_time(), explain_used_graph(has_closure=True):
            batch = self._closures.record_once(closure, is_tolerant, lambda: intake.pending is not None)
        has_loss = intake.pending is not None and intake.pending.has_loss
        if intake.pending is None or batch.tape is None or batch.constraints:
            self._add(lambda: batch._replace(has_loss=not has_loss), has_closure=True)
        elif not has_loss:
            intake.pending.add_loss(batch.tape.loss)
        return None if batch.tape is None else batch.tape.gradient

    def _collect_without_closure(self) -> Gradients:
        gradient = [parameter.grad for parameter in self._closures.parameters]
        if self.intake.pending is None:
            if all(part is None for part in gradient):
                raise RuntimeError(NO_BACKWARD)
            self._add(lambda: self._closures.record_given(None, None))
        self._closures.first_loss = None
        return gradient

    def _add(self, record: Callable[[], Batch], has_closure: bool = False) -> None:
        intake = self.intake
        with self._problem.count_time(), explain_used_graph(has_closure):
            batch = record()
            if self.training is None:
                self._planner.check_minibatches(self._layout.dtype.itemsize)
                intake.is_loaded, x = False, self._layout.read()
                self.training = intake.begin(Training.start(x))
                self.tally, self._clocks = Tally(), [Clock()] * len(self._clocks)
                self._examiner.forget()
            elif intake.is_loaded:
                self.training = intake.begin(self.training)
            intake.add(self.training, self.tally.steps, batch.tape, batch.constraints)
        if intake.pending is not None and batch.tape is not None and batch.has_loss:
            intake.pending.add_loss(batch.tape.loss)

    def _learn(self, gradient: Gradients | None, bounds: Bounds | None, rates: Sequence[Rate]) -> None:
        intake, problem = self.intake, self._problem
        assert self.training is not None and intake.pending is not None
        sample = intake.pending.finish(gradient, problem.processes)
        before = self.training.rows.means.values[:, 0]
        self.tally = self.tally._replace(calls=self.tally.calls + 1)
        if not problem.functions.has_loss_gradient and bool(((sample.reading.loss - before).abs() > 0).any()):
            raise ValueError(NO_GRADIENT)
        if not (everywhere := bool(sample.is_usable.all())):
            if not bool(sample.is_usable.any()):
                return self._skip(self.training)
            sample = _blank_out(sample)
        training = self.training.prepare(any(rate.lr is None for rate in rates), self._layout)
        context, rule = self._count_step(bounds, rates, sample.reached), get_rule(training)
        intake.ratios = intake.pending.ratios
        self.training, lagrangian, sums = observe(training, sample, rule, context)
        is_comparing = everywhere and self._compare(sample, lagrangian)
        # Under an `lr` the steps are AdamW's from the first, so the comparison has to do with a moving point.
        if not (is_comparing and all(rate.lr is None for rate in rates)):
            self.training = take_step(self.training, sample, (lagrangian, sums), rule, context)
        if context.steps % CHECK_PERIOD == 1:
            health, rows = diagnose(
                self.training.health, self.training.rows, self.training.iterate, context.steps
            )
            self.training = self.training._replace(health=health, rows=rows)
        register, self.training = intake.rows, intake.review(self.training)
        if not is_comparing or intake.rows.blocks != register.blocks:
            self._examiner.seen = []
        return None

    def _count_step(
        self, bounds: Bounds | None, rates: Sequence[Rate], reached: Sequence[bool]
    ) -> StepContext:
        steps, averaged = self.tally.steps + 1, self.tally.averaged + 1
        self.tally = self.tally._replace(steps=steps, averaged=averaged, skipped=0)
        clocks, self._clocks = self._clocks, advance_clocks(self._clocks, rates, reached)
        shares = share(MOMENTUM_RATE, steps), share(SQUARES_RATE, steps)
        stretches = find_stretches(rates, (clocks, self._clocks), shares)
        return StepContext(self._layout, bounds, stretches, steps, averaged)

    def _compare(self, sample: Sample, gradient: Tensor) -> bool:
        assert self.training is not None
        if not self._examiner.is_due(steps := self.tally.steps):
            return False
        try:
            batch = self.intake.rows, self.intake.constraints
            return self._examiner.compare(self.training, (sample.reading, gradient), batch, steps)
        except ValueError:
            self.training = None
            raise

    def _skip(self, training: Training) -> None:
        """Pass over a step's batches, and go back to the average point if it is the second time in a row.

        If it is not the batch that is at fault, the iterate has left the functions' domain.
        """
        self.tally, self._examiner.seen = self.tally._replace(skipped=self.tally.skipped + 1), []
        if self.tally.skipped > 1:
            self.training = training.move_to(training.average)

    def estimate(self, with_variables: bool = True) -> Estimate:
        """Estimate the values and the multipliers at the parameters' point. A log needs no variables."""
        assert self.training is not None
        training, rows = self.training, self.training.rows
        is_iterate = with_variables and self._layout.holds(training.iterate)
        estimates = rows.means.values - (0.0 if is_iterate else rows.means.gaps)
        values = Values.of(estimates[:, 0], *(rows.limits - estimates[:, None, 1:]).unbind(1))
        gradient = training.moments.momentum
        pressing = torch.zeros((), dtype=gradient.dtype, device=gradient.device).expand_as(gradient)
        if self._bounds is not None and self._bounds[1] is not None:
            pressing = gradient * find_blocked(training.iterate, gradient, self._bounds[1])
            gradient = gradient - pressing
        signed = get_rule(training).get_multipliers(rows)
        signed = signed.where(rows.folded == 0, rows.folded * signed.abs())
        x, pressing = (
            part[:, : None if with_variables else 0].to(signed, copy=True)
            for part in (training.iterate if is_iterate else training.average, pressing)
        )
        multipliers, violations = Multipliers(signed, 0 - pressing), values.violations
        point = Point(x, values.loss, violations, violations.amax(1), largest(gradient).double(), multipliers)
        return Estimate(point, values, self.intake.rows)

    def save(self) -> dict[str, Any] | None:
        if self.training is None:
            return None
        intake, examiner = self.intake, self._examiner
        return {
            **store(each(torch.clone, self.training), schema.TRAINING),
            **intake.rows.save(),
            "has_varied": intake.has_varied,
            "ratios": dict(intake.ratios),
            "clocks": [tuple(clock) for clock in self._clocks],
            "tally": self.tally._asdict() | {"repeats": examiner.repeats},
            "seen": list(examiner.seen),
        }

    def restore(self, stored: Mapping[str, Any] | None) -> None:
        if stored is None:
            return
        variables, intake, examiner = self._problem.variables, self.intake, self._examiner
        training, tally = load(Training, schema.TRAINING, stored, variables.device), dict(stored["tally"])
        anchor, *numbers = training.step_size
        self.training = training._replace(
            **{name: each(self._cast, getattr(training, name)) for name in FIELDS_BY_VARIABLE},
            step_size=StepSize(self._cast(anchor), *(part.double() for part in numbers)),
            slope=training.slope.double(),
        )
        intake.rows, intake.is_loaded = Rows.restore(stored, variables.batched), True
        intake.has_varied = stored["has_varied"]
        intake.ratios = {key: sums.to(variables.device) for key, sums in stored["ratios"].items()}
        examiner.repeats = tally.pop("repeats")
        examiner.seen = [part.to(variables.device) for part in stored["seen"]]
        self.tally, self._clocks = Tally(**tally), [Clock(*clock) for clock in stored["clocks"]]

    def _cast(self, tensor: Tensor) -> Tensor:
        return tensor.to(self._layout.dtype).contiguous()


def _blank_out(sample: Sample) -> Sample:
    """Blank out the members with no finite values, so that they learn nothing from the batch."""
    reading, usable = sample.reading, sample.is_usable.unsqueeze(1)
    return sample._replace(
        reading=reading._replace(
            loss=reading.loss.where(sample.is_usable, math.nan),
            rows=reading.rows.where(usable, math.nan),
            presence=reading.presence * usable,
        ),
        gradients={name: gradient.where(usable, 0.0) for name, gradient in sample.gradients.items()},
    )
