"""torch's kinked functions in terms of a few `Primitives`.

A rule has the name and the arguments of its function, after the primitives. It gives the values in any
shape, or None if these arguments make no kink. Indices, shapes and dtypes come from the function itself.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Protocol, cast

import torch
from torch import Tensor

Dimensions = int | Sequence[int] | None
Number = Tensor | float


class Primitives(Protocol):
    def maximum(self, first: Number, second: Number) -> Tensor:
        """Take the maximum, entry by entry."""

    def abs(self, z: Tensor) -> Tensor:
        """Give the maximum of z and −z."""

    def norm(self, z: Tensor) -> Tensor:
        """Give the 2-norm over the last dimension."""

    def topk(self, z: Tensor, count: int) -> Tensor:
        """Give the largest entries of the last dimension, in descending order."""

    def eigenvalues(self, matrix: Tensor) -> Tensor | None:
        """Give those of a symmetric matrix, in descending order, or None if they are left as they are."""

    def singular_values(self, matrix: Tensor) -> Tensor | None:
        """Likewise for the singular values."""


RULES: dict[str, Callable[..., Any]] = {}


def rule(*names: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def gather_last(z: Tensor, dim: Dimensions) -> Tensor:
    """Gather the dimensions that a reduction runs over, as one last dimension."""
    dims = [dim] if isinstance(dim, int) else list(dim or range(z.dim()))
    if not z.dim():
        return z.unsqueeze(0)
    return z.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))


@rule("abs", "absolute")
def absolute(use: Primitives, input: Tensor) -> Tensor:
    return use.norm(torch.view_as_real(input.resolve_conj())) if input.is_complex() else use.abs(input)


@rule("maximum")
def maximum(use: Primitives, input: Number, other: Number) -> Tensor:
    return use.maximum(input, other)


@rule("minimum")
def minimum(use: Primitives, input: Number, other: Number) -> Tensor:
    return -use.maximum(-input, -other)


@rule("fmax")
def fmax(use: Primitives, input: Tensor, other: Tensor, sign: int = 1) -> Tensor:
    """Take the maximum, in which NaN loses unless both are."""
    first, second = ((sign * side).nan_to_num(-math.inf, math.inf, -math.inf) for side in (input, other))
    return (sign * use.maximum(first, second)).masked_fill(input.isnan() & other.isnan(), math.nan)


rule("fmin")(partial(fmax, sign=-1))


@rule("clamp", "clip", "clamp_min")
def clamp(use: Primitives, input: Tensor, min: Number | None = None, max: Number | None = None) -> Tensor:
    above = input if min is None else use.maximum(input, min)
    return above if max is None else minimum(use, above, max)


@rule("clamp_max")
def clamp_max(use: Primitives, input: Tensor, max: Number) -> Tensor:
    return minimum(use, input, max)


@rule("max", "amax")
def largest(
    use: Primitives, input: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None
) -> Tensor:
    if isinstance(other := dim if other is None else other, Tensor):
        return use.maximum(input, other)
    return use.topk(gather_last(input, dim), 1).squeeze(-1)


@rule("min", "amin")
def least(
    use: Primitives, input: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None
) -> Tensor:
    if isinstance(other := dim if other is None else other, Tensor):
        return minimum(use, input, other)
    return -largest(use, -input, dim)


@rule("aminmax")
def aminmax(
    use: Primitives, input: Tensor, dim: Dimensions = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    return least(use, input, dim), largest(use, input, dim)


@rule("topk")
def topk(
    use: Primitives, input: Tensor, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> Tensor:
    sign = 1 if largest else -1
    values = use.topk(gather_last(sign * input, dim), k)
    if not sorted:  # The values must still match the indices.
        found = (
            (sign * input).topk(k, dim, sorted=False).values
            if largest
            else -input.topk(k, dim, False, False).values
        )
        values = values.gather(-1, gather_last(found, dim).argsort(descending=True).argsort())
    return sign * values.movedim(-1, dim)


@rule("sort")
def sort(
    use: Primitives, input: Tensor, dim: int = -1, descending: bool = False, stable: bool = False
) -> Tensor:
    return topk(use, input, gather_last(input, dim).shape[-1], dim, descending)


@rule("msort")
def msort(use: Primitives, input: Tensor) -> Tensor:
    return sort(use, input, 0)


@rule("kthvalue")
def kthvalue(use: Primitives, input: Tensor, k: int, dim: int | None = -1, keepdim: bool = False) -> Tensor:
    return -use.topk(-gather_last(input, dim), k)[..., -1]


@rule("median")
def median(use: Primitives, input: Tensor, dim: int | None = None, keepdim: bool = False) -> Tensor:
    return kthvalue(use, input, (gather_last(input, dim).shape[-1] + 1) // 2, dim)


@rule("quantile")
def quantile(
    use: Primitives,
    input: Tensor,
    q: Number,
    dim: int | None = None,
    keepdim: bool = False,
    interpolation: str = "linear",
) -> Tensor:
    ordered = sort(use, gather_last(input, dim)).movedim(-1, 0)
    place = torch.as_tensor(q, dtype=torch.float64, device=input.device) * (len(ordered) - 1)
    place = {"lower": place.floor(), "higher": place.ceil(), "nearest": place.round()}.get(
        interpolation, place
    )
    place = (place.floor() + place.ceil()) / 2 if interpolation == "midpoint" else place
    share = place.frac().view((*place.shape, *[1] * (ordered.dim() - 1)))
    return (1 - share) * ordered[place.floor().long()] + share * ordered[place.ceil().long()]


@rule("cummax")
def cummax(use: Primitives, input: Tensor, dim: int) -> Tensor:
    """Take the running maximum by windows that double, so that a drawdown takes log n maxima."""
    running, window = input.movedim(dim, 0), 1
    while window < len(running):
        running = torch.cat([running[:window], use.maximum(running[window:], running[:-window])])
        window *= 2
    return running.movedim(0, dim)


@rule("cummin")
def cummin(use: Primitives, input: Tensor, dim: int) -> Tensor:
    return -cummax(use, -input, dim)


@rule("linalg_vector_norm")
def vector_norm(
    use: Primitives, x: Tensor, ord: Any = 2, dim: Dimensions = None, keepdim: bool = False, dtype: Any = None
) -> Tensor | None:
    z = gather_last(x, dim)
    if ord in (2, "fro", None):
        return use.norm(torch.cat([z.real, z.imag], -1) if z.is_complex() else z)
    if ord == 1:
        return absolute(use, z).sum(-1)
    if ord == math.inf:
        return largest(use, absolute(use, z) if z.is_complex() else torch.cat([z, -z], -1), -1)
    return least(use, absolute(use, z), -1) if ord == -math.inf else None


@rule("norm")
def norm(
    use: Primitives, input: Tensor, p: Any = "fro", dim: Dimensions = None, *_: Any, **__: Any
) -> Tensor | None:
    if p == "nuc":
        return matrix_norm(use, input, p, cast(Sequence[int], dim or (-2, -1)))
    return vector_norm(use, input, p, dim)


@rule("linalg_matrix_norm")
def matrix_norm(
    use: Primitives, input: Tensor, ord: Any = "fro", dim: Sequence[int] = (-2, -1), *_: Any, **__: Any
) -> Tensor | None:
    if ord in ("fro", None):
        return vector_norm(use, input, 2, dim)
    matrices = input.movedim(tuple(dim), (-2, -1))
    if ord in (2, -2, "nuc"):
        if (values := use.singular_values(matrices)) is None:
            return None
        return values.sum(-1) if ord == "nuc" else values[..., 0 if ord == 2 else -1]
    sums = absolute(use, matrices).sum(-2 if abs(ord) == 1 else -1)
    return (largest if ord > 0 else least)(use, sums, -1)


@rule("linalg_norm")
def linalg_norm(
    use: Primitives, input: Tensor, ord: Any = None, dim: Dimensions = None, *_: Any, **__: Any
) -> Tensor | None:
    dims = [dim] if isinstance(dim, int) else list(dim or range(input.dim()))
    return (matrix_norm if len(dims) == 2 else vector_norm)(use, input, ord, dims)


@rule("std")
def std(
    use: Primitives,
    input: Tensor,
    dim: Any = None,
    unbiased: bool = True,
    keepdim: bool = False,
    correction: Any = None,
) -> Tensor | None:
    dim, unbiased = (None, dim) if isinstance(dim, bool) else (dim, unbiased)
    z = gather_last(input, dim)
    count = z.shape[-1] - (unbiased if correction is None else correction)
    return None if z.is_complex() or count <= 0 else use.norm(z - z.mean(-1, keepdim=True)) / count**0.5


@rule("hypot")
def hypot(use: Primitives, input: Tensor, other: Tensor) -> Tensor:
    return use.norm(torch.stack(torch.broadcast_tensors(input, other), -1))


@rule("dist")
def dist(use: Primitives, input: Tensor, other: Tensor, p: float = 2) -> Tensor | None:
    return vector_norm(use, input - other, p)


@rule("cdist")
def cdist(use: Primitives, x1: Tensor, x2: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor | None:
    return vector_norm(use, x1.unsqueeze(-2) - x2.unsqueeze(-3), p, -1)


@rule("pdist")
def pdist(use: Primitives, input: Tensor, p: float = 2) -> Tensor | None:
    first, second = torch.triu_indices(len(input), len(input), 1, device=input.device)
    return vector_norm(use, input[first] - input[second], p, -1)
