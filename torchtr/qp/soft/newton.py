"""Newton's direction for a soft program, from the n × n matrix B + μAᵀA of its active rows."""

import torch
from torch import Tensor

from ...batch import indices
from ...linalg import LowRank, Operator

MAX_NEWTON_VARIABLES, MAX_NEWTON_WORK = 4000, 2**35  # Up to these the matrix takes about a second.
NEWTON_BLOCK_ROWS = 1024


def affords_matrix(rows: Operator, n: int) -> bool:
    return (
        rows.select is not None and n <= MAX_NEWTON_VARIABLES and len(rows.lengths) * n * n <= MAX_NEWTON_WORK
    )


class NewtonMatrix:
    """Newton's matrix for the `free` variables. It keeps its factor while the active rows stay."""

    def __init__(self, rows: Operator, hessian: LowRank, free: Tensor, penalty: float) -> None:
        self._rows, self._hessian, self._free, self._penalty = rows, hessian, free, penalty
        self._active = torch.zeros_like(rows.lengths, dtype=torch.bool)
        self._matrices: tuple[Tensor, ...] = ()

    def find_direction(self, residual: Tensor, active: Tensor) -> tuple[Tensor, Tensor] | None:
        """Find p and Bp, or None if no factor exists. Only rows that entered or left are multiplied out."""
        (diagonal, basis, middle), select, columns = self._hessian, self._rows.select, self._rows.columns
        assert select is not None
        if not self._matrices or not active.equal(self._active):
            hessian, square, _ = self._matrices or (
                torch.addmm(diagonal[0].diag(), basis[0].T, middle[0] @ basis[0]),
                residual.new_zeros(len(columns), len(columns)),
                residual,
            )
            for sign, changed in ((1, active & ~self._active), (-1, self._active & ~active)):
                for block in map(select, indices(changed).split(NEWTON_BLOCK_ROWS)):
                    square.addmm_(block.T, block, alpha=sign * self._penalty)
            matrix = hessian.index_put((columns.unsqueeze(1), columns), square, accumulate=True)
            root, failed = torch.linalg.cholesky_ex(matrix[self._free][:, self._free])
            if bool(failed):
                return None
            self._matrices, self._active = (hessian, square, root), active
        hessian, _, root = self._matrices
        found = torch.cholesky_solve(-residual[self._free, None], root)
        direction = torch.zeros_like(residual).masked_scatter_(self._free, found)
        return direction, hessian @ direction
