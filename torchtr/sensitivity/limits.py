"""Which limits hold as the data move. Each test compares like with like, and so is free of units."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import TINY
from .conditions import KktPoint, Linearisation

MIN_SHARE = 1e-9  # of its terms. A smaller gap or force counts as zero, and so does one within two roundings.
# The solver has left a limit undecided if it is this share of its terms away, and its multiplier would
# move it no more than so many times as far.
OPEN_GAP, OPEN_REACH = 1e-2, 100.0


class Limits(NamedTuple):
    """Marks for the rows, or for the bounds."""

    is_held: Tensor
    is_undecided: Tensor  # whether it is at the edge between holding and not
    gaps: Tensor  # from the held limit, as limit − value


def find_limits(parts: Linearisation, point: KktPoint, terms: Tensor) -> tuple[Limits, Limits]:
    """Mark the rows and the bounds that hold: the equalities, and the limits that push back.

    `terms` are the sizes of those that ∇ₓL sums. A limit that is only touched is let go.
    """
    x, sizes, least = point.x, parts.jacobian.abs(), max(MIN_SHARE, 2 * parts.epsilon)
    curvatures = parts.hessian.get_diagonal().abs()
    terms = terms + parts.hessian.abs().times(x.abs())
    by_terms, compliances = terms.reciprocal().nan_to_num(0.0, 0.0), curvatures.clamp_min(TINY).rsqrt()
    # A variable is known to a share of itself, or of how far the forces on it would move it.
    spans = x.abs() + (terms / curvatures).nan_to_num(0.0, 0.0)

    def judge(multipliers: Tensor, low: Tensor, high: Tensor, measure: tuple[Tensor, ...]) -> Limits:
        (shares, values, spans, compliances), is_equality = measure, low == high
        gaps, force = torch.where(multipliers > 0, high, low), multipliers.abs()
        reach = force * compliances * compliances  # by which it would move if it were let go
        pushes = force * shares > least
        is_held = is_equality | (pushes & (reach >= gaps.abs()))
        is_touched = ~is_held & (high.minimum(-low) <= least * spans)
        is_off = pushes & (gaps.abs() > OPEN_GAP * values) & (gaps.abs() > reach / OPEN_REACH) & is_held
        return Limits(is_held, is_touched | (is_off & ~is_equality), gaps.where(is_held, 0.0))

    by_rows = sizes.find_row_maxima(by_terms), *map(sizes.times, (x.abs(), spans, compliances))
    rows = judge(point.multipliers, parts.low, parts.high, by_rows)
    bounds = judge(
        point.bound_multipliers, point.lower - x, point.upper - x, (by_terms, x.abs(), spans, compliances)
    )
    if parts.unused is not None:
        bounds = bounds._replace(is_held=bounds.is_held | parts.unused)
    return rows, bounds
