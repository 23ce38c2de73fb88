"""One step on a batch: Adam's, changed as little as it takes to bring the rows towards their limits."""

import torch
from torch import Tensor

from .estimates import observe_rows, recent_share, select
from .layout import inner
from .sample import Sample
from .step_size import check_rows
from .training import Metric, RowRule, StepContext, Training, limit_step

ADAM_EPSILON = 1e-3  # of the mean root: Adam's ε, in a form that has no unit


def observe(
    training: Training, sample: Sample, rule: RowRule, context: StepContext
) -> tuple[Training, Tensor]:
    """Take a sample into the averages. Also returns the Lagrangian's gradient on it."""
    weight = sample.reading.loss.new_full((len(training.slope), 1), recent_share(context.averaged))
    training = training._replace(rows=observe_rows(training.rows, sample.reading, weight))
    training, gradient = rule.observe(training, sample, context)
    training.moments.update(gradient, context.stretches)
    return training, gradient


def take_step(
    training: Training, sample: Sample, gradient: Tensor, rule: RowRule, context: StepContext
) -> Training:
    """Move the iterate and its average. The sample's gradients are overwritten."""
    x, metric = training.iterate, _build_metric(training, gradient, context)
    training, drive = rule.correct(training, sample, metric, context)
    if drive is None:
        descent = torch.mul(metric.drive, metric.inverse, out=gradient)
    else:
        descent = limit_step(drive, metric)
    if context.bounds is None:
        x -= descent
    else:
        moved = (x - descent).clamp_(*context.bounds)
        torch.sub(x, moved, out=descent)
        x.copy_(moved)
    if training.average is not x:
        for columns, rate, *_ in context.stretches:
            weight = recent_share(context.averaged) if rate.lr is None else 1.0
            select(training.average, columns).lerp_(select(x, columns), weight)
        if context.bounds is not None:
            training.average.clamp_(*context.bounds)  # against rounding
    return rule.predict(training, descent)


def find_blocked(x: Tensor, gradient: Tensor, bounds: tuple[Tensor, Tensor]) -> Tensor:
    return ((x <= bounds[0]) & (gradient >= 0)) | ((x >= bounds[1]) & (gradient <= 0))


def _build_metric(training: Training, gradient: Tensor, context: StepContext) -> Metric:
    """Build B and the drive, and update the step size by the Lagrangian's `gradient`, overwriting it."""
    (drive, squares), x, step_size = training.moments, training.iterate, training.step_size
    roots, floor = squares.sqrt(), None
    if step_size.is_used:
        floor = (ADAM_EPSILON * roots.mean(1, True)).clamp_min_(torch.finfo(x.dtype).tiny ** 0.5)
        is_trusted = check_rows(training.rows)
        sizes = step_size.update(training.average, gradient, is_trusted, context.layout, context.steps)
    else:
        sizes = torch.empty_like(x)
    if any(stretch.rate.weight_decay for stretch in context.stretches):
        drive = drive.clone()
    for columns, rate, is_idle, *_ in context.stretches:
        select(roots, columns).add_(rate.eps if rate.lr is not None or floor is None else floor)
        if rate.lr is not None:
            select(sizes, columns).fill_(0.0 if is_idle else rate.lr)
        if rate.weight_decay:
            select(drive, columns).addcmul_(
                select(x, columns), select(roots, columns), value=rate.weight_decay
            )
    if context.bounds is not None:
        # A variable that is pressed against a bound can do nothing for the rows.
        sizes.masked_fill_(find_blocked(x, drive, context.bounds), 0.0)
    metric = Metric(drive, sizes, roots, sizes / roots, inner(sizes, roots).double().unsqueeze(1))
    if step_size.is_used:
        step_size.note_noise(inner(gradient.square_(), metric.inverse) / 2, context.steps)
    return metric
