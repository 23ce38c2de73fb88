"""One step on a batch: Adam's, changed as little as it takes to bring the rows towards their limits.

The functions that `Layout.run` is given work entry by entry, as `fusion.loops` describes.
"""

from typing import Any

import torch
from torch import Tensor

from ..compiler import fused
from ..compiler.loops import ByParameter, add_sums
from .estimates import RowRecord, observe_rows, recent_share
from .sample import Reading, Sample
from .step_size import StepSize, check_approach, check_rows, find_size, follow_way
from .training import Metric, Pull, RowRule, StepContext, Training, limit_step

ADAM_EPSILON = 1e-3  # of the mean root: Adam's ε, in a form that has no unit


def observe(
    training: Training, sample: Sample, rule: RowRule, context: StepContext
) -> tuple[Training, Tensor, list[Tensor]]:
    """Take a sample into the averages. Also returns the Lagrangian's gradient, and sums for `take_step`."""
    weight = sample.reading.loss.new_full((len(training.slope), 1), recent_share(context.averaged))
    step_size = training.step_size
    rows, fields = _take_in_values(training.rows, sample.reading, weight, step_size[1:], step_size.is_used)
    training = training._replace(rows=rows, step_size=StepSize(step_size.anchor, *fields))
    training, (gradient, errors) = rule.observe(training, sample, context)
    given = gradient, tuple(map(tuple, errors)), *training.moments
    way = (training.average, step_size.anchor, 1 / (context.steps + 1)) if step_size.is_used else None
    sums = [
        context.layout.run(_update_averages, *given, first, second, way, parameters=parameters)
        for parameters, _, _, first, second in context.stretches
    ]
    return training, gradient, add_sums(sums)


@fused
def _take_in_values(
    rows: RowRecord, reading: Reading, weight: Tensor, fields: tuple[Tensor, ...], finds_step_size: bool
) -> tuple[RowRecord, tuple[Tensor, ...]]:
    """Update the rows' estimates, and the `fields` of the step size that follow its anchor."""
    fields = check_approach(fields, rows, reading) if finds_step_size else fields
    return observe_rows(rows, reading, weight), fields


def _update_averages(
    gradient: Tensor,
    errors: tuple[Pull, ...],
    momentum: Tensor,
    squares: Tensor,
    first: tuple[float, float],
    second: tuple[float, float],
    way: tuple[Tensor, Tensor, float] | None,
) -> list[Any]:
    """The multipliers in the gradient are older than the batch, so its noise adds no bias."""
    momentum.copy_(momentum * first[0] + gradient * first[1])
    new = sum(((direction * weight).square() for direction, weight in errors), gradient.square())
    squares.copy_(squares * second[0] + new * second[1])
    return [] if way is None else [squares.sqrt(), *follow_way(gradient, *way)]


def take_step(
    training: Training,
    sample: Sample,
    observed: tuple[Tensor, list[Tensor]],
    rule: RowRule,
    context: StepContext,
) -> Training:
    """Move the iterate and its average, with what `observe` has given. The gradient is overwritten."""
    training, metric = _build_metric(training, *observed, context)
    training, pulls = rule.correct(training, sample, metric, context)
    given = (training.iterate, context.bounds, *metric[:3], tuple(map(tuple, pulls)))
    changes = []
    for parameters, rate, *_ in context.stretches:
        weight = recent_share(context.averaged) if rate.lr is None else None
        average = None if training.average is training.iterate else training.average
        changes.append(context.layout.run(_move, *given, average, weight, parameters=parameters))
    return rule.predict(training, add_sums(changes))


def _move(
    x: Tensor,
    bounds: tuple[Tensor, Tensor] | None,
    drive: Tensor,
    sizes: Tensor,
    roots: Tensor,
    pulls: tuple[Pull, ...],
    average: Tensor | None,
    weight: float | None,
) -> list[Tensor]:
    """Give the slope of each pull along the step. Without a `weight` the average is the iterate."""
    step = drive / roots * sizes
    if pulls:  # Adam's own step needs no trust region, and under an `lr` it must stay as it is.
        pulled = sum((direction * factor for direction, factor in pulls), drive)
        step = limit_step(pulled, sizes, roots).where(
            sum((factor.abs() for _, factor in pulls[1:]), pulls[0][1].abs()) > 0, step
        )
    step = 0.0 - step
    moved = x + step
    if bounds is not None:
        moved = moved.clamp(*bounds)
        step = moved - x
    x.copy_(moved)
    if average is not None:
        moved = moved if weight is None else average.lerp(moved, weight)
        average.copy_(moved if bounds is None else moved.clamp(*bounds))  # against rounding
    return [direction * step for direction, _ in pulls]


def find_blocked(x: Tensor, gradient: Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
    return ((x <= bounds[0]) & (gradient >= 0)) | ((x >= bounds[1]) & (gradient <= 0))


def _build_metric(
    training: Training, gradient: Tensor, observed: list[Tensor], context: StepContext
) -> tuple[Training, Metric]:
    """Build B and the drive, and update the step size. `observed` has the sums of `_update_averages`."""
    layout, x, step_size = context.layout, training.iterate, training.step_size
    decays = any(stretch.rate.weight_decay for stretch in context.stretches)
    drive, roots = layout.get_room("drive") if decays else None, layout.get_room("roots")
    if step_size.is_used:
        total, slope, squares = observed
        step_size, factors = step_size.update(
            slope, squares, check_rows(training.rows), layout, context.steps
        )
        floor = (total * (ADAM_EPSILON / x.shape[1])).clamp_min_(torch.finfo(x.dtype).tiny ** 0.5)
        way = training.average, step_size.anchor, *map(ByParameter, factors)
    sums = []
    for parameters, rate, is_idle, *_ in context.stretches:
        own = (way, floor) if rate.lr is None else (0.0 if is_idle else rate.lr, float(rate.eps))
        decay = None if drive is None else (drive, rate.weight_decay)
        given = (gradient, *training.moments, roots, *own, decay, x, context.bounds)
        sums.append(layout.run(_fill_metric, *given, parameters=parameters))
    gain, noise = add_sums(sums)
    if step_size.is_used:
        step_size.note_noise(noise, context.steps)
        training = training._replace(step_size=step_size)
    return training, Metric(training.moments.momentum if drive is None else drive, gradient, roots, gain)


def _fill_metric(
    gradient: Tensor,
    momentum: Tensor,
    squares: Tensor,
    roots: Tensor,
    lr: Any,
    floor: Any,
    decay: tuple[Tensor, float] | None,
    x: Tensor,
    bounds: tuple[Tensor, Tensor] | None,
) -> list[Tensor]:
    """Put the step sizes in the gradient's place. Gives a full step's gain, and the loss that its noise adds.

    `lr` is a number, or what the step size is found from.
    """
    roots.copy_(squares.sqrt() + floor)
    sizes, drive = find_size(*lr) if isinstance(lr, tuple) else squares * 0.0 + lr, momentum
    if decay is not None:
        drive = momentum + x * roots * decay[1]
        decay[0].copy_(drive)
    if bounds is not None:
        # A variable that is pressed against a bound can do nothing for the rows.
        sizes = (sizes * 0.0).where(find_blocked(x, drive, bounds), sizes)
    terms = [sizes * roots, gradient.square() * sizes / roots * 0.5]
    gradient.copy_(sizes)
    return terms
