"""The rule for a few rows: a pass for each, their average Jacobian, and the multipliers from a QP."""

from typing import Any

import torch
from torch import Tensor

from ..batch import TINY
from ..fusion import fused
from ..linalg import Dense
from ..qp import Guess, Program, Solver
from .estimates import RowRecord, recent_share
from .sample import Pass, Sample
from .training import NORMAL_SHARE, Metric, Pull, StepContext, Training, find_ceiling

JACOBIAN_RATE = 0.1  # the newest batch's share in the average
MULTIPLIERS_RATE = 0.05  # and the newest subproblem's share in the multipliers
STABILISATION = 0.01  # Nearly dependent rows would magnify their noise, so the multipliers are held back.
MAX_SCALED_CHANGE = 1e6  # of a row, in full steps: no limit, but a finite one for the QP


class JacobianRule:
    """The `RowRule` that keeps the Jacobian."""

    def choose_passes(self, training: Training, presence: Tensor, steps: int) -> dict[str, Pass]:
        units = torch.eye(presence.shape[1], dtype=presence.dtype, device=presence.device)
        return {"loss": Pass(True, None)} | {
            f"row {row}": Pass(False, unit) for row, unit in enumerate(units)
        }

    def observe(self, training: Training, sample: Sample, context: StepContext) -> tuple[Training, Tensor]:
        """The average Jacobian stands in for a missing row, as that of a group which the batch lacks."""
        (gradient, *rows), presence, record = (
            sample.gradients.values(),
            sample.reading.presence,
            training.rows,
        )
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
        return training.note_slope(squares, context.steps)._replace(rows=record), gradient

    def correct(
        self, training: Training, sample: Sample, metric: Metric, context: StepContext
    ) -> tuple[Training, list[Pull]]:
        rows = training.jacobian.unbind(1)
        sums = torch.stack(context.layout.run(_multiply, rows, *metric[:3]), 1).view(
            -1, len(rows), len(rows) + 2
        )
        record, matrix, sides, scale, guess = _pose_program(training.rows, sums, metric.gain)
        wanted = _solve_multipliers(context.solver, matrix, sides, guess)
        record, change = _update_multipliers(record, wanted, scale, training.slope)
        return training._replace(rows=record), list(map(Pull, rows, change.unbind(1)))

    def predict(self, training: Training, changes: list[Tensor]) -> Training:
        rows = training.rows
        change = torch.addcmul(torch.stack(changes, 1), rows.filter.drift, rows.reach)
        return training._replace(rows=rows._replace(filter=rows.filter.advance(change)))

    def get_multipliers(self, rows: RowRecord) -> Tensor:
        return rows.multipliers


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
    """Give the terms of each row's products through B⁻¹ with the rows and the drive, and its squares."""
    inverse, terms = sizes / roots, []
    for row in rows:
        scaled = row * inverse
        terms += [*(scaled * other for other in (*rows, drive)), row.square()]
    return terms


@fused
def _pose_program(
    rows: RowRecord, sums: Tensor, gain: Tensor
) -> tuple[RowRecord, Tensor, Tensor, Tensor, Tensor]:
    """Scale the Gram matrix JB⁻¹Jᵀ to a unit diagonal, and the limits of the rows' changes with it.

    These are changes beyond those that the present multipliers give. The last two results are the scale of
    the multipliers, and the present ones in it. `sums` are those of `_multiply`.
    """
    gram, free, lengths, gain = sums[:, :, :-2], sums[:, :, -2], sums[:, :, -1].sqrt(), gain.unsqueeze(1)
    norms = gram.diagonal(dim1=1, dim2=2).sqrt()
    reach, inverse = norms * gain.sqrt(), norms.reciprocal().nan_to_num(0.0, 0.0)
    matrix = gram * inverse.unsqueeze(1) * inverse.unsqueeze(2)
    matrix = matrix + torch.diag_embed(1 + STABILISATION - matrix.diagonal(dim1=1, dim2=2))
    low, high = rows.ask_for_changes(reach, NORMAL_SHARE)
    sides = (torch.stack([low, high], 1) + (free - rows.filter.drift * reach).unsqueeze(1)) / reach.unsqueeze(
        1
    )
    sides = sides.where((reach > 0).unsqueeze(1), 0.0).clamp(-MAX_SCALED_CHANGE, MAX_SCALED_CHANGE)
    rows = rows._replace(reach=reach, slopes=rows.slopes._replace(lengths=lengths))
    scale = norms / gain.sqrt().clamp_min(TINY)
    return rows, matrix, sides, scale, rows.multipliers * scale.nan_to_num(0.0)


def _solve_multipliers(solver: Solver, matrix: Tensor, sides: Tensor, multipliers: Tensor) -> Tensor:
    """Solve for the scaled multipliers that keep the rows' changes between the two `sides`.

    The QP's variables are those changes, so its Hessian is the inverse of the Gram `matrix`. It is small,
    and is solved on the CPU.
    """
    hessian, given, sides = torch.linalg.inv_ex(matrix)[0].cpu(), multipliers.cpu(), sides.cpu()
    none = given[:, :0]
    program = Program(
        Dense(hessian), -given, hessian[:, :0], none, none, sides[:, 0], sides[:, 1], 0 * given[:, 0]
    )
    return solver.solve(program, Guess(none, given), feasible=False).bound_multipliers.to(matrix.device)


@fused
def _update_multipliers(
    rows: RowRecord, wanted: Tensor, scale: Tensor, slope: Tensor
) -> tuple[RowRecord, Tensor]:
    """Move the multipliers towards the scaled ones that the QP has `wanted`, and give the difference."""
    ceiling = find_ceiling(slope, rows.slopes.lengths)
    wanted = (wanted / scale).nan_to_num(0.0, 0.0, 0.0).clamp(-ceiling, ceiling)
    change = wanted - rows.multipliers
    return rows._replace(multipliers=rows.multipliers + MULTIPLIERS_RATE * change), change
