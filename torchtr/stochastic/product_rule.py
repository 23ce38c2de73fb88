"""The rule for many rows: at most three passes, each a product of the transposed Jacobian with one vector.

The multipliers follow the rows' filtered values, by a proportional and an integral term (as in Stooke, Achiam
and Abbeel, 2020). Their gains need no tuning, but come from the diagonal of JB⁻¹Jᵀ, which visits to single
rows keep up to date. What the diagonal leaves out is measured along each correction, as for a Cauchy step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..compiler import fused
from .estimates import MAX_GAIN, RowRecord, Slopes
from .sample import Pass, Sample
from .training import (
    Metric,
    Observation,
    Pull,
    StepContext,
    Training,
    estimate_error,
    find_ceiling,
    limit_step,
)

EARLY_STEPS = 64  # have a visit each. After that the scales change slowly, and every other step has one.
LOSS_PERIOD = 8  # Every so many steps the visit goes to the loss, whose slope sets the multipliers' ceiling.
CROWDING_RATE = 0.3  # the newest correction's share in its geometric mean
INTEGRAL_GAIN = 0.25  # of the filter's gain: the share of a correction that stays, which damps it critically
# Noise inflates the diagonal, so a correction is this multiple of one that would give the change asked for.
PROPORTIONAL_GAIN = 1.5
MAX_BOOST = 4.0  # A violation that lasts raises that by up to this factor.
# Rows that already move at this share of their reach need no more pull. Their multipliers would wind up.
MAX_PACE = 0.5
# The newest visit's share in a row's sizes. The means are plain, since a size too small does most harm.
VISIT_RATE = 0.3


class Scales(NamedTuple):
    """Each is (members, 1), but for the last."""

    step: Tensor  # the sum of the step sizes
    inverse: Tensor  # the size of B⁻¹
    slope: Tensor  # the greatest length of the loss's gradient


class ProductRule:
    """The `RowRule` that never forms the Jacobian. A row pulls only in the batches that have it."""

    def choose_passes(self, training: Training, presence: Tensor, steps: int) -> dict[str, Pass]:
        rows = training.rows
        urgency, marks = _rank_visits(rows, presence)
        pulls, corrects, has_candidate = marks.any(0).tolist()
        passes = {"lagrangian": Pass(True, rows.multipliers if pulls else None)}
        if corrects:
            passes["correction"] = Pass(False, rows.corrections)
        if pulls and steps % LOSS_PERIOD == 0:
            passes["loss"] = Pass(True, None)
        elif has_candidate and (steps < EARLY_STEPS or steps % 2):
            passes["visit"] = Pass(False, torch.zeros_like(urgency).scatter_(1, urgency.argmax(1, True), 1.0))
        return passes

    def observe(
        self, training: Training, sample: Sample, context: StepContext
    ) -> tuple[Training, Observation]:
        gradient = sample.gradients["lagrangian"]
        plain = gradient if sample.passes["lagrangian"].weights is None else sample.gradients.get("loss")
        if plain is not None:
            training = training.note_slope(context.layout.run(_square, plain)[0], context.steps)
        if (pull := sample.gradients.get("correction")) is None:
            return training, Observation(gradient, [])
        error = estimate_error(training.slope, context.layout.run(_square, pull)[0].sqrt_(), context.steps)
        return training, Observation(gradient, [Pull(pull, error)])

    def correct(
        self, training: Training, sample: Sample, metric: Metric, context: StepContext
    ) -> tuple[Training, list[Pull]]:
        rows, presence = training.rows, sample.reading.presence
        row, pull = sample.gradients.get("visit"), sample.gradients.get("correction")
        sums = torch.stack(context.layout.run(_measure, *metric[:3], row, pull), 1)
        # The sizes of the step and of B⁻¹ change far more quickly than the visits come round.
        scales = Scales(sums[:, :1], sums[:, :1].square() / metric.gain.unsqueeze(1), training.slope)
        if row is not None and (chosen := sample.passes["visit"].weights) is not None:
            rows = _note_visit(rows, chosen * presence, sums[:, 1:4], scales)
        effect = None if pull is None else sums[:, -3:]
        rows, crowding, taken = _update_multipliers(rows, presence, training.crowding, effect, scales)
        return training._replace(rows=rows, crowding=crowding), [] if pull is None else [
            Pull(pull, taken[:, 0])
        ]

    def predict(self, training: Training, changes: list[Tensor]) -> Training:
        """The filter predicts no change, since a lasting correction only offsets as much of a drift."""
        return training

    def get_multipliers(self, rows: RowRecord) -> Tensor:
        return rows.multipliers * rows.attendance.frequency


def _square(gradient: Tensor) -> list[Tensor]:
    return [gradient.square()]


def _measure(
    drive: Tensor, sizes: Tensor, roots: Tensor, row: Tensor | None, pull: Tensor | None
) -> list[Tensor]:
    """Give the terms of the step's size, of what a visit finds, and of the correction's effect."""
    terms = [sizes]
    if row is not None:
        terms += [row.square(), row.square() * sizes / roots, row.abs() * sizes]
    if pull is not None:
        terms += [pull * limit_step(pull, sizes, roots), pull * drive * sizes / roots, pull.abs() * sizes]
    return terms


@fused
def _rank_visits(rows: RowRecord, presence: Tensor) -> tuple[Tensor, Tensor]:
    """Rank the rows that pull or are violated by how long they have waited, with the unknown ones first.

    Also tells for each member whether it has any multiplier, any correction, and any row to visit.
    """
    values, pulls, corrects = rows.filter.values, rows.multipliers != 0, rows.corrections != 0
    matters = pulls | corrects | (values < rows.limits[:, 0]) | (values > rows.limits[:, 1])
    waited = rows.attendance.age - rows.slopes.visited * (rows.slopes.visits > 0).double()
    urgency = (presence * (1 + waited) / (1 + rows.slopes.visits).sqrt()).where(matters, 0.0)
    return urgency, torch.stack([pulls.any(1), corrects.any(1), (urgency > 0).any(1)], 1)


@fused
def _note_visit(rows: RowRecord, presence: Tensor, found: Tensor, scales: Scales) -> RowRecord:
    """Take in the squared length, the response and the reach `found` for the one row with a `presence`."""
    old, is_visited = rows.slopes, (presence > 0) & (found > 0).all(1, True)

    def blend(known: Tensor, new: Tensor) -> Tensor:
        return (
            (known + VISIT_RATE * (new - known))
            .where(known > 0, new)
            .where(is_visited & new.isfinite(), known)
        )

    slopes = Slopes(
        old.visits + (presence > 0).double(),
        rows.attendance.age.where(presence > 0, old.visited),
        blend(old.lengths, found[:, :1].sqrt() / presence),
        blend(old.responses, found[:, 1:2] / presence.square() / scales.inverse),
        blend(old.reaches, found[:, 2:] / presence / scales.step),
    )
    return rows._replace(slopes=slopes)


@fused
def _update_multipliers(
    rows: RowRecord, presence: Tensor, crowding: Tensor, effect: Tensor | None, scales: Scales
) -> tuple[RowRecord, Tensor, Tensor]:
    """Take this step's correction c into the multipliers, and choose the next.

    `effect` holds three changes of cᵀ·rows: by c itself, by the step without c, and the most by any step.
    Returns the rows, their crowding, and the share of c to take, (members, 1).
    """
    diagonal, reach = _fill(rows.slopes.responses) * scales.inverse, _fill(rows.slopes.reaches) * scales.step
    assumed = crowding
    applied, taken = rows.corrections * presence, torch.ones_like(scales.step)
    if effect is not None:
        own, free, most = effect[:, 0], effect[:, 1], effect[:, 2]
        measured = own / (diagonal * applied.square()).sum(1)
        measured = measured.where(measured.isfinite() & (measured > 0), assumed)
        crowding = assumed * (CROWDING_RATE * (measured / assumed).log2()).exp2()
        room = ((MAX_PACE * most - free) / own).nan_to_num(1.0)
        taken = (assumed / measured).minimum(room).clamp(0.0, 1.0).unsqueeze(1)
    control = rows.filter.choose_gain(rows.attendance).clamp_max(MAX_GAIN)
    multipliers = rows.multipliers + INTEGRAL_GAIN * control * taken * applied
    lasting = rows.measure_excess(rows.means.values[:, 1:]).abs() / rows.measure_error()
    boost = lasting.nan_to_num(0.0).clamp(1.0, MAX_BOOST).minimum(MAX_GAIN / control)
    stiffness = diagonal * crowding.unsqueeze(1) / (PROPORTIONAL_GAIN * boost)
    low, high = rows.ask_for_changes(reach, 1.0)
    wanted = (multipliers - high / stiffness).clamp_min(0.0) + (multipliers - low / stiffness).clamp_max(0.0)
    ceiling = find_ceiling(scales.slope, _fill(rows.slopes.lengths) * rows.attendance.frequency)
    # Together the rows must not drown the loss either. They share the ceiling as orthogonal ones would.
    ceiling = ceiling / (wanted != 0).double().sum(1, True).clamp_min(1.0).sqrt()
    corrections = (wanted.clamp(-ceiling, ceiling) - multipliers).where(stiffness > 0, 0.0)
    return rows._replace(multipliers=multipliers, corrections=corrections, reach=reach), crowding, taken


def _fill(sizes: Tensor) -> Tensor:
    """Give the rows that have shown no gradient the mean size of the others, or zero if there are none."""
    known = (sizes > 0).double().sum(1, True)
    return sizes.where(sizes > 0, sizes.sum(1, True) / known.clamp_min(1.0))
