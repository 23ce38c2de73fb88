"""Which row each sample serves.

A sample may serve several rows: the equations of a system, or neighbouring differences. The rows are then
coloured, as for a sparse Jacobian, so that it serves at most one of each colour. Row i gets the colour
i mod p. That parts rows at any fixed distances, for some small p that divides none of those.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from .uses import arrange_by_sample

BASE = 64  # An owner's index is read digit by digit, since float32 could not resolve all of it at once.
MISREADING = 0.05  # of a unit of that digit


def pass_backward(rows: Tensor, nodes: Sequence[Any], seed: Tensor) -> list[Tensor | None]:
    """Give the gradient of seedᵀ·rows at each node's output."""
    edges: Any = [GradientEdge(node, 0) for node in nodes]
    return list(torch.autograd.grad(rows, edges, seed.to(rows.dtype), retain_graph=True, allow_unused=True))


def mark_colour(rows: Tensor, colour: int, period: int) -> Tensor:
    return torch.arange(len(rows), device=rows.device) % period == colour


def find_owners(rows: Tensor, nodes: Sequence[Any], colour: int, period: int) -> list[Tensor | None] | None:
    """Find by node the row of this colour that each sample serves, or m. None if one serves several.

    A weight on a row multiplies the gradients of its samples by as much, and so shows in them.
    """
    chosen, ranks = mark_colour(rows, colour, period), torch.arange(len(rows), device=rows.device) // period

    def measure(seed: Tensor) -> dict[int, Tensor]:
        found = enumerate(pass_backward(rows, nodes, seed))
        return {at: arrange_by_sample(nodes[at], part).double() for at, part in found if part is not None}

    plain, unit = measure(chosen), 1
    squares = {at: part.square().sum(1) for at, part in plain.items()}
    found = {at: torch.zeros_like(square) for at, square in squares.items()}
    while unit == 1 or unit * period < len(rows):
        for at, weighted in measure(chosen * (ranks // unit % BASE)).items():
            digits = ((weighted * plain[at]).sum(1) / squares[at]).nan_to_num_(0.0).round_()
            if (weighted - digits.unsqueeze(1) * plain[at]).norm() > MISREADING * squares[at].sum().sqrt():
                return None
            found[at] += unit * digits
        unit *= BASE
    owners = {at: (colour + period * found[at]).where(squares[at] > 0, len(rows)) for at in found}
    return [owners[at].long().clamp_(0, len(rows)) if at in owners else None for at in range(len(nodes))]
