"""Matrices whose entries are all written out."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..batch import apply, combine
from .operator import Operator

# The absolute values of a wide matrix are taken so many columns at a time, which stay in the cache.
BLOCK_COLUMNS = 8192


class Dense(NamedTuple):
    """A Jacobian or a Hessian. The protocols in `matrix` say what its methods do."""

    entries: Tensor  # (members, m, n)

    def times(self, vector: Tensor) -> Tensor:
        return apply(self.entries, vector)

    def transposed_times(self, weights: Tensor) -> Tensor:
        return combine(weights, self.entries)

    def to_dense(self) -> Tensor:
        return self.entries

    def abs(self) -> Dense:
        return Dense(self.entries.abs())

    def measure_rows(self) -> Tensor:
        return torch.linalg.vector_norm(self.entries, dim=2)

    def find_row_maxima(self, weights: Tensor) -> Tensor:
        return (self.entries.abs() * weights.unsqueeze(1)).amax(2)

    def find_column_maxima(self, weights: Tensor) -> Tensor:
        return (self.entries.abs() * weights.unsqueeze(2)).amax(1)

    def divide_rows(self, scale: Tensor) -> Dense:
        return Dense(self.entries / scale.unsqueeze(2))

    def scale_columns(self, units: Tensor) -> Dense:
        return Dense(self.entries * units.unsqueeze(1))

    def keep_members(self, mask: Tensor) -> Dense:
        return Dense(self.entries.where(mask.view(-1, 1, 1), 0.0))

    def to_operator(self, member: int) -> Operator:
        return Operator.of(self.entries[member])

    def times_magnitudes(self, vector: Tensor) -> Tensor:
        return combine(vector.abs(), self.entries.abs())

    def make_diagonal(self, diagonal: Tensor) -> Dense:
        return Dense(diagonal.diag_embed())

    def add_diagonal(self, diagonal: Tensor) -> Dense:
        return Dense(self.entries + diagonal.diag_embed())

    def change_units(self, units: Tensor) -> Dense:
        return Dense(self.entries * units.unsqueeze(1) * units.unsqueeze(2))

    def find_finite(self) -> Tensor:
        return self.entries.flatten(1).sum(1).abs() < math.inf

    def split_finite(self) -> tuple[Dense, Dense | None]:
        if bool(self.find_finite().all()):
            return self, None
        return Dense(self.entries.nan_to_num(0.0, 0.0, 0.0)), Dense((~self.entries.isfinite()).double())

    # A quadratic program asks these of its B, as it does of a `LowRank` one.

    def get_diagonal(self) -> Tensor:
        return self.entries.diagonal(dim1=1, dim2=2)

    def measure_terms(self, vector: Tensor) -> Tensor:
        """Measure the terms that Bv sums."""
        return combine_sizes(vector, self.entries)

    def extend(self, diagonal: Tensor) -> Dense:
        """Give the block matrix of B and diag(diagonal)."""
        count, n = diagonal.shape[1], self.entries.shape[2]
        return Dense(torch.cat([pad(self.entries, (0, count)), pad(diagonal.diag_embed(), (n, 0))], 1))


def combine_sizes(weights: Tensor, rows: Tensor) -> Tensor:
    """Compute |A|ᵀ|w|, without a copy of a large A."""
    weights = weights.abs()
    return torch.cat([combine(weights, block.abs()) for block in rows.split(BLOCK_COLUMNS, -1)], -1)
