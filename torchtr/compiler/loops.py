"""Runs an entrywise rule over vectors as long as the parameters, and sums the terms that it returns.

As tensor operations such a rule would cross the memory dozens of times. On the CPU it is compiled into one
loop, in a few hundredths of a second. Elsewhere it is called with tensors, on a few parameters at a time.
"""

from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..batch.threads import run_in_threads
from .loop_code import BY_MEMBER, BY_PARAMETER, FLOAT, VECTOR, Loop

PIECE_ENTRIES = 2**15  # for a thread to take at a time. The sums do not depend on how many threads there are.
MAX_TEMPORARY_ENTRIES = 2**23  # unless one parameter has more


class ByParameter(NamedTuple):
    """Marks an argument with a number for each parameter, or a term that is to be summed over each."""

    values: Tensor


class Loops:
    """Runs rules over the vectors of parameters with these widths.

    A rule's arguments are vectors (members, n) of one dtype, numbers (members,), `ByParameter`, floats, None,
    and plain tuples of those. It may branch only on None and on the tuples' lengths, and use only the methods
    of `backend.entries.Entries`. It changes a vector by `copy_`, and returns a sequence of terms.
    """

    def __init__(self, widths: Sequence[int]) -> None:
        self._widths, self._ends = list(widths), [0, *accumulate(widths)]
        self._all, self._prepared = range(len(widths)), dict[Any, Any]()

    def run(self, rule: Callable[..., Any], *arguments: Any, parameters: range | None = None) -> list[Tensor]:
        """Give the sums over these `parameters` in float64, as (members,) or (members, all parameters)."""
        leaves: list[Any] = []
        shape, parameters = _flatten(arguments, leaves), self._all if parameters is None else parameters
        first = next(leaf for leaf in leaves if isinstance(leaf, Tensor) and leaf.dim() == 2)
        run = self._run_compiled if first.is_cpu else self._run_in_blocks
        return run(rule, shape, leaves, first, parameters)

    def _run_compiled(
        self, rule: Callable[..., Any], shape: Any, leaves: list[Any], first: Tensor, parameters: range
    ) -> list[Tensor]:
        members, numbers, given, kinds = first.shape[0], array("d"), [0] * 6, list[Any]()
        for leaf in leaves:
            if type(leaf) is float:
                numbers.append(leaf)
                kinds.append(None)
            else:
                tensor = leaf[0] if (is_marked := type(leaf) is ByParameter) else leaf
                given += tensor.data_ptr(), *(strides := tensor.stride())[:1], strides[-1]
                kinds.append((is_marked, tensor.shape, strides[-1] == 1, tensor.dtype, tensor.is_cpu))
        if (prepared := self._prepared.get(key := (rule, shape, parameters, *kinds))) is None:
            loop = _compile(rule, shape, tuple(self._classify(kind, first) for kind in kinds))
            prepared = self._prepared[key] = loop, self._cut(parameters)
        loop, pieces = prepared
        items = members * len(pieces) // 3
        entries = members * (self._ends[parameters.stop] - self._ends[parameters.start])
        sums = array("d", bytes(8 * items * len(loop.marks)))
        totals = [
            torch.from_numpy(np.zeros((members, len(self._all)) if mark else members)) for mark in loop.marks
        ]
        places = array("q", [total.data_ptr() for total in totals])
        given[:6] = (
            *(part.buffer_info()[0] for part in (pieces, sums, places, numbers)),
            len(pieces) // 3,
            len(self._all),
        )
        loop.add_up(run_in_threads(loop, given, items, entries // PIECE_ENTRIES))
        return totals

    def _classify(self, described: Any, first: Tensor) -> tuple[int, torch.dtype]:
        """Give an argument's kind and dtype. The loop trusts its addresses, so any other one is refused."""
        if described is None:
            return FLOAT, torch.float64
        is_marked, shape, is_in_a_row, dtype, is_cpu = described
        kind = BY_PARAMETER if is_marked else VECTOR if len(shape) == 2 else BY_MEMBER
        wanted = len(first), *{VECTOR: [self._ends[-1]], BY_MEMBER: [], BY_PARAMETER: [len(self._all)]}[kind]
        is_scattered = kind == VECTOR and (dtype != first.dtype or not (is_in_a_row or wanted[1] <= 1))
        if shape != wanted or is_scattered or not is_cpu:
            raise ValueError(f"a loop needs a contiguous CPU tensor of shape {wanted}, but got {described}")
        return kind, dtype

    def _cut(self, parameters: range) -> Any:
        """Cut these parameters into pieces, each with its first column, its end and its parameter."""
        pieces = [
            (start, min(start + PIECE_ENTRIES, self._ends[parameter + 1]), parameter)
            for parameter in parameters
            for start in range(self._ends[parameter], self._ends[parameter + 1], PIECE_ENTRIES)
        ]
        return array("q", chain.from_iterable(pieces))

    def _run_in_blocks(
        self, rule: Callable[..., Any], shape: Any, leaves: list[Any], first: Tensor, parameters: range
    ) -> list[Tensor]:
        found = []
        for block in self._list_blocks(parameters, len(first)):
            terms = rule(*_unflatten(shape, iter([self._select(leaf, block, first) for leaf in leaves])))
            found.append([self._add_up(term, block) for term in terms])
        return [total.double() for total in add_sums(found)]

    def _list_blocks(self, parameters: range, members: int) -> Iterator[range]:
        start = parameters.start
        for stop in parameters[1:]:
            if members * (self._ends[stop + 1] - self._ends[start]) > MAX_TEMPORARY_ENTRIES:
                yield range(start, stop)
                start = stop
        yield range(start, parameters.stop)

    def _select(self, leaf: Any, block: range, like: Tensor) -> Any:
        if type(leaf) is ByParameter:
            numbers = leaf.values.to(like.dtype)
            return torch.cat([numbers[:, place, None].expand(-1, self._widths[place]) for place in block], 1)
        if type(leaf) is float:
            return leaf
        columns = slice(self._ends[block.start], self._ends[block.stop])
        return leaf[:, columns] if leaf.dim() == 2 else leaf.to(like.dtype).unsqueeze(1)

    def _add_up(self, term: Any, block: range) -> Tensor:
        if type(term) is not ByParameter:
            return term.sum(1)
        parts = term.values.split_with_sizes(self._widths[block.start : block.stop], 1)
        sums = torch.stack([part.sum(1) for part in parts], 1)
        return torch.nn.functional.pad(sums, (block.start, len(self._all) - block.stop))


def add_sums(found: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    """Add up, term by term, the sums that one rule has given over several ranges of the parameters."""
    return [sum(parts[1:], parts[0]) for parts in zip(*found, strict=True)]


def _flatten(arguments: tuple[Any, ...], leaves: list[Any]) -> tuple[Any, ...]:
    """Append the tensors and floats to `leaves`, and give the nesting with True in their places."""
    shape: list[Any] = []
    for item in arguments:
        if item is None or type(item) is tuple:
            shape.append(item and _flatten(item, leaves))
        else:
            leaves.append(item)
            shape.append(True)
    return tuple(shape)


def _unflatten(shape: tuple[Any, ...], leaves: Iterator[Any]) -> tuple[Any, ...]:
    return tuple(next(leaves) if item is True else item and _unflatten(item, leaves) for item in shape)


@cache
def _compile(rule: Callable[..., Any], shape: Any, kinds: Any) -> Loop:
    def call(leaves: list[Any]) -> list[Any]:
        terms = rule(*_unflatten(shape, iter(leaves)))
        return [(term.values, True) if type(term) is ByParameter else (term, False) for term in terms]

    return Loop(call, kinds)
