"""A Jacobian as the factors that its entries are products of, which take far less room."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg import Operator
from ...linalg.operator import allocate_matrix

MAX_PADDING = 8  # Rows with few samples are filled up with zeros, but to no more than this many times all.
ROWS_AT_ONCE = 128  # so that their products stay in the cache
SMALL_MATRIX = 2**19  # Up to this many entries, a product with them is quicker than one with the factors.


class Entries(NamedTuple):
    """Some entries as they are."""

    columns: Tensor
    values: Tensor  # (rows, columns)

    def times(self, vector: Tensor) -> Tensor:
        return self.values @ vector

    def transposed_times(self, weights: Tensor) -> Tensor:
        return weights @ self.values

    def measure_squares(self) -> Tensor:
        return torch.linalg.vector_norm(self.values, dim=1).square_()

    def write(self, rows: Tensor, room: Tensor) -> None:
        room.copy_(self.values.index_select(0, rows))


class OuterProducts(NamedTuple):
    """The entries for a weight matrix: each row's are leftᵀ·right, over the samples that serve it."""

    columns: Tensor
    left: Tensor  # (rows, samples, the matrix's rows)
    right: Tensor  # (rows, samples, its columns)

    @classmethod
    def gather(cls, columns: Tensor, left: Tensor, right: Tensor, places: Tensor) -> "OuterProducts":
        """Arrange factors by row, from those by sample and what `place_samples` has made of their owners."""
        return cls(columns, *(pad(factor, (0, 0, 0, 1))[places].double() for factor in (left, right)))

    def times(self, vector: Tensor) -> Tensor:
        return (self.left @ vector.view(self.left.shape[2], -1)).mul_(self.right).sum((1, 2))

    def transposed_times(self, weights: Tensor) -> Tensor:
        return ((self.left * weights.view(-1, 1, 1)).flatten(0, 1).T @ self.right.flatten(0, 1)).flatten()

    def measure_squares(self) -> Tensor:
        return ((self.left @ self.left.mT) * (self.right @ self.right.mT)).sum((1, 2)).clamp_min_(0.0)

    def write(self, rows: Tensor, room: Tensor) -> None:
        for part, target in zip(rows.split(ROWS_AT_ONCE), room.split(ROWS_AT_ONCE), strict=True):
            left, right = self.left.index_select(0, part), self.right.index_select(0, part)
            target.copy_(torch.bmm(left.mT, right).flatten(1))


JacobianBlock = Entries | OuterProducts


def place_samples(owners: Tensor, m: int) -> Tensor:
    """List each row's samples, filled up with the index after the last to the most of any row."""
    rows, samples = owners.sort(stable=True)
    counts = torch.bincount(owners, minlength=m + 1)
    most, served = max(int(counts[:m].max()), 1), len(owners) - int(counts[m])
    if m * most > MAX_PADDING * max(served, m):
        raise MemoryError("a few rows have most of the samples")
    rows, places = rows[:served], owners.new_full((m, most), len(owners))
    turns = torch.arange(served, device=rows.device) - (counts.cumsum(0) - counts)[rows]
    places[rows, turns] = samples[:served]
    return places


def join_blocks(blocks: Sequence[JacobianBlock], like: Tensor, n: int) -> Operator:
    """Give the matrix that the blocks add up to. It has a row for each entry of `like`, and n columns."""
    m, like = len(like), like.new_empty(0, dtype=torch.float64)
    columns = torch.cat([like.long(), *(block.columns for block in blocks)])
    lie_side_by_side = len(columns.unique()) == len(columns)
    columns = columns if lie_side_by_side else columns.unique()

    def times(vector: Tensor) -> Tensor:
        return sum((block.times(vector[block.columns]) for block in blocks), like.new_zeros(m))

    def transposed_times(weights: Tensor) -> Tensor:
        product = like.new_zeros(n)
        for block in blocks:
            product.index_add_(0, block.columns, block.transposed_times(weights))
        return product

    def select(wanted: Tensor) -> Tensor:
        matrix = allocate_matrix(len(wanted), len(columns), like)
        if lie_side_by_side:
            for block, room in zip(blocks, matrix.split([len(b.columns) for b in blocks], 1), strict=True):
                block.write(wanted, room)
            return matrix
        matrix.zero_()
        for block in blocks:
            room = like.new_empty(len(wanted), len(block.columns))
            block.write(wanted, room)
            matrix.index_add_(1, torch.searchsorted(columns, block.columns), room)
        return matrix

    if len(blocks) == 1 and isinstance(blocks[0], Entries):
        return Operator.of(blocks[0].values, columns, n)
    if m * len(columns) <= SMALL_MATRIX:
        return Operator.of(select(torch.arange(m, device=like.device)), columns, n)
    squares = sum((block.measure_squares() for block in blocks), like.new_zeros(m))
    return Operator(times, transposed_times, squares.sqrt_(), columns, select)
