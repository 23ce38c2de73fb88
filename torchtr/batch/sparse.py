"""Batches of sparse matrices that share their pattern."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Pattern:
    """The places of the entries, row by row and then by column. It lives on the host."""

    def __init__(self, structure: Any) -> None:
        """`structure` is a scipy.sparse.csr_array with sorted indices."""
        self.structure, self.shape = structure, structure.shape
        self.rows, self.columns = (torch.from_numpy(part).long() for part in structure.tocoo().coords)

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
    """Stands for a (members, m, n) tensor. A Hessian's pattern is symmetric, and holds the whole diagonal."""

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

    def __truediv__(self, scale: Tensor) -> Sparse:
        """Divide each row by its entry of `scale`, (members, m, 1)."""
        return Sparse(self.values / scale[:, self.pattern.rows, 0], self.pattern)

    def abs(self) -> Sparse:
        return Sparse(self.values.abs(), self.pattern)

    def where(self, mask: Tensor, other: float) -> Sparse:
        """As for a tensor, with a `mask` of (members, 1, 1)."""
        return Sparse(self.values.where(mask[:, 0], other), self.pattern)

    def add_diagonal(self, diagonal: Tensor) -> Sparse:
        places = self.pattern.diagonal.expand_as(diagonal)
        return Sparse(self.values.scatter_add(1, places, diagonal), self.pattern)
