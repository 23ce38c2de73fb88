"""The matrices of limited-memory BFGS: a diagonal plus a few outer products."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import apply, combine
from .dense import combine_sizes
from .sparse import Sparse


class LowRank(NamedTuple):
    """The Hessian diag(diagonal) + basisᵀ·middle·basis. The protocols in `matrix` say what its methods do."""

    diagonal: Tensor  # (members, n), positive
    basis: Tensor  # (members, k, n); rows may be zero or nearly dependent
    middle: Tensor  # (members, k, k), symmetric; may be indefinite or singular

    def times(self, vector: Tensor) -> Tensor:
        weights = combine(apply(self.basis, vector), self.middle)
        return self.diagonal * vector + combine(weights, self.basis)

    def transposed_times(self, weights: Tensor) -> Tensor:
        return self.times(weights)

    def to_dense(self) -> Tensor:
        entries = torch.diag_embed(self.diagonal) + self.basis.mT @ self.middle @ self.basis
        return 0.5 * (entries + entries.mT)

    def times_magnitudes(self, vector: Tensor) -> Tensor:
        """Estimate |B||v| from the diagonal part."""
        return self.diagonal * vector.abs()

    def make_diagonal(self, diagonal: Tensor) -> LowRank:
        return LowRank(diagonal, torch.zeros_like(self.basis), torch.zeros_like(self.middle))

    def add_diagonal(self, diagonal: Tensor) -> LowRank:
        return self._replace(diagonal=self.diagonal + diagonal)

    def get_diagonal(self) -> Tensor:
        """Get the diagonal part, which is the scale of each variable's curvature."""
        return self.diagonal

    def measure_terms(self, vector: Tensor) -> Tensor:
        """Measure the terms that Bv sums."""
        weights = combine_sizes(apply(self.basis, vector), self.middle)
        return self.diagonal * vector.abs() + combine_sizes(weights, self.basis)

    def extend(self, diagonal: Tensor) -> LowRank:
        """Give the block matrix of B and diag(diagonal)."""
        basis = pad(self.basis, (0, diagonal.shape[1]))
        return LowRank(torch.cat([self.diagonal, diagonal], 1), basis, self.middle)

    def lift(self, rows: Sparse, shape: Tensor) -> tuple[Sparse, Sparse]:
        """Write B and the `rows` as sparse matrices, with a further variable and row for each basis vector.

        B = D + VᵀΛV becomes diag(D, Λ) under the rows Vd − w = 0. V is orthonormal in variables of this
        `shape`, which keeps Λ no larger than B.
        """
        basis, triangle = torch.linalg.qr((self.basis * shape.unsqueeze(1)).mT)
        values, vectors = torch.linalg.eigh(triangle @ self.middle @ triangle.mT)
        added = pad((basis @ vectors).mT / shape.unsqueeze(1), (0, 1), value=-1.0)
        pattern = rows.pattern.add_full_rows(self.basis.shape[1])
        return (
            Sparse(torch.cat([self.diagonal, values], 1), pattern.identity),
            Sparse(torch.cat([rows.values, added.flatten(1)], 1), pattern),
        )
