"""Small operations on tensors, and on records of tensors, whose first dimension is the batch."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Batched = TypeVar("Batched")

# Stand-ins for zero and infinity whose products and quotients with ordinary numbers stay finite,
TINY, HUGE = 1e-100, 1e100
UNDERFLOW = 1e-300  # and one for zero in a sum, which changes no other term.
# Phases far from any simple fraction of π, so that neither the entries nor the attempts repeat.
ENTRY_PHASE, ATTEMPT_PHASE = 1.7, 2.4
MIN_ENTRY = 0.25  # Every variable must move.


def each(operation: Callable[..., Tensor], first: Batched, *others: Batched) -> Batched:
    """Apply `operation` to the matching tensors of nested tuples. All else is shared by the members."""
    if isinstance(first, Tensor):
        return operation(first, *others)  # type: ignore[return-value]
    if not isinstance(first, tuple):
        return first
    records: Any = (first, *others)
    if others:
        results = [each(operation, *fields) for fields in zip(*records, strict=True)]
    else:  # The commonest case, which spares most of the calls.
        results = [operation(field) if type(field) is Tensor else each(operation, field) for field in first]
    return tuple.__new__(type(first), results)


def take(record: Batched, members: Tensor) -> Batched:
    """Take the members at these indices. A tensor that stands in several fields is copied once."""
    tensors = list_tensors(record)
    return replace_tensors(record, tensors, [tensor.index_select(0, members) for tensor in tensors])


def list_tensors(record: Any) -> list[Tensor]:
    """List the tensors of a record, each once."""
    return list({id(item): item for item in list_items((record,)) if isinstance(item, Tensor)}.values())


def replace_tensors(record: Batched, old: Sequence[Tensor], new: Sequence[Tensor]) -> Batched:
    copies: dict[int, Any] = dict(zip(map(id, old), new, strict=True))
    for item in reversed(list_items((record,))):
        if isinstance(item, tuple):
            copies[id(item)] = tuple.__new__(type(item), map(copies.get, map(id, item), item))
    return copies.get(id(record), record)


def list_items(records: tuple[Any, ...]) -> list[Any]:
    """List the records, and after them the contents of each tuple in turn."""
    items = list(records)
    for item in items:
        if isinstance(item, tuple):
            items += item
    return items


def put(record: Batched, members: Tensor, part: Batched) -> Batched:
    """Copy `record`, with the members at these indices from `part`. A field that is None there stays."""
    if part is None or not isinstance(record, Tensor | tuple):
        return record
    if isinstance(record, Tensor):
        return cast(Batched, record.index_copy(0, members, cast(Tensor, part)))
    pairs = zip(record, cast(tuple[Any, ...], part), strict=True)
    return tuple.__new__(type(record), [put(field, members, new) for field, new in pairs])


def join(records: Sequence[Batched]) -> Batched:
    """Give one batch of all the members.

    A field that some have left empty, until they need it, is zero there.
    """

    def concatenate(*fields: Tensor) -> Tensor:
        if fields[0].dim() < 3:
            return torch.cat(fields)
        shape = max(field.shape[1:] for field in fields)
        return torch.cat([part if part.shape[1] else part.new_zeros(len(part), *shape) for part in fields])

    return records[0] if len(records) == 1 else each(concatenate, *records)


def choose(mask: Tensor, chosen: Batched, other: Batched) -> Batched:
    """Take `chosen` for the members in `mask`, and `other` for the rest."""

    def where(first: Tensor, second: Tensor) -> Tensor:
        return first if first is second else torch.where(masks[first.dim() - 1], first, second)

    if mask.shape[0] == 1:  # One look at the mask costs less than a `where` for each field.
        return chosen if bool(mask) else other
    masks = mask, mask.view(-1, 1), mask.view(-1, 1, 1)
    return each(where, chosen, other)


def indices(mask: Tensor) -> Tensor:
    """Give the positions of the members in `mask`."""
    if mask.is_cpu and not mask.requires_grad:  # NumPy takes half of the time.
        return torch.from_numpy(mask.numpy().nonzero()[0])
    return mask.nonzero().squeeze(1)


def list_marked(marks: Tensor) -> Tensor:
    """List the places of each member's marks, filled up with unmarked ones to the most of any member."""
    return marks.byte().argsort(dim=1, descending=True, stable=True)[:, : int(marks.sum(1).max())]


def largest(values: Tensor) -> Tensor:
    """Give the L∞ norm of the last dimension, which may be empty."""
    return values.abs().amax(-1) if values.shape[-1] else values.sum(-1)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """Give the inner product over the last dimension."""
    return (left * right).sum(-1)


def combine(weights: Tensor, rows: Tensor) -> Tensor:
    """Compute Aᵀw: (batch, m) and (batch, m, n) to (batch, n)."""
    return torch.bmm(weights.unsqueeze(1), rows).squeeze(1)


def apply(rows: Tensor, vector: Tensor) -> Tensor:
    """Compute Av: (batch, m, n) and (batch, n) to (batch, m)."""
    return torch.bmm(vector.unsqueeze(1), rows.mT).squeeze(1)


def pick(mask: Tensor, chosen: float, other: float) -> Tensor:
    """Take one of two numbers for each entry of `mask`, in float64, where torch.where would use float32."""
    return torch.full_like(mask, other, dtype=torch.float64).masked_fill(mask, chosen)


def everyone(like: Tensor) -> Tensor:
    """Make the mask that holds for all members. `like` has an entry for each."""
    return torch.ones_like(like, dtype=torch.bool)


def no_one(like: Tensor) -> Tensor:
    """Make the mask that holds for no member. `like` has an entry for each."""
    return torch.zeros_like(like, dtype=torch.bool)


def number_entries(x: Tensor) -> Tensor:
    """Give the numbers from 1 to n, as a row that stands for all members of `x`."""
    return x.new_ones((1, x.shape[1])).cumsum(1)


def perturbation_direction(x: Tensor, attempt: Tensor | int = 0) -> Tensor:
    """Give a direction with no symmetry and no entry above 1, without drawing a random number."""
    places = number_entries(x)
    attempt = attempt.unsqueeze(1).double() if isinstance(attempt, Tensor) else attempt
    wave = torch.sin(places * places * ENTRY_PHASE + attempt * ATTEMPT_PHASE)
    return ((1 - MIN_ENTRY) * wave + MIN_ENTRY * wave.sign()).expand_as(x)
