"""Compares a few batches at one point, to find a closure that no longer changes, or per-sample rows."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..batch import largest
from ..constraints import Constraint
from ..problem.base import Problem
from ..problem.rows import Rows
from ..stochastic import per_sample
from ..stochastic.sample import Reading
from ..stochastic.training import Training
from .revision import ROUNDING_POWER

# Every so many steps the iterate stays, so that the next closure shows whether the data still change.
PERIOD = 32
SLOPE_ROUNDING = 1e-2  # Near a solution the gradient is mostly rounding, which must not pass for a change.


class Examiner:
    def __init__(self, problem: Problem, detects: bool) -> None:
        self._problem, self._detects = problem, detects
        self.seen: list[Tensor] = []  # on each batch under comparison: the values, and the slope
        self.repeats = 0  # batches in a row that gave the same values as the one before

    def forget(self) -> None:
        self.seen, self.repeats = [], 0

    def is_due(self, steps: int) -> bool:
        """Tell whether the batch of this step is to be compared with others."""
        return bool(self.seen) or _examines(steps) or (self._detects and steps % PERIOD == 1)

    def compare(
        self,
        training: Training,
        found: tuple[Reading, Tensor],
        batch: tuple[Rows, Mapping[str, Constraint]],
        steps: int,
    ) -> bool:
        """Compare a batch's values and gradient with those before, and tell whether another should follow."""
        (reading, gradient), (rows, constraints), processes = found, batch, self._problem.processes
        slope = torch.linalg.vector_norm(gradient, dim=1, keepdim=True)
        self.seen.append(torch.cat([reading.loss.unsqueeze(1), reading.rows, slope], 1))
        is_same = self._detects and len(self.seen) > 1 and self._agree(training, *self.seen[-2:])
        self.repeats = self.repeats + 1 if is_same else 0
        suspects = per_sample.find_suspects(constraints) if _examines(steps) else {}
        if _examines(steps) and processes.holds_anywhere(bool(suspects)):
            if len(self.seen) < per_sample.BATCHES:
                return True
            per_sample.check_rows(rows, suspects, torch.stack(self.seen)[:, :, 1:-1])
            processes.holds_anywhere(False)  # Here the others hear of a refusal.
        return self._detects and (is_same or (len(self.seen) == 1 and steps % PERIOD == 1))

    def _agree(self, training: Training, old: Tensor, new: Tensor) -> bool:
        # A row near its limit is a small difference of terms as large as its gradient times the parameters.
        lengths = torch.linalg.vector_norm(training.jacobian, dim=2)
        lengths = lengths if training.keeps_jacobian else training.rows.slopes.lengths
        terms = torch.nn.functional.pad(lengths * largest(training.iterate)[:, None], (1, 1))
        tolerance = self._problem.epsilon**ROUNDING_POWER * (new.abs() + terms)
        tolerance[:, -1] = SLOPE_ROUNDING * new[:, -1]
        return bool((((new - old).abs() <= tolerance) | (new.isnan() & old.isnan())).all())


def _examines(steps: int) -> bool:
    """Tell whether this step is among those that look for a row for each sample."""
    return steps <= 2 * PERIOD and (steps - 1) % PERIOD < per_sample.BATCHES
