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


class KinkFaces(Envelopes):
    """The primitives as linear functions, for a call that collects the entries that are held."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rows: list[tuple[Tensor, Tensor]] = []

    def _evaluate(self, shape: Set, z: Tensor, exact: Tensor | float, kink: Any) -> Tensor:
        (_, subgradient, is_held), shifted = kink, shape.shift(z, kink.ranks[0])
        rows = shifted.expand_as(is_held)
        if shape is SIMPLEX:  # The tied entries may move together.
            rows = rows - (dot(rows, is_held) / is_held.sum(-1).clamp_min(1)).unsqueeze(-1)
        self._rows.append((rows.flatten(1), is_held.flatten(1)))
        linear = dot(subgradient - exact, shifted)
        if shape is not BALL:
            return linear
        is_linear = is_held | ~z.any(-1, keepdim=True)
        return linear.where(
            is_linear[..., 0], torch.linalg.vector_norm(z.masked_fill(is_linear, 1.0), dim=-1)
        )

    def gather_rows(self) -> Tensor:
        """Gather the held entries of each member, filled up with zeros to the most of any."""
        if not self._rows:
            return self._damping.new_zeros(len(self._damping), 0)
        rows, is_held = (torch.cat(parts, 1) for parts in zip(*self._rows, strict=True))
        return (rows * is_held).gather(1, list_marked(is_held))
