"""A matrix that is known by what it does, since its entries would take too long or too much room."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..batch.allocation import allocate


@dataclass(frozen=True)
class Operator:
    """One m × n matrix, whose functions take plain vectors."""

    is_fusable = False  # A routine could not call them.

    times: Callable[[Tensor], Tensor]  # Av
    transposed_times: Callable[[Tensor], Tensor]  # Aᵀw
    lengths: Tensor  # (m,): of the rows, or an estimate
    columns: Tensor  # those that may be nonzero, in the order of `select`
    select: Callable[[Tensor], Tensor] | None  # the rows at these indices, unless each would cost a product

    @classmethod
    def of(cls, matrix: Tensor, columns: Tensor | None = None, n: int = 0) -> Operator:
        """Make an operator from its entries: all, or those in some `columns` of `n`."""
        n, lengths = n or matrix.shape[1], torch.linalg.vector_norm(matrix, dim=1)
        places = torch.arange(n, device=matrix.device) if columns is None else columns
        return cls(
            lambda vector: matrix @ vector[places],
            lambda weights: weights.new_zeros(n).index_copy_(0, places, weights @ matrix),
            lengths,
            places,
            lambda rows: torch.index_select(
                matrix, 0, rows, out=allocate_matrix(len(rows), len(places), matrix)
            ),
        )

    @classmethod
    def zeros(cls, rows: Tensor, n: int) -> Operator:
        """Make the zero matrix with a row for each entry of `rows`, and n columns."""
        return cls.of(rows.new_zeros(len(rows), 0), rows.new_zeros(0, dtype=torch.int64), n)


def stack_operators(groups: Sequence[tuple[Tensor, Operator]]) -> Operator:
    """Give the matrix that has each group's rows at its indices, which ascend. Every group can `select`."""
    if len(groups) == 1:
        return groups[0][1]
    order = torch.cat([rows for rows, _ in groups]).argsort()
    # The columns keep the widest group's order, so that its rows need no scattering.
    widest = max((group.columns for _, group in groups), key=len)
    every, ranks = torch.cat([widest, *(group.columns for _, group in groups)]).unique(return_inverse=True)
    columns = torch.cat([widest, every[~torch.isin(every, widest)]])
    places = columns.argsort()[ranks[len(widest) :]].split([len(group.columns) for _, group in groups])
    lengths = torch.cat([group.lengths for _, group in groups])[order]

    def select(wanted: Tensor) -> Tensor:
        matrix = allocate_matrix(len(wanted), len(columns), lengths).zero_()
        for (rows, group), place in zip(groups, places, strict=True):
            assert group.select is not None
            here = torch.isin(wanted, rows).nonzero()
            own = group.select(torch.searchsorted(rows, wanted[here[:, 0]]))
            if group.columns.equal(widest):
                matrix[:, : len(widest)].index_copy_(0, here[:, 0], own)
            else:
                matrix[here, place] = own
        return matrix

    return Operator(
        lambda vector: torch.cat([group.times(vector) for _, group in groups])[order],
        lambda weights: torch.stack([group.transposed_times(weights[rows]) for rows, group in groups]).sum(0),
        lengths,
        columns,
        select,
    )


def allocate_matrix(rows: int, columns: int, like: Tensor) -> Tensor:
    """Allocate a float64 matrix, not cleared. Fresh pages would take longer than filling them does."""
    return (
        allocate((rows, columns), torch.float64)
        if like.is_cpu
        else like.new_empty(rows, columns, dtype=torch.float64)
    )
