"""The inverse H of a limited-memory BFGS matrix, which its pairs give with no loss of definiteness."""

import torch
from torch import Tensor

from ..program import LowRank


def _take_columns(matrix: Tensor, columns: Tensor) -> Tensor:
    """With no copy, if they are consecutive."""
    if len(columns) and bool((columns.diff() == 1).all()):
        return matrix.narrow(1, int(columns[0]), len(columns))
    return matrix.gather(1, columns.expand(len(matrix), -1))


class Inverse:
    """Nocedal and Wright's (7.19) for all pairs at once, on the variables that are not pinned."""

    def __init__(self, hessian: LowRank, pinned: Tensor) -> None:
        """`hessian` is one member's, and its basis holds the steps and then their changes."""
        diagonal, (steps, changes) = hessian.diagonal[0], hessian.basis[0].chunk(2)
        unused = int((steps == 0).all(1).sum()) if not bool(steps[0].any()) else 0
        self._steps, self._changes, least = steps[unused:], changes[unused:], diagonal.min()
        if bool((diagonal > least).any()):  # Curvature that was added to B enters as if the pairs had met it.
            self._changes = torch.addcmul(self._changes, diagonal - least, self._steps)
        products = self._steps @ self._changes.T
        identity = torch.eye(len(products), dtype=steps.dtype, device=steps.device)
        self.scale, self._curvatures = 1 / float(least), products.diagonal()
        self._inverse = torch.linalg.solve_triangular(products, identity, upper=True)
        self._free: Tensor | None = None
        self._middle: Tensor | None = None
        self._pins = self._steps[:0]
        if bool(pinned.any()):
            # H ties the pinned variables to the others only within the span of the pairs. So holding that
            # span still, H − HQᵀ(QHQᵀ)⁻¹QH, gives the inverse of B on the free variables.
            span = torch.linalg.qr(torch.cat([self._steps[:, pinned], self._changes[:, pinned]]).T).Q.T
            normals = span.new_zeros(len(span), len(pinned)).masked_scatter_(pinned, span)
            moves = self(normals)
            root = torch.linalg.cholesky_ex(normals @ moves.T).L
            self._pins, self._free = (
                torch.linalg.solve_triangular(root, moves, upper=False) * ~pinned,
                ~pinned,
            )

    def __call__(self, vectors: Tensor) -> Tensor:
        """Hv, for a vector or for each row of a matrix."""
        vectors = vectors if self._free is None else vectors * self._free
        along = vectors @ self._steps.T @ self._inverse.T
        rest = (vectors - along @ self._changes).mul_(self.scale)
        moves = rest + (along * self._curvatures - rest @ self._changes.T) @ self._inverse @ self._steps
        return moves if self._free is None else moves.mul_(self._free) - vectors @ self._pins.T @ self._pins

    def split(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Z, U and V with A·H·Aᵀ = scale·ZZᵀ + UVᵀ + VUᵀ, where A has these entries in these `columns`."""
        rows = rows if self._free is None else rows * self._free[columns]
        steps, changes, pins = (
            rows @ _take_columns(part, columns).T for part in (self._steps, self._changes, self._pins)
        )
        along = steps @ self._inverse.T
        if self._middle is None:
            self._middle = torch.addmm(
                self._curvatures.diag(), self._changes, self._changes.T, alpha=self.scale
            )
        other = torch.addmm(changes, along, self._middle, beta=-self.scale, alpha=0.5)
        return rows, torch.cat([along, pins], 1), torch.cat([other, -0.5 * pins], 1)
