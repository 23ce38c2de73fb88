"""The rule for a few rows: a pass for each, their average Jacobian, and the multipliers from a QP."""

from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..compiler import fused
from .estimates import RowRecord, recent_share
from .sample import Pass, Sample
from .training import Metric, Observation, Pull, StepContext, Training, estimate_error, find_ceiling

NORMAL_SHARE = 0.3  # of a step, that one violated row may claim, like δ in the paper's (2.7)
JACOBIAN_RATE = 0.1  # the newest batch's share in the average
MULTIPLIERS_RATE = 0.05  # and the newest subproblem's share in the multipliers
STABILISATION = 0.01  # Nearly dependent rows would magnify their noise, so the multipliers are held back.
SWEEPS = 12  # over several rows. The next step goes on from there, so they need not converge.


class JacobianRule:
    """The `RowRule` that keeps the Jacobian."""

    def choose_passes(self, training: Training, presence: Tensor, steps: int) -> dict[str, Pass]:
        return _list_passes(*presence.shape, presence.device)

    def observe(
        self, training: Training, sample: Sample, context: StepContext
    ) -> tuple[Training, Observation]:
        """The average Jacobian stands in for a missing row, as that of a group which the batch lacks."""
        gradient, *rows = sample.gradients.values()
        presence = sample.reading.presence
        record = training.rows
        visits = record.slopes.visits + (presence > 0)
        numbers = presence, visits.reciprocal().clamp_(JACOBIAN_RATE, 1.0), record.multipliers
        columns = zip(rows, *(part.unbind(1) for part in (training.jacobian, *numbers)), strict=True)
        points = None if training.average is training.iterate else (training.iterate, training.average)
        squares, *slopes = context.layout.run(_take_in, gradient, tuple(columns), points)
        means = record.means
        if slopes:
            means = means._replace(
                gaps=means.gaps.lerp(torch.stack(slopes, 1), recent_share(context.averaged))
            )
        record = record._replace(means=means, slopes=record.slopes._replace(visits=visits))
        training = training.note_slope(squares, context.steps)._replace(rows=record)
        errors = estimate_error(training.slope.unsqueeze(1), record.slopes.lengths, context.steps)
        errors *= record.measure_excess(record.filter.values).abs_() > 0
        return training, Observation(gradient, list(map(Pull, training.jacobian.unbind(1), errors.unbind(1))))

    def correct(
        self, training: Training, sample: Sample, metric: Metric, context: StepContext
    ) -> tuple[Training, list[Pull]]:
        rows = training.jacobian.unbind(1)
        sums = torch.stack(context.layout.run(_multiply, rows, *metric[:3]), 1).view(
            -1, len(rows), len(rows) + 2
        )
        record, change = _solve_multipliers(training.rows, sums, metric.gain, training.slope)
        return training._replace(rows=record), list(map(Pull, rows, change.unbind(1)))

    def predict(self, training: Training, changes: list[Tensor]) -> Training:
        rows = training.rows
        change = torch.addcmul(torch.stack(changes, 1), rows.filter.drift, rows.reach)
        return training._replace(rows=rows._replace(filter=rows.filter.advance(change)))

    def get_multipliers(self, rows: RowRecord) -> Tensor:
        return rows.multipliers


@lru_cache(4)
def _list_passes(members: int, m: int, device: torch.device) -> dict[str, Pass]:
    units = torch.eye(m, dtype=torch.float64, device=device).expand(members, m, m).unbind(1)
    return {"loss": Pass(True, None)} | {f"row {row}": Pass(False, unit) for row, unit in enumerate(units)}


def _take_in(gradient: Tensor, rows: tuple[Any, ...], points: tuple[Tensor, Tensor] | None) -> list[Tensor]:
    """Update the average Jacobian and turn the loss's gradient into the Lagrangian's, entry by entry.

    The terms are the loss's squared slope, and half of each slope from the average to the iterate.
    """
    parts, lagrangian = [gradient], gradient
    for total, average, presence, weight, multiplier in rows:
        parts.append((total / presence).where(presence > 0, average))
        average.copy_(average.lerp(parts[-1], weight))
        lagrangian = lagrangian + parts[-1] * multiplier
    terms = [gradient.square()]
    if points is not None:
        offset = (points[0] - points[1]) * 0.5
        terms += [part * offset for part in parts]
    gradient.copy_(lagrangian)
    return terms


def _multiply(rows: tuple[Tensor, ...], drive: Tensor, sizes: Tensor, roots: Tensor) -> list[Tensor]:
    """Give the terms of each row's products through B⁻¹ with the rows and the drive, and its free squares."""
    inverse, terms = sizes / roots, []
    for row in rows:
        scaled = row * inverse
        terms += [*(scaled * other for other in (*rows, drive)), row.square().where(sizes > 0, 0.0)]
    return terms


@fused
def _solve_multipliers(
    rows: RowRecord, sums: Tensor, gain: Tensor, slope: Tensor
) -> tuple[RowRecord, Tensor]:
    """Solve the subproblem's dual, and move the multipliers towards its answer. Also gives the difference.

    `sums` are those of `_multiply`. The dual is minimised in one multiplier at a time (Hildreth, 1957).
    """
    gram, free, lengths = sums[:, :, :-2], sums[:, :, -2], sums[:, :, -1].sqrt()
    diagonal = gram.diagonal(dim1=1, dim2=2)
    reach, ceiling = (diagonal * gain.unsqueeze(1)).sqrt(), find_ceiling(slope, lengths)
    low, high = rows.ask_for_changes(reach, NORMAL_SHARE)
    stiffness = diagonal * (1 + STABILISATION)
    wanted = [rows.multipliers[:, row] for row in range(gram.shape[1])]
    changes = rows.filter.drift * reach - free  # of the rows, under the multipliers that are wanted so far
    gram = gram + torch.diag_embed(stiffness - diagonal)
    for row in [*range(len(wanted))] * (1 + SWEEPS * (len(wanted) > 1)):
        above, below = (
            wanted[row] + (changes[:, row] - side[:, row]) / stiffness[:, row] for side in (high, low)
        )
        new = (above.clamp_min(0.0) + below.clamp_max(0.0)).clamp(-ceiling[:, row], ceiling[:, row])
        new = new.where(reach[:, row] > 0, 0.0)
        changes, wanted[row] = changes - gram[:, row] * (new - wanted[row]).unsqueeze(1), new
    change = torch.stack(wanted, 1) - rows.multipliers
    multipliers, slopes = rows.multipliers + MULTIPLIERS_RATE * change, rows.slopes._replace(lengths=lengths)
    return rows._replace(multipliers=multipliers, reach=reach, slopes=slopes), change
