"""The primitives at a solution: each is the smooth piece of its subgradient, with rows that keep z there."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batch import dot, list_marked
from .envelopes import DetectedKink, Envelopes, Kink
from .sets import BALL, SIMPLEX, Set
from .spectra import Decomposition, SingularValues, Spectrum, flatten_matrix, multiply_pairs


class VectorFace(NamedTuple):
    """Stands in the place of a Kink."""

    ranks: Tensor
    subgradient: Tensor  # (members, entries, ranks, length)
    is_held: Tensor  # likewise: the entries of z that are on a kink with a weight
    is_leaving: Tensor  # those of them whose subgradient is at its limit


class MatrixFace(NamedTuple):
    """Likewise for a spectrum, in which the values take the place of the entries."""

    ranks: Tensor
    subgradient: Tensor
    is_held: Tensor
    is_leaving: Tensor
    parts: Decomposition  # of z, in the vectors of the subgradient
    is_zero: Tensor  # the held singular values that stay at zero


Face = VectorFace | MatrixFace


def find_vector_face(
    found: DetectedKink, kink: Kink, is_met: Tensor, tolerance: Tensor, margin: float
) -> Face:
    """Find the face of a kink that `is_met`, within the `tolerance` of z and the `margin` of u."""
    (shape, z, weight), ranks = found, kink.ranks[0]
    u, is_tied = kink.find_gradient(shape, z), shape.shift(z, ranks).abs() <= tolerance.unsqueeze(-1)
    is_tied = is_tied & is_met[..., ranks - 1, None]
    return VectorFace(kink.ranks, u, *_find_held(shape, u, is_tied, weight[..., ranks - 1], margin))


def find_matrix_face(
    found: DetectedKink, kink: Kink, is_met: Tensor, tolerance: Tensor, margin: float, has_row: Tensor
) -> Face:
    """Likewise for a spectrum. Whether a value that `has_row` of its own is leaving, that row tells."""
    (shape, z, weight), ranks = found, kink.ranks[0]
    spectrum, (parts, shifted, is_capped) = cast(Spectrum, shape), kink.move(shape, z)
    values, _ = spectrum.couple(z, parts)
    last = values.gather(-1, (ranks - 1).unsqueeze(-1).expand(*values.shape[:-1], 1))
    is_tied = ((values - last).abs() <= tolerance.unsqueeze(-1)) & is_met[..., ranks - 1, None]
    u = shifted.clamp(0.0, 1.0)
    is_held, is_leaving = _find_held(SIMPLEX, u, is_tied, weight[..., ranks - 1], margin)
    is_leaving &= ~(has_row.unsqueeze(2) & (kink.width == 0).unsqueeze(-1))
    is_zero = is_held & (~is_capped | (last <= tolerance.unsqueeze(-1))) & isinstance(shape, SingularValues)
    return MatrixFace(kink.ranks, u, is_held, is_leaving, parts._replace(values=values), is_zero)


def _find_held(
    shape: Set, u: Tensor, is_tied: Tensor, weight: Tensor, margin: float
) -> tuple[Tensor, Tensor]:
    """Mark what is held, and what is leaving.

    Subgradients are seldom unique. One at its limit does not show that z could leave the kink, so z decides.
    """
    is_held = (shape.find_free(u) | is_tied) & (weight != 0).unsqueeze(-1)
    return is_held, is_held & ~shape.find_free(u, margin)


class KinkFaces(Envelopes):
    """The primitives as smooth pieces, for a call that collects the entries that are held."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rows: list[tuple[Tensor, Tensor, Tensor]] = []

    def _evaluate(self, shape: Set, z: Tensor, exact: Tensor | float, kink: Any) -> Tensor:
        (_, subgradient, is_held, is_leaving), shifted = kink, shape.shift(z, kink.ranks[0])
        rows = shifted.expand_as(is_held)
        if shape is SIMPLEX:
            rows = rows - _average_staying(rows, kink)
        self._rows.append((rows.flatten(1), is_held.flatten(1), is_leaving.flatten(1)))
        linear = dot(subgradient - exact, shifted)
        if shape is not BALL:
            return linear
        is_linear = is_held | ~z.any(-1, keepdim=True)
        return linear.where(
            is_linear[..., 0], torch.linalg.vector_norm(z.masked_fill(is_linear, 1.0), dim=-1)
        )

    def _expand(self, shape: Spectrum, z: Tensor, kink: Any, epsilon: float) -> Tensor:
        """Give the values as they move while the held ones stay together (Overton and Womersley, 1995).

        Tied values are set a little apart. A smooth function of all of them then has slopes whose divided
        difference is its curvature, which it has in every direction of the tie.
        """
        values, sums = shape.expand(z, epsilon**0.5)
        if kink is None:
            return values + pad(sums, (1, 0)).diff()
        change, u = (z - z.detach()).unsqueeze(2), kink.subgradient
        (moves, squares), inverses = shape.couple(change, kink.parts), shape.invert_gaps(kink.parts.values)
        is_fixed = multiply_pairs(kink.is_held)
        is_fixed = torch.cat([is_fixed, multiply_pairs(kink.is_zero)], -1)[..., : squares.shape[-1]]
        bends = (squares * (shape.pair(u, u) * inverses).masked_fill(is_fixed, 0.0)).sum((-2, -1))
        self._hold_block(shape, change, kink)
        return values + pad(sums.index_copy(2, kink.ranks[0] - 1, dot(u, moves) + bends / 2), (1, 0)).diff()

    def _hold_block(self, shape: Spectrum, change: Tensor, face: MatrixFace) -> None:
        """Keep the block of the held values a multiple of the identity. At zero, keep all of it zero."""
        left, _, right = face.parts
        if extra := shape.rows - shape.columns:
            left = torch.cat([left, torch.linalg.qr(left, mode="complete").Q[..., -extra:]], -1)
        block = left.mH @ shape.arrange(change) @ right
        square, diagonal = block[..., : shape.columns, :], block.diagonal(dim1=-2, dim2=-1).real
        tied = (square + square.mH) / 2 - _average_staying(diagonal, face).expand_as(diagonal).diag_embed()
        is_zero = pad(face.is_zero, (0, extra), value=True).unsqueeze(-1) & face.is_zero.unsqueeze(-2)
        is_tied, is_leaving = (
            pad(multiply_pairs(part), (0, 0, 0, extra)) for part in (face.is_held, face.is_leaving)
        )
        rows = flatten_matrix(block.where(is_zero, pad(tied, (0, 0, 0, extra))))
        is_held, is_leaving = (
            part.flatten(1).repeat_interleave(1 + shape.is_complex, 1)
            for part in (is_zero | is_tied.triu(), is_leaving)
        )
        self._rows.append((rows.flatten(1), is_held, is_held & is_leaving))

    def gather_rows(self) -> tuple[Tensor, Tensor]:
        """Gather each member's held entries, filled up with zeros to the most of any, and `is_leaving`."""
        if not self._rows:
            return (none := self._damping.new_zeros(len(self._damping), 0)), none > 0
        rows, is_held, is_leaving = (torch.cat(parts, 1) for parts in zip(*self._rows, strict=True))
        places = list_marked(is_held)
        return (rows * is_held).gather(1, places), is_leaving.gather(1, places)


def _average_staying(entries: Tensor, face: Face) -> Tensor:
    """Average the tied entries, which may move together."""
    stays = face.is_held & ~face.is_leaving
    stays = stays.where(stays.any(-1, keepdim=True), face.is_held)
    return (dot(entries, stays) / stays.sum(-1).clamp_min(1)).unsqueeze(-1)
