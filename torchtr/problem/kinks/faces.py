"""The primitives at a solution: each is the smooth piece of its subgradient, with rows that keep z there."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batch import dot, list_marked, perturbation_direction
from .envelopes import DetectedKink, Envelopes, Kink
from .sets import BALL, SIMPLEX, Set
from .spectra import Decomposition, Spectrum, flatten_matrix, multiply_pairs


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


class HeldRows(NamedTuple):
    """What must stay zero for a solution to stay on its kinks, as (members, k)."""

    rows: Tensor
    scales: Tensor  # for a row of a matrix, a mixture of all its entries; otherwise zero
    is_leaving: Tensor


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
    spectrum, (turned, shifted, is_capped) = cast(Spectrum, shape), kink.move(shape, z)
    parts, u = spectrum.decompose(z), shifted.clamp(0.0, 1.0)
    values = parts.values.expand_as(u)
    last = values.gather(-1, (ranks - 1).unsqueeze(-1).expand(*values.shape[:-1], 1))
    is_tied = ((values - last).abs() <= tolerance.unsqueeze(-1)) & is_met[..., ranks - 1, None]
    # A smooth function of all values gives a tie a weight as small as its gap, and that holds nothing.
    weight = weight * (weight > margin**0.5 * weight.sum(-1, keepdim=True))
    is_held, is_leaving = _find_held(SIMPLEX, u, is_tied, weight[..., ranks - 1], margin)
    is_leaving &= ~(has_row.unsqueeze(2) & (kink.width == 0).unsqueeze(-1))
    is_zero = is_held & (~is_capped | (last <= tolerance.unsqueeze(-1))) & (not spectrum.has_trace)
    # The subgradient only turns the held vectors among themselves. Their span is z's own, so that rows which
    # depend on each other, as those of two limits on one matrix do, do so to the last digit.
    identity = torch.eye(spectrum.columns, dtype=parts.right.dtype, device=z.device)
    turn = (parts.right.mH @ turned.right).where(multiply_pairs(is_held), identity)
    # At zero the left vectors are not tied to the right ones.
    others = parts.left * ~is_held.unsqueeze(-2)
    left = (turned.left - others @ (others.mH @ turned.left)).where(is_zero.unsqueeze(-2), parts.left @ turn)
    parts = Decomposition(left, values, parts.right @ turn)
    return MatrixFace(kink.ranks, u, is_held, is_leaving, parts, is_zero)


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
        self._rows: list[tuple[HeldRows, Tensor]] = []  # for all entries, with marks on those that are held

    def _evaluate(self, shape: Set, z: Tensor, exact: Tensor | float, kink: Any) -> Tensor:
        (_, subgradient, is_held, is_leaving), shifted = kink, shape.shift(z, kink.ranks[0])
        rows = shifted.expand_as(is_held)
        if shape is SIMPLEX:
            rows = rows - _average_staying(rows, kink)
        rows = rows.flatten(1)
        self._rows.append((HeldRows(rows, torch.zeros_like(rows), is_leaving.flatten(1)), is_held.flatten(1)))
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
        places = kink.ranks[0] - 1
        held = (dot(u, moves) + bends / 2).where(kink.is_held.any(-1), sums[..., places])
        return values + pad(sums.index_copy(2, places, held), (1, 0)).diff()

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
        mixed = dot(change, perturbation_direction(change.flatten(0, -2)[:1].detach())[0])
        scales = mixed.unsqueeze(-1).expand_as(rows)
        self._rows.append((HeldRows(rows.flatten(1), scales.flatten(1), is_held & is_leaving), is_held))

    def gather_rows(self) -> HeldRows:
        """Gather each member's held entries, filled up with zeros to the most of any."""
        if not self._rows:
            return HeldRows(none := self._damping.new_zeros(len(self._damping), 0), none, none > 0)
        found, marks = zip(*self._rows, strict=True)
        places = list_marked(is_held := torch.cat(marks, 1))
        return HeldRows(
            *((torch.cat(parts, 1) * is_held).gather(1, places) for parts in zip(*found, strict=True))
        )


def _average_staying(entries: Tensor, face: Face) -> Tensor:
    """Average the tied entries, which may move together."""
    stays = face.is_held & ~face.is_leaving
    stays = stays.where(stays.any(-1, keepdim=True), face.is_held)
    return (dot(entries, stays) / stays.sum(-1).clamp_min(1)).unsqueeze(-1)
