"""Programs whose rows are soft: minimise gᵀd + ½dᵀBd + ½μ‖violation of low ≤ Ad ≤ high‖² within the bounds.

Such a program always has a solution, and its multipliers μ·violation stay small however nearly the rows
depend on each other. B is a limited-memory BFGS matrix. All here is about one member, in plain vectors.
"""

import torch
from torch import Tensor

from ...batch.clock import check_clock
from ...linalg import LowRank, Operator, times
from ..program import FAILED, SOLVED, Guess, Solution
from .descent import Descent, search_line
from .gram import Gram
from .inverse import Inverse

# Each face of the bounds takes a new Gram matrix. If these do not find the right one, the next iteration of
# the caller goes on from the last.
FACES = 10


class SoftProgram:
    """Keeps its factorisation, so that a solve with other limits of the rows costs little."""

    def __init__(
        self,
        hessian: LowRank,
        gradient: Tensor,
        rows: Operator,
        bounds: tuple[Tensor, Tensor],
        penalty: float,
    ) -> None:
        self._hessian, self._gradient, self._rows, self._penalty = hessian, gradient, rows, penalty
        self._lower, self._upper = bounds
        self._pinned: Tensor | None = None

    def solve(self, low: Tensor, high: Tensor, guess: Guess) -> Solution:
        """Solve by primal-dual active-set passes on the bounds. Even a FAILED step lowers the function."""
        lower, upper, (multipliers, sides) = self._lower, self._upper, guess
        sides = sides.sign().where(torch.where(sides > 0, upper, lower).isfinite(), 0.0)
        tried = []
        for _ in range(FACES):
            check_clock()
            pinned = (sides != 0) | (lower == upper)
            start = torch.where(sides > 0, upper, lower).where(pinned, 0.0)
            step, multipliers = self._solve_face(pinned, start, low, high, multipliers)
            inside, pressure = step.clamp(lower, upper), torch.zeros_like(step)
            if bool(pinned.any()):
                pressure -= (
                    self._gradient + self._times_hessian(step) + self._rows.transposed_times(multipliers)
                )
                pressure *= (pressure * sides > 0) | (lower == upper)
            wanted = torch.where(pinned, pressure.sign() * sides.abs(), (step - inside).sign())
            if (wanted == sides).logical_or_(lower == upper).all():
                outcome = SOLVED if self._solver.is_exact else FAILED
                return Solution(inside, multipliers, pressure, torch.tensor(outcome, device=step.device))
            sides = wanted
            tried.append((*self._search(inside, low, high), multipliers, pressure))
        _, step, multipliers, pressure = min(tried, key=lambda found: found[0])
        return Solution(step, multipliers, pressure, torch.tensor(FAILED, device=step.device))

    def _solve_face(
        self, pinned: Tensor, start: Tensor, low: Tensor, high: Tensor, guess: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Give the step and its multipliers, with the `pinned` variables held at `start`."""
        if self._pinned is None or not pinned.equal(self._pinned):
            self._pinned, self._inverse = pinned, Inverse(self._hessian, pinned)
            self._solver: Gram | Descent = Gram(self._rows, self._inverse, self._penalty)
        gradient = self._gradient
        if bool(start.any()):
            gradient, change = gradient + self._times_hessian(start), self._rows.times(start)
            low, high = low - change, high - change
        while (found := self._solver.solve(gradient, low, high, guess)) is None:
            self._solver = Descent(self._rows, self._hessian, self._inverse, pinned, self._penalty)
        return found[0] + start, found[1]

    def _search(self, step: Tensor, low: Tensor, high: Tensor) -> tuple[float, Tensor]:
        """Give the least value on the way to `step`, and its point."""
        slope, curvature = float(self._gradient @ step), float(self._times_hessian(step) @ step)
        change = self._rows.times(step)
        length = min(search_line(slope, curvature, (0 * change, change, low, high), self._penalty), 1.0)
        excess = length * change - (length * change).clamp(low, high)
        value = length * (slope + 0.5 * length * curvature) + 0.5 * self._penalty * float(excess @ excess)
        return value, length * step

    def _times_hessian(self, vector: Tensor) -> Tensor:
        return times(self._hessian, vector.unsqueeze(0))[0]
