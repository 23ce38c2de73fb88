"""Batches of sparse matrices that share their pattern."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .operator import Operator

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Pattern:
    """The places of the entries, row by row and then by column. It lives on the host."""

    is_fusable = False  # A routine would hold the indices of one pattern.

    def __init__(self, structure: csr_array) -> None:
        """Take the places of a matrix whose indices are sorted."""
        self.structure, self.shape = structure, structure.shape
        self.rows, self.columns = (torch.from_numpy(part).long() for part in structure.tocoo().coords)
        self._extended: dict[int, Pattern] = {}

    def add_full_rows(self, count: int) -> Pattern:
        """Add rows that have an entry in every column, and one in a further column of their own."""
        if count not in self._extended:
            from scipy import sparse

            full, own = (
                sparse.csr_array(np.ones((count, self.shape[1]), bool)),
                sparse.eye_array(count, dtype=bool),
            )
            joined = sparse.block_array([[self.structure, None], [full, own]], format="csr")
            self._extended[count] = Pattern(joined.sorted_indices())
        return self._extended[count]

    @cached_property
    def identity(self) -> Pattern:
        """That of a diagonal matrix with as many columns."""
        from scipy.sparse import eye_array

        return Pattern(eye_array(self.shape[1], dtype=bool, format="csr"))

    @cached_property
    def diagonal(self) -> Tensor:
        """The places of the diagonal among the entries."""
        return (self.rows == self.columns).nonzero()[:, 0]

    @cached_property
    def least_sharing(self) -> Tensor:
        """For each row, the fewest rows that any of its columns has. Zero for an empty row."""
        counts = self.columns.bincount(minlength=self.shape[1])[self.columns]
        return counts.new_zeros(self.shape[0]).scatter_reduce_(
            0, self.rows, counts, "amin", include_self=False
        )

    @cached_property
    def transposition(self) -> Tensor:
        """In a symmetric pattern, the place of each entry's mirror image."""
        return self.columns.argsort(stable=True)


class Sparse(NamedTuple):
    """A Jacobian or a Hessian. The protocols in `matrix` say what its methods do.

    A Hessian's pattern is symmetric, and holds the whole diagonal.
    """

    values: Tensor  # (members, entries)
    pattern: Pattern

    def times(self, vector: Tensor) -> Tensor:
        return self.sum_rows(self.values * vector[:, self.pattern.columns])

    def transposed_times(self, weights: Tensor) -> Tensor:
        rows, columns = (part.to(weights.device) for part in (self.pattern.rows, self.pattern.columns))
        terms = self.values * weights[:, rows]
        total = terms.new_zeros(len(terms), self.pattern.shape[1])
        return total.scatter_add_(1, columns.expand_as(terms), terms)

    def sum_rows(self, terms: Tensor) -> Tensor:
        """Add up `terms`, one for each entry, along each row."""
        total = terms.new_zeros(len(terms), self.pattern.shape[0])
        return total.scatter_add_(1, self.pattern.rows.expand_as(terms), terms)

    def abs(self) -> Sparse:
        return Sparse(self.values.abs(), self.pattern)

    def make_diagonal(self, diagonal: Tensor) -> Sparse:
        return Sparse(diagonal, self.pattern.identity)

    def add_diagonal(self, diagonal: Tensor) -> Sparse:
        places = self.pattern.diagonal.expand_as(diagonal)
        return Sparse(self.values.scatter_add(1, places, diagonal), self.pattern)

    def to_dense(self) -> Tensor:
        entries = self.values.new_zeros(len(self.values), *self.pattern.shape)
        entries[:, self.pattern.rows, self.pattern.columns] = self.values
        return entries

    def measure_rows(self) -> Tensor:
        return self.sum_rows(self.values.square()).sqrt_()

    def get_diagonal(self) -> Tensor:
        return self.values[:, self.pattern.diagonal]

    def find_row_maxima(self, weights: Tensor) -> Tensor:
        terms = self.values.abs() * weights[:, self.pattern.columns]
        maxima = terms.new_zeros(len(terms), self.pattern.shape[0])
        return maxima.scatter_reduce_(1, self.pattern.rows.expand_as(terms), terms, "amax")

    def find_column_maxima(self, weights: Tensor) -> Tensor:
        terms = self.values.abs() * weights[:, self.pattern.rows]
        maxima = terms.new_zeros(len(terms), self.pattern.shape[1])
        return maxima.scatter_reduce_(1, self.pattern.columns.expand_as(terms), terms, "amax")

    def divide_rows(self, scale: Tensor) -> Sparse:
        return Sparse(self.values / scale[:, self.pattern.rows], self.pattern)

    def scale_columns(self, units: Tensor) -> Sparse:
        return Sparse(self.values * units[:, self.pattern.columns], self.pattern)

    def keep_members(self, mask: Tensor) -> Sparse:
        return Sparse(self.values.where(mask.unsqueeze(1), 0.0), self.pattern)

    def to_operator(self, member: int) -> Operator:
        return Operator.of(Sparse(self.values[member, None], self.pattern).to_dense()[0])

    def times_magnitudes(self, vector: Tensor) -> Tensor:
        return self.abs().transposed_times(vector.abs())

    def change_units(self, units: Tensor) -> Sparse:
        return Sparse(self.scale_columns(units).values * units[:, self.pattern.rows], self.pattern)

    def find_finite(self) -> Tensor:
        return self.values.isfinite().all(1)

    def lift(self, rows: Sparse, shape: Tensor) -> tuple[Sparse, Sparse]:
        """Give B and the `rows` as sparse matrices, which unlike a `LowRank` B they already are."""
        return self, rows
