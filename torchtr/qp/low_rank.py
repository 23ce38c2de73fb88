"""The back end for diagonal plus low-rank Hessians, in time and memory linear in the variables.

Woodbury's identity reduces each Newton system to the Gram matrix of the basis and the rows.
"""

from typing import cast

import torch
from torch import Tensor

from ..batch import apply, combine
from ..batch.clock import check_clock
from ..linalg import LowRank
from ..linalg.dense import BLOCK_COLUMNS
from . import stages
from .check import Terms
from .faces import active_limits, next_row_sides
from .newton import Newton, safe_lu
from .program import Guess, Program, Solution

# The share of its diagonal by which the Schur complement is shifted, to cope with dependent rows.
SCHUR_SHIFT = 1e-14
ROW_EXCHANGES = 60  # Beyond these the interior-point method is the quicker way.
# Exchanges of all wrong rows at once that may fail to reduce their number, before one goes at a time.
MAX_SETBACKS = 3


def solve(program: Program, guess: Guess) -> Solution:
    """Solve programs with `LowRank` Hessians on their own device."""
    return stages.solve(program, guess, _Woodbury)


class _Woodbury(Newton):
    """(D + UᵀMU)⁻¹ = D⁻¹ − D⁻¹Uᵀ·core·UD⁻¹, where D includes the weights."""

    passes = 12

    def __init__(self, program: Program, weights: Tensor) -> None:
        super().__init__(program, weights)
        diagonal, self.basis, middle = cast(LowRank, program.hessian)
        self.inverse = (diagonal + weights).reciprocal_()
        rank = middle.shape[-1]
        gram = _gram(self.basis, program.rows, self.inverse)
        self.cross = gram[:, rank:, :rank]
        capacitance = middle @ gram[:, :rank, :rank]
        capacitance.diagonal(dim1=1, dim2=2).add_(1.0)
        self.core = safe_lu(torch.linalg.solve_ex, capacitance, middle)[0]
        self.schur = gram[:, rank:, rank:] - self.cross @ self.core @ self.cross.mT

    def choose_rows(self, terms: Terms, sides: Tensor) -> Tensor:
        """Settle the rows for this face of the box, in m dimensions, by block principal pivoting."""
        program, count = self.program, sides.shape[1]
        if not count:
            return sides
        unconstrained = terms.values + self._project(-program.gradient - terms.curvature)[1]
        fewest = sides.new_full((len(sides), 1), count + 1)
        setbacks = torch.zeros_like(fewest)
        for _ in range(ROW_EXCHANGES):
            check_clock()
            self.factor(torch.zeros_like(sides).masked_fill_(sides == 0, torch.inf))
            multipliers = self._solve_rows(unconstrained - active_limits(program, sides))
            values = unconstrained - apply(self.schur, multipliers)
            wanted = next_row_sides(program, sides, terms._replace(values=values, multipliers=multipliers))
            wrong = wanted != sides
            if not wrong.any():
                break
            number = wrong.sum(-1, keepdim=True)
            setbacks = (setbacks + 1) * (number >= fewest)
            fewest = fewest.minimum(number)
            # Murty's rule, the first wrong row alone, cannot cycle.
            sides = torch.where((setbacks <= MAX_SETBACKS) | (wrong.cumsum(-1) == 1), wanted, sides)
        return sides

    def factor(self, regularisation: Tensor) -> None:
        sizes = self.schur.diagonal(dim1=1, dim2=2).abs() + regularisation
        self.row_scales = torch.where(sizes > 0, sizes.rsqrt(), 0.0)
        matrix = self.schur * self.row_scales[:, :, None] * self.row_scales[:, None]
        matrix.diagonal(dim1=1, dim2=2).fill_(1 + SCHUR_SHIFT)
        self.factors = safe_lu(torch.linalg.lu_factor_ex, matrix)[:2]

    def solve(self, force: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        along_basis, values = self._project(force)
        change = self._solve_rows(values - gap)
        coefficients = apply(self.core, along_basis - combine(change, self.cross))
        move = force - combine(change, self.program.rows) - combine(coefficients, self.basis)
        return move.mul_(self.inverse), change

    def _project(self, force: Tensor) -> tuple[Tensor, Tensor]:
        """Compute UD⁻¹·force, and the change in Ad that `force` would cause with no row active."""
        scaled = self.inverse * force
        along_basis = apply(self.basis, scaled)
        low_rank_part = apply(self.cross, apply(self.core, along_basis))
        return along_basis, apply(self.program.rows, scaled) - low_rank_part

    def _solve_rows(self, violation: Tensor) -> Tensor:
        """Give the multipliers that take `violation` off the rows."""
        scaled = (self.row_scales * violation)[..., None]
        return self.row_scales * torch.linalg.lu_solve(*self.factors, scaled)[..., 0]


def _gram(basis: Tensor, rows: Tensor, weights: Tensor) -> Tensor:
    """Compute W·diag(weights)·Wᵀ, where W stacks the basis on the rows."""
    rank, size = basis.shape[1], basis.shape[1] + rows.shape[1]
    gram = weights.new_zeros(len(weights), size, size)
    room = weights.new_empty(len(weights), size, min(BLOCK_COLUMNS, weights.shape[1]))
    blocks = (whole.split(BLOCK_COLUMNS, -1) for whole in (basis, rows, weights.sqrt()[:, None]))
    for basis_block, row_block, roots in zip(*blocks, strict=True):
        block = room[..., : roots.shape[-1]]
        torch.mul(basis_block, roots, out=block[:, :rank])
        torch.mul(row_block, roots, out=block[:, rank:])
        gram.baddbmm_(block, block.mT)
    return gram
