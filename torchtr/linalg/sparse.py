"""Batches of sparse matrices that share their pattern."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..compiler.control import call, is_recording
from ..compiler.program import Kernel
from .operator import Operator

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Pattern:
    """The places of the entries, row by row and then by column. It lives on the host."""

    is_fusable = False  # A program holds the indices of one pattern, and so cannot take it as an argument.

    def __init__(self, structure: csr_array) -> None:
        """Take the places of a matrix whose indices are sorted."""
        self.structure, self.shape = structure, structure.shape
        self.rows, self.columns = (torch.from_numpy(part).long() for part in structure.tocoo().coords)
        self._extended: dict[int, Pattern] = {}

    @classmethod
    def of(cls, places: np.ndarray, shape: tuple[int, int]) -> Pattern:
        """Make the pattern whose rows and columns are the two lines of `places`."""
        from scipy.sparse import csr_array

        return cls(csr_array((np.ones(places.shape[1], bool), tuple(places)), shape=shape))

    def add_full_rows(self, count: int) -> Pattern:
        """Add rows that have an entry in every column, and one in a further column of their own."""
        if count not in self._extended:
            from scipy import sparse

            full = sparse.csr_array(np.ones((count, self.shape[1]), bool))
            own = sparse.eye_array(count, dtype=bool)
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
    def diagonal_owners(self) -> Tensor:
        """For each entry its row if it is on the diagonal, and else the number of rows."""
        return self.rows.where(self.rows == self.columns, self.shape[0])

    def describe_kernel(self, by_columns: bool, takes_maxima: bool) -> Kernel:
        """Describe `reduce_entries` for this pattern. The description keeps the pattern alive."""
        sides = (self.columns, self.rows) if by_columns else (self.rows, self.columns)
        sizes = len(self.rows), self.shape[by_columns], *map(Tensor.data_ptr, sides), takes_maxima
        return Kernel("reduce_entries", self._load, sizes, 0)

    def _load(self, name: str) -> Any:
        from .sparse_kernel import reduce_entries

        return reduce_entries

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
        return self._reduce(vector, by_columns=False)

    def transposed_times(self, weights: Tensor) -> Tensor:
        return self._reduce(weights, by_columns=True)

    def _reduce(self, vector: Tensor, by_columns: bool, takes_maxima: bool = False) -> Tensor:
        """Sum the entries times the vector's along each row or column, or take the largest of those."""
        values, pattern = self
        if is_recording():
            kernel = pattern.describe_kernel(by_columns, takes_maxima)
            return cast(Tensor, call(kernel, [values, vector], [(pattern.shape[by_columns],)])[0])
        own, other = (
            part.to(vector.device) for part in (pattern.rows, pattern.columns)[:: -1 if by_columns else 1]
        )
        terms = values * vector[:, other]
        total, own = terms.new_zeros(len(terms), pattern.shape[by_columns]), own.expand_as(terms)
        return (
            total.scatter_reduce_(1, own, terms, "amax")
            if takes_maxima
            else total.scatter_add_(1, own, terms)
        )

    def abs(self) -> Sparse:
        return Sparse(self.values.abs(), self.pattern)

    def make_diagonal(self, diagonal: Tensor) -> Sparse:
        return Sparse(diagonal, self.pattern.identity)

    def add_diagonal(self, diagonal: Tensor) -> Sparse:
        spread = torch.nn.functional.pad(diagonal, (0, 1)).index_select(1, self.pattern.diagonal_owners)
        return Sparse(self.values + spread, self.pattern)

    def to_dense(self) -> Tensor:
        entries = self.values.new_zeros(len(self.values), *self.pattern.shape)
        entries[:, self.pattern.rows, self.pattern.columns] = self.values
        return entries

    def measure_rows(self) -> Tensor:
        ones = self.values.new_ones((self.values.shape[0], self.pattern.shape[1]))
        return Sparse(self.values.square(), self.pattern).times(ones).sqrt()

    def get_diagonal(self) -> Tensor:
        return self.values.index_select(1, self.pattern.diagonal)

    def find_row_maxima(self, weights: Tensor) -> Tensor:
        return self.abs()._reduce(weights, by_columns=False, takes_maxima=True)

    def find_column_maxima(self, weights: Tensor) -> Tensor:
        return self.abs()._reduce(weights, by_columns=True, takes_maxima=True)

    def divide_rows(self, scale: Tensor) -> Sparse:
        return Sparse(self.values / scale.index_select(1, self.pattern.rows), self.pattern)

    def scale_columns(self, units: Tensor) -> Sparse:
        return Sparse(self.values * units.index_select(1, self.pattern.columns), self.pattern)

    def keep_members(self, mask: Tensor) -> Sparse:
        return Sparse(self.values.where(mask.unsqueeze(1), 0.0), self.pattern)

    def to_operator(self, member: int) -> Operator:
        return Operator.of(Sparse(self.values[member, None], self.pattern).to_dense()[0])

    def times_magnitudes(self, vector: Tensor) -> Tensor:
        return self.abs().transposed_times(vector.abs())

    def change_units(self, units: Tensor) -> Sparse:
        return Sparse(
            self.scale_columns(units).values * units.index_select(1, self.pattern.rows), self.pattern
        )

    def find_finite(self) -> Tensor:
        return self.values.isfinite().all(1)

    def split_finite(self) -> tuple[Sparse, Sparse | None]:
        if bool(self.find_finite().all()):
            return self, None
        finite, marks = self.values.nan_to_num(0.0, 0.0, 0.0), (~self.values.isfinite()).double()
        return Sparse(finite, self.pattern), Sparse(marks, self.pattern)

    def lift(self, rows: Sparse, shape: Tensor) -> tuple[Sparse, Sparse]:
        """Give B and the `rows` as sparse matrices, which unlike a `LowRank` B they already are."""
        return self, rows
