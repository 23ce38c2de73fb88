"""Small operations on tensors, and on records of tensors, whose first dimension is the batch."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Batched = TypeVar("Batched")


def each(operation: Callable[..., Tensor], first: Batched, *others: Batched) -> Batched:
    """Apply `operation` to the matching tensors of tuples, however deeply they nest."""
    if isinstance(first, Tensor):
        return operation(first, *others)  # type: ignore[return-value]
    if first is None:
        return first
    records: Any = (first, *others)
    results = [each(operation, *fields) for fields in zip(*records, strict=True)]
    return tuple.__new__(type(first), results)  # type: ignore[type-var]


def take(record: Batched, members: Tensor) -> Batched:
    """The members at these indices."""
    return each(lambda field: field.index_select(0, members), record)


def put(record: Batched, members: Tensor, part: Batched) -> Batched:
    """A copy of `record` whose members at these indices come from `part`."""
    return each(lambda field, new: field.index_copy(0, members, new), record, part)


def join(records: Sequence[Batched]) -> Batched:
    """One batch of all the members."""
    return records[0] if len(records) == 1 else each(lambda *fields: torch.cat(fields), *records)


def choose(mask: Tensor, chosen: Batched, other: Batched) -> Batched:
    """`chosen` for the members in `mask`, and `other` for the rest."""

    def where(first: Tensor, second: Tensor) -> Tensor:
        return first if first is second else torch.where(masks[first.dim() - 1], first, second)

    masks = mask, mask.view(-1, 1), mask.view(-1, 1, 1)
    if len(mask) == 1:  # One look at the mask costs less than a `where` for each field.
        return chosen if bool(mask) else other
    return each(where, chosen, other)


def indices(mask: Tensor) -> Tensor:
    """The positions of the members in `mask`."""
    return mask.nonzero().squeeze(1)


def largest(values: Tensor) -> Tensor:
    """The L∞ norm of the last dimension, which may be empty."""
    return values.abs().amax(-1) if values.shape[-1] else values.sum(-1)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product over the last dimension."""
    return (left * right).sum(-1)


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """Aᵀw: (batch, m) and (batch, m, n) to (batch, n). Also Aw, for a symmetric A."""
    return torch.bmm(weights.unsqueeze(1), rows).squeeze(1)


def apply(rows: Tensor, vector: Tensor) -> Tensor:
    """Av: (batch, m, n) and (batch, n) to (batch, m)."""
    return torch.bmm(vector.unsqueeze(1), rows.mT).squeeze(1)
