"""The dense back end for any device. Both of its methods do their linear algebra by qpth's routines."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, choose, combine, indices, put, take
from . import dual, stages
from .newton import Newton, make_identity
from .program import FAILED, Guess, Program, Solution, leave_unsolved
from .qpth_routines import pre_factor, solve_kkt

# qpth inverts Q, and the rows' Schur complement inherits all of its ill-conditioning. Adding the rows
# to Q as a penalty, this many times larger than Q, shares that between the two factorisations.
ROW_AUGMENTATION = 1e6
DIAGONAL_SHIFT = 2e-15  # on the unit diagonal of a matrix, so that rounding cannot make it indefinite


class QpthDirections(NamedTuple):
    """Which method to begin with, and how many members may be left FAILED, for the kernel to take."""

    begins_with_dual: bool = True  # and else with the interior-point method
    slow: int = 0  # that only take long
    hard: int = 0  # that need the interior-point method after the dual one


def solve(program: Program, guess: Guess, directions: QpthDirections) -> Solution:
    """Solve programs with dense Hessians on their own device."""
    slow, hard = directions.slow, max(directions.slow, directions.hard)
    if 0 < len(program.gradient) <= slow:
        return leave_unsolved(program)
    if not directions.begins_with_dual:
        return stages.solve(program, guess, _BlockFactors, slow)
    solution = dual.solve(program, guess, slow)
    if len(left := indices(solution.outcome == FAILED)) <= hard:
        return solution
    return put(solution, left, stages.solve(*take((program, guess), left), _BlockFactors, hard))


class _BlockFactors(Newton):
    """The Newton system as qpth's: Q holds the weights and a part of each row, G the rest of the rows."""

    passes = 5

    def factor(self, regularisation: Tensor) -> None:
        hessian, rows = self.program.hessian.to_dense(), self.program.rows
        count, size = rows.shape[1:]
        give = (
            apply(rows.square(), 1 / (self.program.hessian.get_diagonal() + self.weights)) / ROW_AUGMENTATION
        )
        regularisation = torch.where(regularisation + give > 0, regularisation, torch.inf)
        self.penalties = 1 / (regularisation + give)
        matrix = hessian.baddbmm(rows.mT, self.penalties[..., None] * rows)
        self.scales = (matrix.diagonal(dim1=1, dim2=2) + self.weights).rsqrt()
        matrix *= self.scales[:, :, None] * self.scales[:, None]
        matrix.diagonal(dim1=1, dim2=2).fill_(1 + DIAGONAL_SHIFT * size**0.5)
        # qpth raises for the whole batch if one Q is singular.
        matrix = choose(_is_safely_definite(matrix), matrix, make_identity(matrix))

        # What the penalty leaves of a row has this regularisation. Of many rows only the tightest need it.
        remainder = torch.where(give > 0, regularisation * (regularisation + give) / give, torch.inf)
        self.kept = (remainder / give).topk(min(count, 2 * size), largest=False).indices
        remainder, give = remainder.gather(1, self.kept), give.gather(1, self.kept)
        self.row_scales = (remainder + give).rsqrt()
        self.block = rows.take_along_dim(self.kept[..., None], 1)
        self.block *= self.row_scales[..., None] * self.scales[:, None]
        *self.q_factors, order, schur = pre_factor(matrix, self.block)
        schur.diagonal(dim1=1, dim2=2).add_(1 / (1 + give / remainder))
        self.schur_factors = (_unpivoted_lu(schur), order)

    def solve(self, force: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.program.rows
        force = self.scales * (force + combine(self.penalties * gap, rows))
        kept_gap = self.row_scales * gap.gather(1, self.kept)
        move, kept_change = solve_kkt(self.q_factors, self.block, self.schur_factors, -force, -kept_gap)
        move = self.scales * move
        change = self.penalties * (apply(rows, move) - gap)
        return move, change.scatter_add(1, self.kept, self.row_scales * kept_change)


def _is_safely_definite(matrix: Tensor) -> Tensor:
    """Tell which of these matrices with a diagonal near one are definite by more than rounding."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return (failure == 0) & (factor.diagonal(dim1=1, dim2=2).square() > DIAGONAL_SHIFT / 2).all(-1)


def _unpivoted_lu(matrix: Tensor) -> Tensor:
    """Compute packed LU factors of semidefinite matrices, slightly shifted.

    They come from Cholesky's, because torch's LU always pivots on the CPU.
    """
    factor = torch.linalg.cholesky_ex(
        (matrix + matrix.mT) / 2 + 10 * DIAGONAL_SHIFT * make_identity(matrix)
    ).L
    pivots = factor.diagonal(dim1=1, dim2=2)
    return (factor / pivots[:, None]).tril(-1) + (factor * pivots[:, None]).mT
