"""Sorts members into the groups that advance together."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..algorithm.state import State
from ..batch import Batched, indices, join, take
from ..batch.devices import move


class Sorted(NamedTuple):
    running: list[State]  # chunks of one norm each. Those that have changed it come last.
    finished: list[State]


def sort_members(states: list[State], most: int, whole: int) -> Sorted:
    """Set the finished members aside, and pack the others into chunks of at `most` so many of the `whole`."""
    groups: list[list[State]] = [[], [], []]
    for state in states:
        if len(state.members) == 1:  # A single problem would spend a twentieth of its time on the below.
            groups[2 if int(state.outcome.status) else int(state.recovery.l1)].append(state)
            continue
        kinds = torch.where(state.running, state.recovery.l1, 2)
        for kind, count in enumerate(kinds.bincount(minlength=3).tolist()):
            if count or (kind == 2 and not len(kinds)):
                groups[kind].append(state if count == len(kinds) else take(state, indices(kinds == kind)))
    chunks = _pack(groups[0], most) + _pack(groups[1], most)
    return Sorted([_join(parts, whole) for parts in chunks], groups[2])


def _pack(states: list[State], most: int) -> list[list[State]]:
    chunks: list[list[State]] = []
    room = 0
    for state in states:
        if (size := len(state.members)) <= room:
            chunks[-1].append(state)
            room -= size
            continue
        parts = [state]
        if size > most:
            places = torch.arange(size, device=state.members.device)
            parts = [take(state, part) for part in places.chunk(-(-size // most))]
        chunks += [[part] for part in parts]
        room = most - len(parts[-1].members)
    return chunks


def _join(parts: list[State], whole: int) -> State:
    """Join states. The whole batch is put in its own order, the only one that a problem takes it in."""
    joined = join(parts)
    return (
        take(joined, joined.members.argsort()) if len(parts) > 1 and len(joined.members) == whole else joined
    )


def join_on(device: torch.device, parts: list[tuple[Tensor, Batched]]) -> tuple[Tensor, Batched]:
    """Join members and their records as one batch on `device`. Those from elsewhere travel together."""
    here, elsewhere = (
        [part for part in parts if (part[0].device == device) == is_here] for is_here in (True, False)
    )
    return join([*here, move(join(elsewhere), device)] if elsewhere else here)


def count_members(states: list[State]) -> int:
    return sum(len(state.members) for state in states)
