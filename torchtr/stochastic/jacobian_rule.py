"""The rule for a few rows: a pass for each, their average Jacobian, and the multipliers from a QP."""

import torch
from torch import Tensor

from ..batch import TINY, apply
from ..fusion import fused
from ..linalg import Dense
from ..qp import Guess, Program, Solver
from .estimates import RowRecord, recent_share
from .layout import inner
from .sample import Pass, Sample
from .training import NORMAL_SHARE, Metric, StepContext, Training, find_ceiling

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
        visits, is_whole = record.slopes.visits + (presence > 0), bool((presence == 1).all())
        weights = visits.reciprocal().clamp_(JACOBIAN_RATE, 1.0).to(gradient.dtype)
        for place, (row, average) in enumerate(zip(rows, training.jacobian.unbind(1), strict=True)):
            if not is_whole:
                present = presence[:, place, None].to(row.dtype)
                torch.where(present > 0, row / present, average, out=row)
            average.lerp_(row, weights[:, place, None])
        training.note_slope(gradient, context.steps)
        means = record.means
        if training.average is not training.iterate:
            offset = training.iterate - training.average
            slopes = torch.stack([inner(part, offset) for part in (gradient, *rows)], 1).double()
            means = means._replace(gaps=means.gaps.lerp(slopes / 2, recent_share(context.averaged)))
        for multiplier, row in zip(record.multipliers.to(gradient.dtype).unbind(1), rows, strict=True):
            gradient.addcmul_(multiplier.unsqueeze(1), row)
        record = record._replace(means=means, slopes=record.slopes._replace(visits=visits))
        return training._replace(rows=record), gradient

    def correct(
        self, training: Training, sample: Sample, metric: Metric, context: StepContext
    ) -> tuple[Training, Tensor | None]:
        jacobian, record = training.jacobian, training.rows
        scaled = jacobian * metric.inverse.unsqueeze(1)
        gram, free = (scaled @ jacobian.mT).double(), apply(scaled, metric.drive).double()
        lengths = torch.linalg.vector_norm(jacobian, dim=2).double()
        record, matrix, sides, scale = _pose_program(record, gram, free, metric.gain, lengths)
        wanted = _solve_multipliers(context.solver, matrix, sides, record.multipliers * scale.nan_to_num(0.0))
        record, change = _update_multipliers(record, wanted, scale, training.slope.double())
        if not bool(change.any()):
            return training._replace(rows=record), None
        drive = torch.baddbmm(metric.drive.unsqueeze(1), change.to(jacobian.dtype).unsqueeze(1), jacobian)
        return training._replace(rows=record), drive.squeeze(1)

    def predict(self, training: Training, descent: Tensor) -> Training:
        rows = training.rows
        change = rows.filter.drift * rows.reach - apply(training.jacobian, descent)
        return training._replace(rows=rows._replace(filter=rows.filter.advance(change)))

    def get_multipliers(self, rows: RowRecord) -> Tensor:
        return rows.multipliers


@fused
def _pose_program(
    rows: RowRecord, gram: Tensor, free: Tensor, gain: Tensor, lengths: Tensor
) -> tuple[RowRecord, Tensor, Tensor, Tensor]:
    """Scale the Gram matrix JB⁻¹Jᵀ to a unit diagonal, and the limits of the rows' changes with it.

    These are changes beyond −`free`, which the present multipliers give. The last result scales those.
    """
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
    return rows, matrix, sides, norms / gain.sqrt().clamp_min(TINY)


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
