"""The dense back end for any device, on qpth's batched block factorisation of the KKT system.

qpth's own loop is not used: it gives no status, stops for the whole batch at once, and returns an
early iterate when a direction has a zero. Nor is its `factor_kkt`, which keeps a global cache and
raises for the whole batch.
"""

import functools
import importlib
import threading
import warnings
from types import ModuleType

import torch
from torch import Tensor

from ..batch import apply, choose, combine
from . import stages
from .newton import Newton, diagonal, safe_lu
from .program import Guess, Program, Solution

# qpth inverts Q, and the rows' Schur complement inherits all of its ill-conditioning. Adding the rows
# to Q as a penalty, this many times larger than Q, shares that between the two factorisations.
_AUGMENTATION = 1e6
# Added to the unit diagonal of a matrix, so that rounding cannot make it indefinite; and if it still does.
_SHIFT, _LAST_SHIFT = 2e-15, 1e-9
_IMPORT_LOCK = threading.Lock()


def solve(program: Program, guess: Guess) -> Solution:
    """Solve programs with dense Hessians on their own device."""
    return stages.solve(program, guess, _BlockFactors)


@functools.cache
def _qpth() -> ModuleType:
    """qpth's KKT routines, imported late because they bring cvxpy with them."""
    # The import adds warning filters, and `catch_warnings` restores them only if threads take turns.
    with _IMPORT_LOCK, warnings.catch_warnings(), torch.device("cpu"):
        return importlib.import_module("qpth.solvers.pdipm.batch")


class _BlockFactors(Newton):
    """The Newton system as qpth's: Q holds the weights and a part of each row, G the rest of the rows."""

    passes = 5

    def factor(self, regularisation: Tensor) -> None:
        hessian, rows = self.program.hessian, self.program.rows
        assert isinstance(hessian, Tensor)
        count, size = rows.shape[1:]
        give = apply(rows.square(), 1 / (diagonal(self.program) + self.weights)) / _AUGMENTATION
        regularisation = torch.where(regularisation + give > 0, regularisation, torch.inf)
        self.penalties = 1 / (regularisation + give)
        matrix = hessian.baddbmm(rows.mT, self.penalties[..., None] * rows)
        self.scales = (matrix.diagonal(dim1=1, dim2=2) + self.weights).rsqrt()
        matrix *= self.scales[:, :, None] * self.scales[:, None]
        matrix.diagonal(dim1=1, dim2=2).fill_(1 + _SHIFT * size**0.5)
        # qpth raises for the whole batch if one Q is singular.
        matrix = choose(_cholesky(matrix)[1], matrix, _identity(matrix))

        # What the penalty leaves of a row has this regularisation. Of many rows only the tightest need it.
        remainder = torch.where(give > 0, regularisation * (regularisation + give) / give, torch.inf)
        self.kept = (remainder / give).topk(min(count, 2 * size), largest=False).indices
        remainder, give = remainder.gather(1, self.kept), give.gather(1, self.kept)
        self.row_scales = (remainder + give).rsqrt()
        self.block = rows.take_along_dim(self.kept[..., None], 1)
        self.block *= self.row_scales[..., None] * self.scales[:, None]
        *self.q_factors, order, schur = safe_lu(_pre_factor, matrix, self.block)
        self.barrier_weights = 1 + give / remainder
        schur.diagonal(dim1=1, dim2=2).add_(1 / self.barrier_weights)
        self.schur_factors = (_unpivoted_lu(schur), order)

    def solve(self, force: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        rows = self.program.rows
        force = self.scales * (force + combine(self.penalties * gap, rows))
        kept_gap = self.row_scales * gap.gather(1, self.kept)
        factors = (self.q_factors, self.barrier_weights, self.block, rows.new_empty(0), self.schur_factors)
        sides = -force, torch.zeros_like(kept_gap), -kept_gap, None
        move, _, kept_change, _ = _qpth().solve_kkt(*factors, *sides)
        move = self.scales * move
        change = self.penalties * (apply(rows, move) - gap)
        return move, change.scatter_add(1, self.kept, self.row_scales * kept_change)


def _pre_factor(matrix: Tensor, block: Tensor) -> tuple[Tensor, ...]:
    """Q's LU factors and pivots, the pivots that leave G's rows in order, and GQ⁻¹Gᵀ."""
    with torch.device(matrix.device):
        q_factors, (_, order), schur = _qpth().pre_factor_kkt(matrix, block, block.new_empty(0))
    return *q_factors, order, schur


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The factors of matrices with a diagonal near one, and which of them are safely definite."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor, (failure == 0) & (factor.diagonal(dim1=1, dim2=2).square() > _SHIFT / 2).all(-1)


def _unpivoted_lu(matrix: Tensor) -> Tensor:
    """Packed LU factors of semidefinite matrices, slightly shifted.

    They come from Cholesky's, because torch's LU always pivots on the CPU.
    """
    matrix = (matrix + matrix.mT) / 2
    identity = _identity(matrix)
    factor, definite = _cholesky(matrix + 10 * _SHIFT * identity)
    factor = choose(definite, factor, torch.linalg.cholesky_ex(matrix + _LAST_SHIFT * identity).L)
    pivots = factor.diagonal(dim1=1, dim2=2)
    return (factor / pivots[:, None]).tril(-1) + (factor * pivots[:, None]).mT
