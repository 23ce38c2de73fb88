"""The primitives at a solution: linear, with the subgradients that prove it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...batch import dot, list_marked
from .envelopes import Envelopes
from .sets import BALL, SIMPLEX, Set


class KinkFace(NamedTuple):
    """Stands in the place of a Kink."""

    ranks: Tensor
    subgradient: Tensor  # (members, entries, ranks, length)
    is_held: Tensor  # likewise: the entries of z that are on a kink with a weight
    is_leaving: Tensor  # those of them whose subgradient is at its limit


class KinkFaces(Envelopes):
    """The primitives as linear functions, for a call that collects the entries that are held."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rows: list[tuple[Tensor, Tensor, Tensor]] = []

    def _evaluate(self, shape: Set, z: Tensor, exact: Tensor | float, kink: Any) -> Tensor:
        (_, subgradient, is_held, is_leaving), shifted = kink, shape.shift(z, kink.ranks[0])
        rows = shifted.expand_as(is_held)
        if shape is SIMPLEX:  # The tied entries may move together.
            stays = is_held & ~is_leaving
            stays = stays.where(stays.any(-1, keepdim=True), is_held)
            rows = rows - (dot(rows, stays) / stays.sum(-1).clamp_min(1)).unsqueeze(-1)
        self._rows.append((rows.flatten(1), is_held.flatten(1), is_leaving.flatten(1)))
        linear = dot(subgradient - exact, shifted)
        if shape is not BALL:
            return linear
        is_linear = is_held | ~z.any(-1, keepdim=True)
        return linear.where(
            is_linear[..., 0], torch.linalg.vector_norm(z.masked_fill(is_linear, 1.0), dim=-1)
        )

    def gather_rows(self) -> tuple[Tensor, Tensor]:
        """Gather each member's held entries, filled up with zeros to the most of any, and `is_leaving`."""
        if not self._rows:
            return (none := self._damping.new_zeros(len(self._damping), 0)), none > 0
        rows, is_held, is_leaving = (torch.cat(parts, 1) for parts in zip(*self._rows, strict=True))
        places = list_marked(is_held)
        return (rows * is_held).gather(1, places), is_leaving.gather(1, places)
