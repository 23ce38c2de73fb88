"""aten's reductions, products of matrices and losses on Symbols.

A rule may ignore `keepdim`, since the tracer gives its result the shape of the real one.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import accumulate, islice
from typing import Any

import numpy as np

from .elementwise import Rules, exp, log, maximum, truth
from .graph import ONE, OPERATION_WORK, ZERO, Untraceable
from .symbols import ZEROS_FOR_AN_OPERATION, Symbols


def _axes(a: Symbols, dim: Any) -> list[int]:
    if dim is None or dim == [] or not a.nodes.ndim:
        return list(range(a.nodes.ndim))
    return [axis % a.nodes.ndim for axis in ([dim] if isinstance(dim, int) else dim)]


def _count(a: Symbols, dim: Any) -> int:
    return math.prod(a.nodes.shape[axis] for axis in _axes(a, dim))


def _fold(a: Symbols, dim: Any, build: Callable[[int, int], int], start: int) -> Symbols:
    """Reduce over `dim`, which stays with length 1."""
    a.graph.spend(a.nodes.size)
    axes = _axes(a, dim)
    shape = [1 if axis in axes else length for axis, length in enumerate(a.nodes.shape)]
    lines = np.moveaxis(a.nodes, axes, range(-len(axes), 0)).reshape(math.prod(shape), _count(a, dim))
    return Symbols(a.graph, np.reshape([reduce(build, line, start) for line in lines.tolist()], shape))


def _scan(a: Symbols, dim: int, build: Callable[[int, int], int]) -> Symbols:
    lines = np.atleast_1d(a.nodes)
    return Symbols(a.graph, np.apply_along_axis(lambda v: list(accumulate(v.tolist(), build)), dim, lines))


def _sum(a: Symbols, dim: Any = None, *_: Any) -> Symbols:
    return _fold(a, dim, a.graph.add, ZERO)


def _mean(a: Symbols, dim: Any = None, *_: Any) -> Symbols:
    return _sum(a, dim) / _count(a, dim)


def _variance(a: Symbols, dim: Any, correction: float | None, *_: Any) -> Symbols:
    freedom = _count(a, dim) - (1 if correction is None else correction)
    return _sum((a - _mean(a, dim)) ** 2, dim) / max(freedom, 0)


def _peak(a: Symbols, dim: Any) -> Symbols:
    """Give the largest value, with no derivative."""

    def larger(first: int, second: int) -> int:
        a.graph.spend(OPERATION_WORK)
        return int(maximum(Symbols(a.graph, first), Symbols(a.graph, second)).nodes)

    return _fold(a.detach(), dim, larger, a.graph.constant(-math.inf))


def _largest(a: Symbols, dim: Any = None, *_: Any) -> Symbols:
    """Take the largest value. Ties share the derivative evenly."""
    tied = a.equals(_peak(a, dim))
    return _sum(tied.where(a, 0), dim) / _sum(tied, dim)


def _first_largest(a: Symbols, dim: int) -> tuple[Symbols, Symbols]:
    """Give the value and the index, as `max` gives them along a dimension."""
    slices = [Symbols(a.graph, part) for part in np.moveaxis(np.atleast_1d(a.nodes), dim, 0)]
    best, index = slices[0], slices[0].equals(0).where(0, 0)
    for place, other in enumerate(slices[1:], 1):
        a.graph.spend(OPERATION_WORK)
        better = best.equals(best) * (other <= best).equals(0)
        best, index = better.where(other, best), better.where(place, index)
    return best, index


def _max(a: Symbols, dim: int | None = None, *_: Any) -> Any:
    return _largest(a) if dim is None else _first_largest(a, dim)


def _min(a: Symbols, dim: int | None = None, *_: Any) -> Any:
    if dim is None:
        return -_largest(-a)
    best, index = _first_largest(-a, dim)
    return -best, index


def _norm(a: Symbols, order: float, dim: Any, *_: Any) -> Symbols:
    if order == math.inf:
        return _largest(abs(a), dim)
    if order < 1:
        raise Untraceable(f"they use a norm of order {order}")
    # At zero this has no finite derivative, which leaves such a point to autograd and its conventions.
    return _sum((a if order == 2 else abs(a)) ** order, dim) ** (1 / order)


def _logsumexp(a: Symbols, dim: Any, *_: Any) -> Symbols:
    peak = _peak(a, dim)
    shift = abs(peak).equals(math.inf).where(0, peak)
    return log(_sum(exp(a - shift), dim)) + shift


def _softmax(a: Symbols, dim: int, *_: Any) -> Symbols:
    raised = exp(a - _peak(a, dim))
    return raised / _sum(raised, dim)


def _log_softmax(a: Symbols, dim: int, *_: Any) -> Symbols:
    shifted = a - _peak(a, dim)
    return shifted - log(_sum(exp(shifted), dim))


def _layer_norm(a: Symbols, shape: list[int], weight: Any, bias: Any, epsilon: float) -> tuple[Symbols, ...]:
    dim = list(range(-len(shape), 0))
    mean, scale = _mean(a, dim), 1 / (_variance(a, dim, 0) + epsilon) ** 0.5
    return (a - mean) * scale * (1 if weight is None else weight) + (0 if bias is None else bias), mean, scale


def _matmul(a: Symbols, b: Symbols) -> Symbols:
    return _mv(a[..., None, :], Symbols(b.graph, b.nodes.swapaxes(-1, -2))[..., None, :, :])


def _mv(a: Symbols, b: Symbols) -> Symbols:
    """Multiply a matrix and a vector. Each product is added at once, so that few slots are in use.

    Those with a constant zero are left out. That keeps the pattern of a sparse matrix which is
    stored densely.
    """
    graph, (left, right) = a.graph, np.broadcast_arrays(a.nodes, b.nodes)
    graph.spend(left.size // ZEROS_FOR_AN_OPERATION)
    kept = (left != ZERO) & (right != ZERO)
    graph.spend(int(kept.sum()))
    products = map(graph.mul, left[kept].tolist(), right[kept].tolist())
    counts = np.ravel(kept.sum(-1)).tolist()
    sums = Symbols(
        graph,
        np.reshape([reduce(graph.add, islice(products, count), ZERO) for count in counts], left.shape[:-1]),
    )
    for own, other in () if kept.all() else ((a, b), (b, a)):
        if own.nodes.any() and not other.nodes.all():  # Zero times what is not finite must still give NaN.
            sums = sums + 0 * _sum(own.detach(), -1)[..., 0]
    return sums


def _add_bias(product: Callable[[Symbols, Symbols], Symbols]) -> Callable[..., Symbols]:
    return lambda bias, a, b, beta, alpha: product(a, b) * alpha + (bias * beta if beta else 0)


def _cross(a: Symbols, b: Symbols, dim: int) -> Symbols:
    def rolled(c: Symbols, shift: int) -> Symbols:
        return Symbols(c.graph, np.roll(c.nodes, shift, dim))

    return rolled(a, -1) * rolled(b, 1) - rolled(a, 1) * rolled(b, -1)


def _reduce(losses: Symbols, reduction: int) -> Symbols:
    return losses if reduction == 0 else _mean(losses) if reduction == 1 else _sum(losses)


def _huber(a: Symbols, b: Symbols, reduction: int, delta: float) -> Symbols:
    error = a - b
    losses = (abs(error) < delta).where(0.5 * error**2, delta * (abs(error) - 0.5 * delta))
    return _reduce(losses, reduction)


REDUCTIONS: Rules = {
    "sum": _sum,
    "mean": _mean,
    "prod": lambda a, dim=None, *_: _fold(a, dim, a.graph.mul, ONE),
    "cumsum": lambda a, dim: _scan(a, dim, a.graph.add),
    "cumprod": lambda a, dim: _scan(a, dim, a.graph.mul),
    "var": _variance,
    "std": lambda *arguments: _variance(*arguments) ** 0.5,
    "amax": _largest,
    "amin": lambda a, dim, _: -_largest(-a, dim),
    "max": _max,
    "min": _min,
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "native_layer_norm": _layer_norm,
    "trace": lambda a: _sum(Symbols(a.graph, a.nodes.diagonal())),
    "dot": _mv,
    "mv": _mv,
    "mm": _matmul,
    "bmm": _matmul,
    "addmv": _add_bias(_mv),
    "addmm": _add_bias(_matmul),
    "baddbmm": _add_bias(_matmul),
    "linalg_cross": _cross,
    "mse_loss": lambda a, b, reduction: _reduce((a - b) ** 2, reduction),
    "huber_loss": _huber,
    "smooth_l1_loss": lambda a, b, reduction, beta: _huber(a, b, reduction, beta) / beta,
}

QUANTIFIERS: Rules = {
    "any": lambda a, dim=None, *_: _sum(truth(a), dim) > 0,
    "all": lambda a, dim=None, *_: _sum(a.equals(0), dim).equals(0),
}
