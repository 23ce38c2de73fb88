"""The two routines that we take from qpth, on its batched block factorisation of the KKT system.

qpth's own loop is not used: it gives no status, stops for the whole batch at once, and returns an
early iterate when a direction has a zero. Nor is its `factor_kkt`, which keeps a global cache and
raises for the whole batch.
"""

import functools
import importlib
import threading
import warnings
from collections.abc import Sequence
from types import ModuleType

import torch
from torch import Tensor

from ..batch import choose
from ..batch.limits import is_out_of_memory
from .newton import make_identity, safe_lu

IMPORT_LOCK = threading.Lock()


def pre_factor(matrix: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
    """Compute Q's LU factors and pivots, the pivots that leave G's rows in order, and GQ⁻¹Gᵀ.

    A singular Q is taken for the identity, so that its member alone fails the check of its solution.
    """

    def factor(matrix: Tensor, rows: Tensor) -> tuple[Tensor, ...]:
        with torch.device(matrix.device):
            factors, (_, order), schur = _load().pre_factor_kkt(matrix, rows, rows.new_empty(0))
        return *factors, order, schur

    try:
        return safe_lu(factor, matrix, rows)
    except RuntimeError as error:
        # qpth blames the matrix for whatever goes wrong.
        if isinstance(cause := error.__context__, KeyboardInterrupt | SystemExit) or is_out_of_memory(cause):
            raise cause or error from None
        # Rounding can let a singular matrix pass Cholesky's test, and qpth raises for the whole batch.
        (singular,) = safe_lu(_is_singular, matrix)
        if not bool(singular.any()):
            raise
    return safe_lu(factor, choose(singular, make_identity(matrix), matrix), rows)


def _is_singular(matrix: Tensor) -> tuple[Tensor]:
    """Tell where the factorisation that qpth takes has a pivot of zero."""
    return (torch.linalg.lu_factor_ex(matrix, pivot=not matrix.is_cuda).info != 0,)


def solve_kkt(
    factors: Sequence[Tensor], rows: Tensor, schur: Sequence[Tensor], force: Tensor, gap: Tensor
) -> tuple[Tensor, Tensor]:
    """Solve QΔd + GᵀΔy = −force and GΔd − DΔy = −gap, from the LU factors of Q and GQ⁻¹Gᵀ + D."""
    # qpth's slacks are of no interest here. With no residual of theirs, their weights do not matter.
    move, _, change, _ = _load().solve_kkt(
        factors, 1.0, rows, rows.new_empty(0), schur, force, 0.0, gap, None
    )
    return move, change


@functools.cache
def _load() -> ModuleType:
    """Import qpth's routines, which is left until now since they bring cvxpy with them."""
    # The import adds warning filters, and `catch_warnings` restores them only if threads take turns.
    with IMPORT_LOCK, warnings.catch_warnings(), torch.device("cpu"):
        return importlib.import_module("qpth.solvers.pdipm.batch")
