"""The inverse H of a limited-memory BFGS matrix, which its pairs give with no loss of definiteness."""

import torch
from torch import Tensor

from ...linalg import LowRank
from ..newton import make_identity


def _take_columns(matrix: Tensor, columns: Tensor) -> Tensor:
    """Take these columns, with no copy if they are consecutive."""
    if len(columns) and bool((columns.diff() == 1).all()):
        return matrix.narrow(1, int(columns[0]), len(columns))
    return matrix.gather(1, columns.expand(len(matrix), -1))


class Inverse:
    """Nocedal and Wright's (7.19) for all pairs at once, on the variables that are not pinned."""

    def __init__(self, hessian: LowRank, pinned: Tensor) -> None:
        """Invert one member's `hessian`. Its diagonal is B₀, and its basis holds B₀S and then Y."""
        self._diagonal, (steps, changes) = hessian.diagonal[0].reciprocal(), hessian.basis[0].chunk(2)
        steps = steps * self._diagonal
        products = steps @ changes.T
        if not bool((used := products.diagonal() > 0).all()):
            steps, changes, products = steps[used], changes[used], products[used][:, used]
        self._steps, self._changes, self._curvatures = steps, changes, products.diagonal()
        self._inverse = torch.linalg.solve_triangular(products, make_identity(products), upper=True)
        self._free: Tensor | None = None
        self._scaled: tuple[Tensor, ...] = ()
        self._pins = self._steps[:0]
        if bool(pinned.any()):
            # H ties the pinned variables to the others only within the span of the pairs. So holding that
            # span still, H − HQᵀ(QHQᵀ)⁻¹QH, gives the inverse of B on the free variables.
            span = torch.linalg.qr(
                torch.cat([steps[:, pinned] / self._diagonal[pinned], changes[:, pinned]]).T
            ).Q.T
            normals = span.new_zeros(len(span), len(pinned)).masked_scatter_(pinned, span)
            moves = self(normals)
            root = torch.linalg.cholesky_ex(normals @ moves.T).L
            self._pins = torch.linalg.solve_triangular(root, moves, upper=False) * ~pinned
            self._free = ~pinned

    def __call__(self, vectors: Tensor) -> Tensor:
        """Compute Hv, for a vector or for each row of a matrix."""
        vectors = vectors if self._free is None else vectors * self._free
        along = vectors @ self._steps.T @ self._inverse.T
        rest = (vectors - along @ self._changes).mul_(self._diagonal)
        moves = rest + (along * self._curvatures - rest @ self._changes.T) @ self._inverse @ self._steps
        return moves if self._free is None else moves.mul_(self._free) - vectors @ self._pins.T @ self._pins

    def split(self, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Find Z, U and V with AHAᵀ = ZZᵀ + UVᵀ + VUᵀ, where A is `rows` in these `columns`.

        Z overwrites it.
        """
        if not self._scaled:
            changes = self._changes * (roots := self._diagonal.sqrt())
            middle = torch.addmm(self._curvatures.diag(), changes, changes.T)
            self._scaled = roots[columns], _take_columns(changes, columns), middle
        roots, changes, middle = self._scaled
        rows = rows if self._free is None else rows.mul_(self._free[columns])
        steps, pins = (rows @ _take_columns(part, columns).T for part in (self._steps, self._pins))
        along = steps @ self._inverse.T
        other = torch.addmm(rows.mul_(roots) @ changes.T, along, middle, beta=-1, alpha=0.5)
        return rows, torch.cat([along, pins], 1), torch.cat([other, -0.5 * pins], 1)
