"""The primitives at a solution: linear, with the subgradients that prove it."""

import torch
from torch import Tensor

from ...batch import dot
from .envelopes import Envelopes, Kink
from .sets import BALL, SIMPLEX, Set


class Faces(Envelopes):
    """Each kink's centre is its subgradient u, and its width is positive where it has a weight.

    Where u is inside its limits, z is on the kink. The call collects the entries of z that say so.
    """

    def __init__(self, *arguments: object) -> None:
        super().__init__(*arguments)  # type: ignore[arg-type]
        self._rows: list[tuple[Tensor, Tensor]] = []

    def _evaluate(self, shape: Set, z: Tensor, exact: Tensor | float, kink: Kink) -> Tensor:
        is_free, shifted = shape.find_free(kink.centre).expand_as(kink.centre), shape.shift(z, kink.ranks[0])
        rows = shifted.expand_as(is_free)
        if shape is SIMPLEX:  # The tied entries may move together.
            rows = rows - (dot(rows, is_free) / is_free.sum(-1).clamp_min(1)).unsqueeze(-1)
        self._rows.append((rows.flatten(1), (is_free & (kink.width > 0).unsqueeze(-1)).flatten(1)))
        linear = dot(kink.centre - exact, shifted)
        if shape is not BALL:
            return linear
        return linear.where(is_free[..., 0], torch.linalg.vector_norm(z.masked_fill(is_free, 1.0), dim=-1))

    def gather_rows(self) -> Tensor:
        """(members, most of any member): those entries, filled up with zeros."""
        if not self._rows:
            return self._members.new_zeros(len(self._members), 0, dtype=torch.float64)
        rows, is_held = (torch.cat(parts, 1) for parts in zip(*self._rows, strict=True))
        order = is_held.byte().argsort(dim=1, descending=True, stable=True)[:, : int(is_held.sum(1).max())]
        return (rows * is_held).gather(1, order)
