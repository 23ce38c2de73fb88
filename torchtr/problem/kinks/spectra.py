"""The sets whose φ is the sum of a matrix's j largest eigenvalues, or singular values (Fan, 1949).

A matrix of such a set has its values in the capped simplex. So a projection keeps the vectors and projects
the values (Lewis, 1996), and its derivative is made of divided differences (Daleckii and Krein, 1965). Those
stay finite where values meet, unlike the derivatives that torch gives the vectors.

The entries of a matrix are the last dimension of z. A complex entry takes two places.
"""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batch import TINY, dot, largest
from .sets import PROJECTION_ROUNDING, Set, shift_onto_simplex

NARROW_GAP = 0.05  # of the spread. Beside such a gap, a poor step is taken to be its doing.
NEWTON_WIDTH, NETWORK_WIDTH = 0.4, 0.1  # of the size of z
BEYOND = 2.0  # lies outside the limits of the simplex, on either side


class Decomposition(NamedTuple):
    """The matrix left·diag(values)·rightᴴ, with the values in descending order."""

    left: Tensor
    values: Tensor
    right: Tensor


class MatrixPoint(NamedTuple):
    """The point c + z/w."""

    parts: Decomposition
    shifted: Tensor  # its values less a common shift. Clamped to [0, 1], they are those of its projection.
    is_capped: Tensor  # whether the projection's values must keep their sum


class Spectrum(Set[MatrixPoint]):
    """What both sets share, for matrices of one shape. Singular values have no fewer rows than columns."""

    is_traceable = False
    kind: str
    has_trace: bool  # whether the sum of all values is linear

    def __init__(self, rows: int, columns: int, is_complex: bool) -> None:
        self.rows, self.columns, self.is_complex = rows, columns, is_complex
        self.name = f"{self.kind} of {'complex' if is_complex else 'real'} {rows} by {columns}"

    @classmethod
    def of(cls, matrix: Tensor) -> tuple["Spectrum", Tensor]:
        """Give the set for these matrices, and their z."""
        tall = matrix.mT if matrix.shape[-2] < matrix.shape[-1] else matrix
        return cls(tall.shape[-2], tall.shape[-1], tall.is_complex()), flatten_matrix(tall)

    @abstractmethod
    def decompose(self, z: Tensor) -> Decomposition: ...

    @abstractmethod
    def couple(self, change: Tensor, parts: Decomposition) -> tuple[Tensor, Tensor]:
        """Give what `change` adds to each value, and the squares by which it couples each to the others."""

    @abstractmethod
    def pair(self, differing: Tensor, adding: Tensor) -> Tensor:
        """Give the gaps between the values that `couple` joins."""

    @abstractmethod
    def _cap(self, values: Tensor, shifted: Tensor, ranks: Tensor) -> tuple[Tensor, Tensor]:
        """Give the values as they are shifted for this set, and whether their sum is capped."""

    def choose_first_width(self, is_newton: bool, is_network: bool) -> float:
        """Choose it as narrow as the method can bear.

        A wide envelope lets the vectors turn almost freely, and a nonconvex problem then wanders far off. A
        network's run would spend its budget there.
        """
        return NEWTON_WIDTH if is_newton else NETWORK_WIDTH if is_network else 1.0

    def arrange(self, z: Tensor) -> Tensor:
        entries = torch.complex(z[..., ::2], z[..., 1::2]) if self.is_complex else z
        return entries.unflatten(-1, (self.rows, self.columns))

    def compose(self, parts: Decomposition, values: Tensor) -> Tensor:
        return flatten_matrix((parts.left * values.unsqueeze(-2)) @ parts.right.mH)

    def move(self, z: Tensor, centre: Tensor, width: Tensor, ranks: Tensor) -> MatrixPoint:
        parts = self.decompose(z + width * centre)
        last = parts.values.gather(-1, (ranks - 1).unsqueeze(-1).expand(*parts.values.shape[:-1], 1))
        values = parts.values / width
        shifted, is_capped = self._cap(
            values, shift_onto_simplex((parts.values - last) / width, ranks), ranks
        )
        # A sharp kink takes its first j vectors even at a tie, as the multipliers of its rows have done.
        shifted = shifted.where(width > TINY, BEYOND * (2 * self._choose(ranks) - 1))
        return MatrixPoint(parts._replace(values=values), shifted, is_capped)

    def project(self, point: MatrixPoint) -> Tensor:
        return self.compose(point.parts, point.shifted.clamp(0.0, 1.0))

    def find_free(self, u: Tensor, margin: float = PROJECTION_ROUNDING) -> Tensor:
        return super().find_free(self.decompose(u).values, margin)

    def measure_curvature(self, change: Tensor, point: MatrixPoint, damping: Tensor) -> Tensor:
        parts, shifted, is_capped = point
        u, is_free = shifted.clamp(0.0, 1.0), (shifted < 1) & ((shifted > 0) | ~is_capped & (shifted == 0))
        gaps = self.pair(shifted, parts.values)
        slopes = (self.pair(u, u) / gaps).where(gaps != 0, is_free.unsqueeze(-1))
        # The damping is a barrier's curvature, as for a vector. Between free values the slope is exact.
        nearness, copies = 1 / (1 + (shifted - u).abs()), gaps.shape[-1] // self.columns
        damped = damping.unsqueeze(-1) * multiply_pairs(nearness) * ~multiply_pairs(is_free)
        slopes = slopes.maximum(damped.tile(copies))
        (moves, squares), own = self.couple(change, parts), slopes.diagonal(dim1=-2, dim2=-1)
        common = dot(own, moves).square() * (is_capped[..., 0] / own.sum(-1).clamp_min(TINY))
        return (slopes * squares).sum((-2, -1)) - common

    def expand(self, z: Tensor, least_gap: float = 0.0) -> tuple[Tensor, Tensor]:
        """Give the values, and a zero that has the first two derivatives of their running sums.

        Values are raised until their gaps are at least that share of the largest.
        """
        parts = self.decompose(z.detach())
        values = parts.values
        if least_gap:
            places = torch.arange(self.columns, device=z.device)
            size = values.abs().amax(-1, keepdim=True)
            gap = least_gap * size.where(size > 0, 1.0)
            values = values if self.has_trace else values.maximum(gap)  # Zero is a tie with its own negative.
            steps = (places - places.unsqueeze(-1)) * gap.unsqueeze(-1)
            values = (values.unsqueeze(-2) + steps).where(places >= places.unsqueeze(-1), -torch.inf).amax(-1)
        moves, squares = self.couple(z - z.detach(), parts)
        return values, (moves + (squares * self.invert_gaps(values)).sum(-1)).cumsum(-1)

    def measure_deviation(
        self, z: Tensor, point: MatrixPoint, ranks: Tensor, values: Tensor, total: Tensor
    ) -> Tensor:
        """Give ⟨u, z⟩ less the sum of the j largest `values`. `total` has the derivatives of the sum of all.

        The sum of most eigenvalues is taken as the trace less the rest. The least ones then keep their digits
        beside large ones, as in a covariance of mixed units.
        """
        base = (2 * ranks > self.columns).double() * self.has_trace
        linear = dot(self.compose(point.parts, point.shifted.clamp(0.0, 1.0) - base.unsqueeze(-1)), z)
        return linear - dot(self._choose(ranks) - base.unsqueeze(-1), values.unsqueeze(-2)) + base * total

    def invert_gaps(self, values: Tensor) -> Tensor:
        """Give the reciprocals of the gaps, and zero at a tie."""
        gaps = self.pair(values, values)
        return gaps.reciprocal().where(gaps != 0, 0.0)

    def is_crossed(self, z: Tensor, other: Tensor, count: int) -> Tensor:
        """Tell whether half a vector has left the first j, or the gap is narrow.

        Values seldom cross. As they come near, their vectors turn, and the steps shrink with the gap.
        """
        here, there = self.decompose(z), self.decompose(other)
        overlaps = ((here.left.mH @ there.left) * (here.right.mH @ there.right).conj()).real
        kept = overlaps.cumsum(-1).cumsum(-2).diagonal(dim1=-2, dim2=-1)
        has_turned = (kept <= torch.arange(count, device=z.device) + 0.5).squeeze(-2)
        return has_turned | self.is_narrow(z)

    def is_narrow(self, z: Tensor) -> Tensor:
        """Tell for each rank whether its gap is small beside the spread of the values."""
        return self.measure_distance(z, self.columns) <= NARROW_GAP * self.measure_spread(z).view(-1, 1, 1)

    def measure_gap(self, z: Tensor, other: Tensor, count: int) -> Tensor:
        along, _ = self.couple(other, self.decompose(z))
        return (self.decompose(other).values - along).cumsum(-1).squeeze(-2)

    def find_middle(self, z: Tensor, ranks: Tensor) -> Tensor:
        return self.compose(self.decompose(z), (ranks.double() / self.columns).unsqueeze(-1))

    def find_subgradient(self, z: Tensor, ranks: Tensor) -> Tensor:
        return self.compose(self.decompose(z), self._choose(ranks))

    def _choose(self, ranks: Tensor) -> Tensor:
        return (torch.arange(self.columns, device=ranks.device) < ranks.unsqueeze(-1)).double()


class Eigenvalues(Spectrum):
    """0 ⪯ U ⪯ I with trace j."""

    kind, has_trace = "eigenvalues", True

    def arrange(self, z: Tensor) -> Tensor:
        """Give the symmetric part. torch's gradient is that of it, though its values are a triangle's."""
        matrix = super().arrange(z)
        return (matrix + matrix.mH) / 2

    def measure_asymmetry(self, z: Tensor) -> Tensor:
        skew = z - flatten_matrix(self.arrange(z))
        return largest(largest(skew).flatten(1) / largest(z).flatten(1).clamp_min(TINY))

    def decompose(self, z: Tensor) -> Decomposition:
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(self.arrange(z)))
        return Decomposition(vectors, values, vectors)

    def couple(self, change: Tensor, parts: Decomposition) -> tuple[Tensor, Tensor]:
        turned = parts.left.mH @ self.arrange(change) @ parts.right
        return turned.diagonal(dim1=-2, dim2=-1).real, _square(turned)

    def pair(self, differing: Tensor, adding: Tensor) -> Tensor:
        return differing.unsqueeze(-1) - differing.unsqueeze(-2)

    def _cap(self, values: Tensor, shifted: Tensor, ranks: Tensor) -> tuple[Tensor, Tensor]:
        return shifted, torch.ones_like(shifted[..., :1], dtype=torch.bool)

    def measure_distance(self, z: Tensor, count: int) -> Tensor:
        """Measure the distances from the kinks. The trace has none, which NaN stands for."""
        return -pad(self.decompose(z).values.squeeze(-2), (0, 1), value=torch.nan).diff()

    def measure_spread(self, z: Tensor) -> Tensor:
        values = self.decompose(z).values
        return (values - values.mean(-1, keepdim=True)).abs().flatten(1).median(1).values


class SingularValues(Spectrum):
    """A spectral norm of at most 1, and a nuclear norm of at most j.

    The values and their negatives are the eigenvalues of [[0, A], [Aᴴ, 0]], so each is coupled to both.
    """

    kind, has_trace = "singular values", False

    def decompose(self, z: Tensor) -> Decomposition:
        left, values, right = torch.linalg.svd(self.arrange(z), full_matrices=False)
        return Decomposition(left, values, right.mH)

    def couple(self, change: Tensor, parts: Decomposition) -> tuple[Tensor, Tensor]:
        images = self.arrange(change) @ parts.right
        turned = parts.left.mH @ images
        skew = _square((turned - turned.mH) / 2)
        if self.rows > self.columns:  # What leaves the range acts as a value's coupling to its own negative.
            skew = skew + (_square(images).sum(-2) - _square(turned).sum(-2)).diag_embed()
        return turned.diagonal(dim1=-2, dim2=-1).real, torch.cat(
            [_square((turned + turned.mH) / 2), skew], -1
        )

    def pair(self, differing: Tensor, adding: Tensor) -> Tensor:
        return torch.cat(
            [differing.unsqueeze(-1) - differing.unsqueeze(-2), adding.unsqueeze(-1) + adding.unsqueeze(-2)],
            -1,
        )

    def _cap(self, values: Tensor, shifted: Tensor, ranks: Tensor) -> tuple[Tensor, Tensor]:
        is_capped = values.clamp_max(1.0).sum(-1, keepdim=True) > ranks.unsqueeze(-1)
        return shifted.where(is_capped, values), is_capped

    def measure_distance(self, z: Tensor, count: int) -> Tensor:
        return -pad(self.decompose(z).values.squeeze(-2), (0, 1)).diff()

    def measure_spread(self, z: Tensor) -> Tensor:
        return self.decompose(z).values.mean(-1).flatten(1).median(1).values


def flatten_matrix(matrix: Tensor) -> Tensor:
    entries = matrix.flatten(-2)
    return torch.stack([entries.real, entries.imag], -1).flatten(-2) if entries.is_complex() else entries


def _square(entries: Tensor) -> Tensor:
    return entries.real.square() + entries.imag.square() if entries.is_complex() else entries.square()


def multiply_pairs(values: Tensor) -> Tensor:
    return values.unsqueeze(-1) * values.unsqueeze(-2)
