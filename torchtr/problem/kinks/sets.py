"""Each kinked operation is φ(z) = max ⟨u, z⟩ over a simple set U, and the maximisers are its subgradients.

Its smooth envelope is max ⟨u, z⟩ − ½w‖u − c‖², for a centre c and a width w (Bertsekas, 1982, section 3.3).
The maximiser is then the projection of c + z/w onto U.

z is (members, entries, 1, length), and u is (members, entries, ranks, length). The simplex and the `spectra`
have more than one rank: rank j stands for the sum of the j largest. Widths end in a dimension of 1, and
are positive.
"""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batch import TINY, dot

PROJECTION_ROUNDING = 1e-12  # of a projection
FIRST_WIDTH = 4.0


Point = TypeVar("Point")


class Set(ABC, Generic[Point]):
    name: str
    is_traceable = True  # whether a trace can follow its projection

    @abstractmethod
    def move(self, z: Tensor, centre: Tensor, width: Tensor, ranks: Tensor) -> Point:
        """Give c + z/w, or another point with the same projection that lies as far beyond each limit of U."""

    @abstractmethod
    def project(self, point: Point) -> Tensor:
        """Project a point that `move` has given."""

    def choose_first_width(self, is_newton: bool, is_network: bool) -> float:
        """Choose the width of the first round, over the size of z.

        With a large one most entries begin where the envelope is curved. That takes one more round, which
        only Newton's method can afford.
        """
        return FIRST_WIDTH if is_newton else 1.0

    def find_free(self, u: Tensor, margin: float = PROJECTION_ROUNDING) -> Tensor:
        """Find the entries that are inside their limits."""
        return (u > margin) & (u < 1 - margin)

    @abstractmethod
    def measure_curvature(self, change: Tensor, point: Point, damping: Tensor) -> Tensor:
        """Measure w·changeᵀ·H·change, with the envelope's Hessian H. `_weigh_limits` has the `damping`."""

    def measure_distance(self, z: Tensor, count: int) -> Tensor:
        """Measure how far z is from the kink, for each of the ranks up to `count`."""
        return torch.linalg.vector_norm(z, dim=-1)

    def is_crossed(self, z: Tensor, other: Tensor, count: int) -> Tensor:
        """Tell whether the kink lies between z and the `other`, or the way passes close by it."""
        return (dot(z, other) <= 0) & (z != other).any(-1)

    def measure_gap(self, z: Tensor, other: Tensor, count: int) -> Tensor:
        """Measure how far φ at the `other` lies above its tangent at z."""
        one = z.new_ones(1, dtype=torch.int64)
        return dot(self.find_subgradient(other, one) - self.find_subgradient(z, one), other)

    def measure_asymmetry(self, z: Tensor) -> Tensor:
        """Measure for each member the share of z that breaks a symmetry which the operation assumes."""
        return z.new_zeros(len(z))

    def shift(self, z: Tensor, ranks: Tensor) -> Tensor:
        """Take from z what changes no maximiser, so that the digits that matter are kept."""
        return z

    @abstractmethod
    def find_middle(self, z: Tensor, ranks: Tensor) -> Tensor: ...

    def find_subgradient(self, z: Tensor, ranks: Tensor) -> Tensor:
        """Find a subgradient at z: on the kink, the one in the middle."""
        return self.project(self.move(z, self.find_middle(z, ranks), z.new_full((), TINY), ranks))

    def measure_spread(self, z: Tensor) -> Tensor:
        """Measure a typical size of z for each member.

        A median, since masked entries are often set to −10⁹.
        """
        return self.measure_distance(z, 1).flatten(1).median(1).values


class VectorSet(Set[Tensor]):
    def move(self, z: Tensor, centre: Tensor, width: Tensor, ranks: Tensor) -> Tensor:
        return centre + z / width

    def project(self, point: Tensor) -> Tensor:
        return point.clamp(0.0, 1.0)


class Interval(VectorSet):
    """[0, 1], for max(z, 0)."""

    name = "interval"

    def measure_curvature(self, change: Tensor, point: Tensor, damping: Tensor) -> Tensor:
        return (change.square() * _weigh_limits(point, damping)).squeeze(-1)

    def find_middle(self, z: Tensor, ranks: Tensor) -> Tensor:
        return torch.full_like(z, 0.5)


class Ball(VectorSet):
    """‖u‖ ≤ 1, for the 2-norm."""

    name = "ball"

    def project(self, point: Tensor) -> Tensor:
        return point / torch.linalg.vector_norm(point, dim=-1, keepdim=True).clamp_min_(1.0)

    def find_free(self, u: Tensor, margin: float = PROJECTION_ROUNDING) -> Tensor:
        return torch.linalg.vector_norm(u, dim=-1, keepdim=True) < 1 - margin

    def measure_curvature(self, change: Tensor, point: Tensor, damping: Tensor) -> Tensor:
        length = torch.linalg.vector_norm(point, dim=-1)
        along = dot(self.project(point), change).square() * (length >= 1)
        length = length.clamp_min(1.0)
        return (dot(change, change) - along) / length + along * (damping.squeeze(-1) / length.square())

    def find_middle(self, z: Tensor, ranks: Tensor) -> Tensor:
        return torch.zeros_like(z)


class Simplex(VectorSet):
    """0 ≤ u ≤ 1 with Σu = j, for the sum of the j largest entries."""

    name, is_traceable = "simplex", False

    def move(self, z: Tensor, centre: Tensor, width: Tensor, ranks: Tensor) -> Tensor:
        return shift_onto_simplex(centre + self.shift(z, ranks) / width, ranks)

    def measure_curvature(self, change: Tensor, point: Tensor, damping: Tensor) -> Tensor:
        weights = _weigh_limits(point, damping)
        mean = dot(weights, change) / weights.sum(-1).clamp_min(TINY)
        return dot(weights, (change - mean.unsqueeze(-1)).square())

    def measure_distance(self, z: Tensor, count: int) -> Tensor:
        """Measure the distances from the kinks. The sum of all has none, which NaN stands for."""
        ordered = pad(z.squeeze(-2).topk(min(count + 1, z.shape[-1])).values, (0, 1), value=torch.nan)
        return -ordered[..., : count + 1].diff()

    def is_crossed(self, z: Tensor, other: Tensor, count: int) -> Tensor:
        ordered = other.gather(-1, z.argsort(dim=-1, descending=True)).squeeze(-2)
        below = pad(ordered[..., 1:], (0, 1), value=-torch.inf)
        return (ordered.cummin(-1).values < below.flip(-1).cummax(-1).values.flip(-1))[..., :count]

    def measure_gap(self, z: Tensor, other: Tensor, count: int) -> Tensor:
        ordered = other.gather(-1, z.argsort(dim=-1, descending=True, stable=True))
        return (other.sort(descending=True).values - ordered).cumsum(-1).squeeze(-2)[..., :count]

    def shift(self, z: Tensor, ranks: Tensor) -> Tensor:
        return z - z.detach().topk(int(ranks.max())).values[..., ranks - 1].mT

    def find_middle(self, z: Tensor, ranks: Tensor) -> Tensor:
        return torch.ones_like(z) * ranks.unsqueeze(-1) / z.shape[-1]

    def measure_spread(self, z: Tensor) -> Tensor:
        """Measure the spread of the upper half, where no masked entries are."""
        upper = z.topk((z.shape[-1] + 3) // 2).values
        return (upper[..., :1] - upper[..., 1:]).flatten(1).median(1).values


INTERVAL, BALL, SIMPLEX = Interval(), Ball(), Simplex()


def shift_onto_simplex(point: Tensor, ranks: Tensor) -> Tensor:
    """Give v − τ, for the τ at which Σ clamp(v − τ, 0, 1) = j. That sum has corners at v and v − 1.

    The j-th largest entry of v must lie in [0, 1].
    """
    # τ is within 1 of the j-th entry. Lower ones need no sorting, and large numbers would cost digits.
    near = point.topk(int((point > -2).sum(-1).max()), sorted=False).values.clamp_(-2.0, 3.0)
    corners, places = torch.cat([near, near - 1], -1).sort(descending=True)
    signs = 1 - 2 * (places >= near.shape[-1]).double()
    slopes = signs.cumsum(-1)
    missing = ranks.unsqueeze(-1) - ((signs * corners).cumsum(-1) - slopes * corners)
    last = (missing > 0).sum(-1, keepdim=True).sub_(1).clamp_min_(0)
    corner, missing, slope = (part.gather(-1, last) for part in (corners, missing, slopes))
    return point - corner + missing / slope.clamp_min_(1.0)


def _weigh_limits(point: Tensor, damping: Tensor) -> Tensor:
    """Give the derivative of the clamp to [0, 1], but with some curvature beyond the limits too.

    The true Hessian knows nothing of a kink until a step has run into it. A barrier's falls with the square
    of the distance (Dikin, 1967), and `damping` times that keeps the step short of the kinks nearby.
    """
    beyond = (point - point.clamp(0.0, 1.0)).abs_()
    return (damping / beyond.add_(1.0).square_()).masked_fill_((point > 0) & (point < 1), 1.0)
