"""Reads the variables' sizes off the derivatives, by equilibrating the variables, rows and loss together.

Each function has a size: that of its value or of its largest term. A variable's span is the shortest step
that changes some function by its size. Sizes and spans are found from each other in turn, as in Ruiz's
equilibration (2001). That has many fixed points. Ours begins at |x|, so that it moves with the user's units.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...batch import everyone, largest
from ...batch.clock import check_clock
from ...compiler import fused, needs_torch, repeat
from ...linalg import Jacobian
from ...linalg.matrix_free import estimate_lengths
from ...problem.base import Problem
from ...problem.bounds import Bounds
from ...problem.derivatives import Derivatives
from ...problem.domain import try_derivatives
from ...problem.values import Values

# Each sweep halves the curvatures' error in decades. They end once no two corrections differ by this factor.
MAX_SWEEPS, BALANCED = 8, 8.0
CLEAR_GAP = 1.001  # times a row's terms, which a gap may equal within their rounding
STANDS_FOR_ZERO = 1e2  # times its terms, by which a row must be violated
MAX_LINKS = 512  # of a chain of rows. The rest of it gets its units as its variables begin to move.


class Spans(NamedTuple):
    """The range in which each variable's unit may lie, in the user's units."""

    size: Tensor  # |x|
    least: Tensor  # its size or its Newton step; zero if it has neither
    most: Tensor  # its span; infinite if it has no effect
    firm: Tensor  # its span by the loss, the bounds and the distant rows, without the rows that only tie it
    local: Tensor  # its span by the rows, at the other variables' present sizes
    room: Tensor  # between its bounds; infinite for a fixed variable, whose unit they say nothing of
    sizes: Tensor  # (members, 1 + m): of the loss and the rows


class _Chain(NamedTuple):
    """Spans on their way along chains of rows."""

    goes_on: Tensor
    spans: Tensor
    sizes: Tensor  # of the rows
    is_open: Tensor  # the variables that have none yet


@fused
def measure_spans(
    x: Tensor, bounds: Bounds, values: Values, derivatives: Derivatives, curvature: Tensor | None
) -> Spans:
    """Measure the spans. `curvature` stands in for the diagonal of a Hessian that `derivatives` lacks."""
    gradient, jacobian, hessian, _, _ = derivatives
    size = x.abs()
    slope = gradient.abs()
    room = (bounds[1] - bounds[0]).where(bounds[1] > bounds[0], math.inf)
    if hessian is not None:
        curvature = hessian.get_diagonal().abs()
    bend = torch.zeros_like(x) if curvature is None else _keep_finite(curvature)
    newton = _keep_finite(slope / bend).minimum(room)

    # A row that only ties variables to each other is small wherever they happen to be, so at first only the
    # rows count that are further from their limits than their terms explain.
    gaps = _keep_finite(torch.minimum(values.low.abs(), values.high.abs()))
    largest_terms = jacobian.find_row_maxima(size)
    row_terms = jacobian.abs().times(size).maximum(largest_terms)  # Products alone give only a lower bound.
    distant = gaps * (gaps > row_terms * CLEAR_GAP)
    steps = _keep_finite(_measure_row_spans(jacobian, distant))
    # A variable that many violated rows share, as in a minimax problem, takes its part of the farthest one.
    pulls = _keep_finite(distant.minimum(values.violations) / jacobian.measure_rows().square())
    pulled = jacobian.find_column_maxima(pulls)
    steps = steps.maximum(pulled)
    steps = steps.where(steps > 0, math.inf).minimum(room)

    # The loss may happen to be near zero. What a typical variable could gain then shows its size.
    lengths = newton.minimum(steps).where(newton > 0, _keep_finite(steps))
    gain = average(lengths * torch.maximum(slope, bend * lengths), 0.0)
    terms = largest(size * torch.maximum(slope, bend * size)).unsqueeze(1)
    loss_size = values.loss.abs().unsqueeze(1).maximum(terms).maximum(gain)
    by_loss = torch.fmin(loss_size / slope, (loss_size / bend).sqrt())
    by_loss = by_loss.where(by_loss > 0, math.inf)

    # A row that holds, such as a tight cap on a gap between means, may go on holding by terms that cancel.
    # So it says less of a variable than that one's own curvature does.
    firm = steps.maximum(newton).where((bend == 0) | (pulled > 0), math.inf)
    firm = firm.minimum(by_loss).minimum(room).maximum(size)
    row_sizes = gaps.maximum(jacobian.find_row_maxima(_keep_finite(firm).maximum(size)))
    most = _measure_row_spans(jacobian, row_sizes).minimum(by_loss)
    if hessian is not None:
        # A rate has no effect of its own while its amplitude is zero, but the two have one together.
        joint = loss_size / hessian.find_row_maxima(_keep_finite(most.minimum(room)))
        most = joint.minimum(most).where((joint > 0) & (slope == 0) & (bend == 0), most)
    most = most.maximum(size)
    local = _measure_row_spans(jacobian, gaps.maximum(largest_terms))

    # A start such as 1e-8 often stands for zero. A violated row that dwarfs its terms shows that, and then
    # nothing that is as small is evidence. Only the distant rows are.
    far = values.violations * (values.violations > STANDS_FOR_ZERO * row_terms)
    zero = largest(size * (jacobian.find_column_maxima(far) > 0)).unsqueeze(1)
    is_zero = most < (STANDS_FOR_ZERO + x.shape[1]) * zero  # A sum of n terms widens the spans n times.
    return Spans(
        size.masked_fill(is_zero, 0.0),
        newton.minimum(most).maximum(size).masked_fill(is_zero, 0.0),
        steps.where(is_zero, most),
        steps.where(is_zero, firm),
        local.masked_fill(is_zero, math.inf),
        room,
        torch.cat([loss_size, row_sizes], 1),
    )


def extend_spans(spans: Spans, jacobian: Jacobian) -> Spans:
    """Carry the spans along chains of rows, to the variables that have none yet.

    Those that the present sizes and gaps show are carried first, since the others are guesses.
    """
    is_open = spans.most == math.inf
    shown = spans.most.where(spans.local < math.inf, math.inf)
    shown, _ = carry_spans(shown, torch.zeros_like(spans.sizes[:, 1:]), is_open, jacobian)
    most = shown.where(is_open, spans.most)
    most, sizes = carry_spans(most, spans.sizes[:, 1:], most == math.inf, jacobian)
    local = spans.local.where(spans.local < math.inf, _measure_partners(jacobian, _keep_finite(spans.firm)))
    sizes = torch.cat(
        [spans.sizes[:, :1], sizes.maximum(jacobian.find_row_maxima(_keep_finite(most) * is_open))], 1
    )
    return spans._replace(most=most.maximum(spans.least), local=local, sizes=sizes)


def carry_spans(spans: Tensor, sizes: Tensor, is_open: Tensor, jacobian: Jacobian) -> tuple[Tensor, Tensor]:
    """Give the rows without a size one from their variables, and the open variables a span, in turn."""
    chain = repeat(MAX_LINKS, _carry_once, _Chain(is_open.any(1), spans, sizes, is_open), (jacobian,))
    return chain.spans, chain.sizes


def _carry_once(chain: _Chain, jacobian: Jacobian) -> _Chain:
    check_clock()
    sizes = chain.sizes.where(chain.sizes > 0, jacobian.find_row_maxima(_keep_finite(chain.spans)))
    spans = _measure_row_spans(jacobian, sizes).where(chain.is_open, chain.spans)
    is_open = chain.is_open & (spans == math.inf)
    return _Chain(is_open.any(1) & (is_open != chain.is_open).any(1), spans, sizes, is_open)


def _measure_partners(jacobian: Jacobian, steps: Tensor) -> Tensor:
    """Measure the spans by the other variables' terms, for a variable whose own would dwarf those."""
    terms = jacobian.find_row_maxima(steps)
    is_lopsided = jacobian.abs().times(steps) < CLEAR_GAP * terms
    dwarfs = _measure_row_spans(jacobian, terms * is_lopsided) < CLEAR_GAP * steps
    return _measure_row_spans(jacobian, jacobian.find_row_maxima(steps * ~dwarfs)).where(dwarfs, math.inf)


def _measure_row_spans(jacobian: Jacobian, sizes: Tensor) -> Tensor:
    """Measure the spans by the rows that have a size."""
    return jacobian.find_column_maxima(_keep_finite(sizes.reciprocal())).reciprocal()


def fetch_curvature(problem: Problem, x: Tensor, members: Tensor) -> Tensor | None:
    """Fetch the diagonal of the loss's exact Hessian, if there is one."""
    weights = torch.nn.functional.pad(
        x.new_zeros((x.shape[0], max(problem.rows.count, 1))), (1, 0), value=1.0
    )
    hessian = try_derivatives(problem, x, members, weights)[1].hessian
    return None if hessian is None else hessian.get_diagonal().abs()


def estimate_curvature(problem: Problem, x: Tensor, members: Tensor) -> Tensor | None:
    """Estimate the diagonal of the loss's Hessian from a few of its products, if autograd has them.

    This equilibrates the Hessian without its entries (Bradley and Murray, 2011).
    """
    if not needs_torch(everyone(members)):
        return None
    autograd, functions = problem.autograd, problem.functions
    if functions.differentiator.custom or not functions.has_loss_graph:
        return None
    tape = autograd.evaluate(x, members).tape
    weights = torch.nn.functional.pad(torch.zeros_like(tape.rows), (1, 0), value=1.0).detach()
    places = autograd.send(members) if len(tape.loss) != len(members) else slice(None)

    def multiply(vector: Tensor) -> Tensor:
        whole = weights.new_zeros(len(weights), x.shape[1], dtype=x.dtype)
        whole[places] = autograd.send(vector)
        product = functions.differentiator.sample(tape, weights, whole).curvature
        assert product is not None
        return _keep_finite(autograd.fetch(product[places], x))

    scale, curvature, is_open = torch.ones_like(x), torch.zeros_like(x), torch.ones_like(x[:, :1]) > 0
    try:
        for _ in range(MAX_SWEEPS):
            lengths = scale * estimate_lengths(multiply, scale)
            curvature = (lengths / scale.square()).where(is_open, curvature)
            scale = scale * lengths.rsqrt().where(lengths > 0, 1.0)
            least = lengths.where(lengths > 0, math.inf).amin(1, True)
            if not bool((is_open := is_open & (lengths.amax(1, True) > BALANCED**2 * least)).any()):
                break
    except RuntimeError:  # An operation has no second derivative.
        return None
    return curvature


def _keep_finite(values: Tensor) -> Tensor:
    return values.nan_to_num(0.0, 0.0, 0.0)


def average(values: Tensor, otherwise: float) -> Tensor:
    """Give each member's geometric mean of its positive values, as (members, 1)."""
    is_positive = values > 0
    mean = values.where(is_positive, 1.0).log2().sum(1, True) / is_positive.sum(1, True)
    return mean.round().exp2().where(is_positive.any(1, True), otherwise)
