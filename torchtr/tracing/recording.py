"""The list of the operations in one call of the user's code that depend on the variables.

Every other tensor or number that they read becomes an input of the list. So two calls that differ only in
their data give the same `Recording`, and share one trace, which can never hold stale data.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch.devices import HOST, move
from ..problem.variables import to_real
from .graph import SHARED, Untraceable

# From this many members on, a size that is a multiple of theirs is seldom so by chance.
DISTINCT_MEMBERS = 32


class Input(NamedTuple):
    source: int | None  # None for indices and masks, which shape the graph
    shape: tuple[int, ...]
    dtype: torch.dtype
    axis: int | None  # the one that runs over the members, if the call was about several
    content: (
        Any  # with no source, the entries; of a matrix that is mostly zero, the places of the others as bytes
    )


class Operand(NamedTuple):
    place: int  # among the inputs if it is negative, as ~place; else among the results so far
    differentiable: bool  # whether autograd passes a derivative on to it


class Recording(NamedTuple):
    members: int  # that the call was about
    inputs: tuple[Input, ...]
    operations: tuple[tuple[Any, tuple[Any, ...], tuple[Any, ...]], ...]  # with arguments and named arguments
    outputs: tuple[Operand, ...]


def counts_members(size: int, members: int) -> bool:
    return size == members > 1 or (members >= DISTINCT_MEMBERS and size > 0 and size % members == 0)


def gather_inputs(recording: Recording, values: Sequence[Tensor], source: int) -> Tensor:
    """Gather the inputs from this source as float64: a row for each member, or one if they are shared."""
    size = 1 if source == SHARED else recording.members
    parts = [value for value, given in zip(values, recording.inputs, strict=True) if given.source == source]
    return join_columns(parts, size)


def join_columns(tensors: Sequence[Tensor], size: int) -> Tensor:
    """Join tensors as the columns of a row for each member, on the host, where the programs run."""
    columns = [
        part.reshape(size, part.numel() // size).double()
        for part in map(to_real, map(Tensor.detach, tensors))
    ]
    if len(columns) == 1:
        return columns[0].cpu()
    return torch.cat(
        [torch.empty(size, 0, dtype=torch.float64, device="cpu"), *move(tuple(columns), HOST)], 1
    )


def find_tensors(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple) and not {int, float}.issuperset(map(type, value)):
        for item in value:
            yield from find_tensors(item)


def check_kind(tensor: Tensor) -> None:
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
    if not plain or tensor.is_meta:
        raise Untraceable("they use a tensor that is not a plain, dense one")
