"""The constraints that a run has met. A batch may bring only some of them, such as those of its groups."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..problem.rows import Block, Rows


class Places(NamedTuple):
    """The rows that a batch shares with the register: where they are in each."""

    in_register: Tensor
    in_batch: Tensor

    def to_register(self, values: Tensor, m: int, missing: float) -> Tensor:
        """Lay a batch's `values` out along the register's m rows."""
        spread = values.new_full((*values.shape[:-1], m), missing)
        return spread.index_copy_(-1, self.in_register, values.index_select(-1, self.in_batch))

    def to_batch(self, weights: Tensor, like: Tensor) -> Tensor:
        """Lay the register's `weights` out along the batch's rows."""
        return torch.zeros_like(like).index_copy_(1, self.in_batch, weights.index_select(1, self.in_register))


def locate(register: Rows, batch: Rows, device: torch.device) -> Places | None:
    """Find the batch's rows in the register. None means that the two are the same."""
    if register is batch or register.blocks == batch.blocks:
        return None
    starts, (here, there) = register.starts, (list[int](), list[int]())
    for block, start in batch.starts.items():
        if block in starts:
            here += range(starts[block], starts[block] + block.width)
            there += range(start, start + block.width)
    return Places(*torch.tensor([here, there], dtype=torch.int64, device=device))


def has_news(register: Rows, batches: Sequence[Rows]) -> bool:
    """Tell whether the batches have a constraint that the register lacks."""
    return any(batch is not register and batch.starts.keys() - register.starts.keys() for batch in batches)


def find_expired(register: Rows, expired: Tensor) -> set[Block]:
    """Find the constraints all of whose rows have `expired`, which is (members, m)."""
    totals = [0, *accumulate(expired.all(0).tolist())]
    starts = register.starts.items()
    return {block for block, start in starts if totals[start + block.width] - totals[start] == block.width}


def revise(register: Rows, batches: Sequence[Rows], expired: Collection[Block]) -> Rows:
    """Add the batches' constraints, and drop the `expired` ones that they lack."""
    blocks = {block.name: block for block in register.blocks}
    named = {block.name: block for batch in batches for block in batch.blocks}
    blocks = {name: block for name, block in blocks.items() if name in named or block not in expired} | named
    if batches and set(blocks.values()) == batches[-1].starts.keys():
        return batches[-1]  # The user's own order lets a last solve take the multipliers over.
    nesting = register.nesting
    for batch in batches:
        nesting = _merge(nesting, batch.nesting)
    return Rows(_prune(nesting, blocks), list(blocks.values()), register.batched)


def _merge(old: Any, new: Any) -> Any:
    """Give the containers that hold the names of both. Where their kinds differ, the `new` one stands."""
    if isinstance(old, dict) and isinstance(new, dict):
        return old | {key: _merge(old.get(key), item) for key, item in new.items()}
    if isinstance(old, list | tuple) and isinstance(new, list | tuple):
        return type(new)([*map(_merge, old, new), *new[len(old) :], *old[len(new) :]])
    return old if new is None else new


def _prune(nesting: Any, names: Collection[str]) -> Any:
    """Keep only these names. In a list the others leave None, so that the rest keep their places."""
    if isinstance(nesting, dict):
        pruned = {key: _prune(item, names) for key, item in nesting.items()}
        return {key: item for key, item in pruned.items() if item is not None}
    if isinstance(nesting, list | tuple):
        return type(nesting)(_prune(item, names) for item in nesting)
    return nesting if nesting in names else None
