"""Compares the variables' present units with their spans, and proposes new ones."""

import math
from typing import NamedTuple

from torch import Tensor

from ...batch import largest
from ...compiler import fused
from .spans import Spans, average

# Within this factor of a variable's size, the trust region finds that in a few steps, and the algebra copes.
ORDINARY = 1e4
# A unit is at most this many times the variable's size or Newton step, so that a first step stays nearby.
MAX_UNIT_LENGTH = 4.0
NEGLIGIBLE_SHARE = 1e-6  # But a size may be small by chance. Below this share of the span it counts as zero.


class Review(NamedTuple):
    """Which members' units are reviewed, and how. Each is (members, 1)."""

    due: Tensor
    is_first: Tensor  # whether no unit is known yet
    # A quasi-Newton B begins with the same curvature in all variables. The members whose units are to even
    # that out need the spans as they are, whatever the bounds and the sizes.
    evens: Tensor


class Proposal(NamedTuple):
    """Two choices of units, as (members, n). Each is a power of two, or NaN where it is still open."""

    kept: Tensor
    learnt: Tensor
    contradicted: Tensor  # the present units that the spans rule out


@fused
def propose(spans: Spans, units: Tensor, review: Review, tolerance: float) -> Proposal:
    """Propose units. The spans contradict one that is off by more than the factor `tolerance`."""
    (due, is_first, evens), present = review, units.nan_to_num(1.0)
    least = spans.least.where(is_first | evens, spans.size)  # Later the Hessian has the multipliers' errors.
    most = spans.most.where(evens & (spans.most < math.inf), spans.most.minimum(spans.room).maximum(least))
    is_known = ((most < math.inf) | (least > 0)) & (most > 0) & due
    spans, loose = spans._replace(least=least, most=most), _loosen(tolerance, spans.sizes.shape[1])
    typical, learnt = _learn(spans, present, evens, tolerance)

    # A row's gap is the least that its variables must move, so it shows them small only beside others.
    widest = largest((most / present).where(is_known & (most < math.inf), 0.0)).clamp_max(1.0).unsqueeze(1)
    expected, is_firm = present * widest.where(least == 0, 1.0), spans.firm < math.inf
    is_large = (least > tolerance * present) | ((least == 0) & (learnt > loose * present))
    ratios = (typical / present).where(is_known & evens & is_firm, math.nan)
    is_large |= ratios > tolerance * ratios.nan_to_num(math.inf).amin(1, True)

    # The run's own steps leave variables near zero, and kinks sharp. So later on, a unit only grows with its
    # variable, unless it is still open, has a firm span, and the user's units have already failed.
    is_free = is_first | (units.isnan() & is_firm & (present != 1).any(1, True))
    # A small unit is also given up once the variable has no effect in it.
    is_lost = (present < 1) & (spans.local < math.inf) & (spans.local.minimum(most) > loose * present)
    grown = learnt.minimum(MAX_UNIT_LENGTH * least).where(~evens, learnt).maximum(present)
    grown = spans.local.minimum(most).clamp_max(1.0).maximum(grown).where(is_lost, grown)
    learnt = learnt.where(is_free, grown)
    contradicted = (is_free & (tolerance * spans.firm < expected)) | (is_first & (loose * most < expected))
    # A variable that is merely large is no reason to doubt that the others are as large as their units.
    learnt = learnt.where((contradicted & is_known).any(1, True) | evens, learnt.maximum(present))
    contradicted |= (is_large & (is_free | (learnt > tolerance * present))) | is_lost
    learnt = learnt.log2().floor().exp2()
    return Proposal(present.where(is_known, units), learnt.where(is_known, units), contradicted & is_known)


def _learn(spans: Spans, present: Tensor, evens: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Give the spans at the level of the variables' sizes, and the units that follow from both."""
    least, most = spans.least, spans.most
    # A sum of many terms, or a constant in the loss, widens all spans alike. The variables' sizes undo that.
    shares = (least / most).nan_to_num(0.0, 0.0, 0.0)
    level = (MAX_UNIT_LENGTH * average(shares * (shares > NEGLIGIBLE_SHARE), 1.0)).clamp_max(1.0)
    typical = (level * most).where(most < math.inf, least)
    near = typical.minimum(MAX_UNIT_LENGTH * least)
    learnt = near.where((least > NEGLIGIBLE_SHARE * typical) & ~evens, typical).maximum(least)
    # One variable with a slight slope must not carry its rows away with it.
    return typical, learnt.minimum((tolerance * spans.local).maximum(present)).where(least == 0, learnt)


def _loosen(tolerance: float, functions: int) -> float:
    """Give the tolerance for rows that only tie variables. A second-order chain of m adds up m² terms."""
    return max(ORDINARY, tolerance * functions**2)
