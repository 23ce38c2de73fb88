"""The rules for the activations, pools and losses of torch.nn.functional, which its modules call too.

A function mode sees each as one call, and not the kinks inside. See `spellings` for the form of a rule.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.functional import cosine_similarity, one_hot, pad

from .spellings import Number, Primitives, absolute, clamp, largest, rule, vector_norm

SELU_ALPHA, SELU_SCALE = 1.6732632423543772, 1.0507009873554805

WindowSizes = int | Sequence[int]


@rule("relu")
def relu(use: Primitives, input: Tensor) -> Tensor:
    return use.maximum(input, 0.0)


@rule("leaky_relu")
def leaky_relu(use: Primitives, input: Tensor, negative_slope: Number = 0.01) -> Tensor:
    return negative_slope * input + (1 - negative_slope) * relu(use, input)


@rule("rrelu")
def rrelu(
    use: Primitives, input: Tensor, lower: float = 1 / 8, upper: float = 1 / 3, training: bool = False
) -> Tensor | None:
    return None if training else leaky_relu(use, input, (lower + upper) / 2)


@rule("elu")
def elu(use: Primitives, input: Tensor, alpha: float = 1.0) -> Tensor | None:
    if alpha == 1:
        return None
    positive = relu(use, input)
    return positive + alpha * (input - positive).expm1()


@rule("selu")
def selu(use: Primitives, input: Tensor) -> Tensor:
    return SELU_SCALE * cast(Tensor, elu(use, input, SELU_ALPHA))


@rule("prelu")
def prelu(use: Primitives, input: Tensor, weight: Tensor) -> Tensor:
    return leaky_relu(use, input, weight.view(-1, *[1] * (input.dim() - 2)))


@rule("hardtanh")
def hardtanh(use: Primitives, input: Tensor, min_val: float = -1.0, max_val: float = 1.0) -> Tensor:
    return clamp(use, input, min_val, max_val)


@rule("relu6")
def relu6(use: Primitives, input: Tensor) -> Tensor:
    return clamp(use, input, 0.0, 6.0)


@rule("hardsigmoid")
def hardsigmoid(use: Primitives, input: Tensor) -> Tensor:
    return relu6(use, input + 3) / 6


@rule("hardswish")
def hardswish(use: Primitives, input: Tensor) -> Tensor:
    return input * hardsigmoid(use, input)


@rule("softshrink")
def softshrink(use: Primitives, input: Tensor, lambd: float = 0.5) -> Tensor:
    return relu(use, input - lambd) - relu(use, -input - lambd)


@rule("threshold", "_threshold")
def threshold(use: Primitives, input: Tensor, threshold: float, value: float) -> Tensor | None:
    return use.maximum(input, value) if value == threshold else None  # Otherwise it jumps.


@rule("normalize")
def normalize(
    use: Primitives, input: Tensor, p: float = 2.0, dim: Any = 1, eps: float = 1e-12
) -> Tensor | None:
    """Normalise, with a 2-norm left sharp: its kink is only where the result jumps."""
    if p == 2 or (norms := vector_norm(use, input, p, dim)) is None:
        return None
    return input / norms.view_as(input.sum(dim, keepdim=True)).clamp_min(eps)


@rule("pairwise_distance")
def pairwise_distance(
    use: Primitives, x1: Tensor, x2: Tensor, p: float = 2.0, eps: float = 1e-6, keepdim: bool = False
) -> Tensor | None:
    return vector_norm(use, x1 - x2 + eps, p, -1)


def max_pool(
    count: int,
    use: Primitives,
    input: Tensor,
    kernel_size: WindowSizes,
    stride: WindowSizes | None = None,
    padding: WindowSizes = 0,
    dilation: WindowSizes = 1,
    ceil_mode: bool = False,
    return_indices: bool = False,
) -> Tensor:
    """Pool over the last `count` dimensions."""
    settings = [_repeat(sizes, count) for sizes in (kernel_size, stride or kernel_size, padding, dilation)]
    for size, step, margin, spacing in zip(*settings, strict=True):
        length, span = input.shape[-count], spacing * (size - 1) + 1
        windows = (length + 2 * margin - span + (step - 1) * ceil_mode) // step + 1
        windows -= (windows - 1) * step >= length + margin  # No window starts in the padding.
        padded = pad(input.movedim(-count, -1), (margin, margin + step), value=-math.inf)
        starts, offsets = (torch.arange(end, device=input.device) for end in (windows, size))
        input = largest(use, padded[..., step * starts.unsqueeze(1) + spacing * offsets], -1)
    return input


def adaptive_max_pool(
    count: int, use: Primitives, input: Tensor, output_size: WindowSizes, return_indices: bool = False
) -> Tensor:
    for windows in _repeat(output_size, count):
        length = input.shape[-count]
        edges = torch.arange((windows or length) + 1, device=input.device) * length
        starts, ends = edges[:-1] // (windows or length), -(-edges[1:] // (windows or length))
        places = starts.unsqueeze(1) + torch.arange(int((ends - starts).max()), device=input.device)
        entries = input.movedim(-count, -1)[..., places.clamp_max(length - 1)]
        input = largest(use, entries.masked_fill(places >= ends.unsqueeze(1), -math.inf), -1)
    return input


for _count in (1, 2, 3):
    for _pool in (max_pool, adaptive_max_pool):
        rule(f"{_pool.__name__}{_count}d", f"{_pool.__name__}{_count}d_with_indices")(partial(_pool, _count))


@rule("l1_loss")
def l1_loss(
    use: Primitives, input: Tensor, target: Tensor, weight: Tensor | None = None, **how: Any
) -> Tensor:
    errors = absolute(use, input - target)
    return _reduce(errors, **how) if weight is None else _reduce(errors * weight, weight.sum(), **how)


@rule("smooth_l1_loss")
def smooth_l1_loss(
    use: Primitives, input: Tensor, target: Tensor, beta: float = 1.0, **how: Any
) -> Tensor | None:
    return None if beta else l1_loss(use, input, target, **how)


@rule("hinge_embedding_loss")
def hinge_embedding_loss(
    use: Primitives, input: Tensor, target: Tensor, margin: float = 1.0, **how: Any
) -> Tensor:
    return _reduce(relu(use, margin - input) * (target != 1) + input * (target != -1), **how)


@rule("margin_ranking_loss")
def margin_ranking_loss(
    use: Primitives, input1: Tensor, input2: Tensor, target: Tensor, margin: float = 0.0, **how: Any
) -> Tensor:
    return _reduce(relu(use, margin - target * (input1 - input2)), **how)


@rule("cosine_embedding_loss")
def cosine_embedding_loss(
    use: Primitives, input1: Tensor, input2: Tensor, target: Tensor, margin: float = 0.0, **how: Any
) -> Tensor:
    cosine = cosine_similarity(input1, input2, -1)
    return _reduce((1 - cosine) * (target == 1) + relu(use, cosine - margin) * (target == -1), **how)


@rule("multi_margin_loss")
def multi_margin_loss(
    use: Primitives,
    input: Tensor,
    target: Tensor,
    p: int = 1,
    margin: float = 1.0,
    weight: Tensor | None = None,
    **how: Any,
) -> Tensor | None:
    if p != 1:
        return None
    is_target = target.unsqueeze(-1) == torch.arange(input.shape[-1], device=input.device)
    losses = (relu(use, margin - (input * is_target).sum(-1, keepdim=True) + input) * ~is_target).mean(-1)
    return _reduce(losses if weight is None else losses * weight[target], **how)


@rule("multilabel_margin_loss")
def multilabel_margin_loss(use: Primitives, input: Tensor, target: Tensor, **how: Any) -> Tensor:
    """Compute the loss, in which each sample's labels end at its first negative one."""
    counts = (one_hot(target.clamp_min(0), input.shape[-1]) * (target >= 0).cumprod(-1).unsqueeze(-1)).sum(-2)
    hinges = relu(use, 1 - input.unsqueeze(-1) + input.unsqueeze(-2))
    return _reduce((hinges * counts.unsqueeze(-1) * (counts == 0).unsqueeze(-2)).sum(-1).mean(-1), **how)


@rule("triplet_margin_with_distance_loss")
def triplet_margin_with_distance_loss(
    use: Primitives,
    anchor: Tensor,
    positive: Tensor,
    negative: Tensor,
    distance_function: Callable[..., Any] | None = None,
    margin: float = 1.0,
    swap: bool = False,
    **how: Any,
) -> Tensor:
    distance = distance_function or partial(pairwise_distance, use)
    far = distance(anchor, negative)
    far = -use.maximum(-far, -distance(positive, negative)) if swap else far
    return _reduce(relu(use, margin + distance(anchor, positive) - far), **how)


@rule("triplet_margin_loss")
def triplet_margin_loss(
    use: Primitives, *tensors: Tensor, p: float = 2.0, eps: float = 1e-6, **how: Any
) -> Tensor:
    def distance(first: Tensor, second: Tensor) -> Tensor:
        found = pairwise_distance(use, first, second, p, eps)
        return torch.pairwise_distance(first, second, p, eps) if found is None else found

    anchor, positive, negative = tensors
    return triplet_margin_with_distance_loss(use, anchor, positive, negative, distance, **how)


def _reduce(
    losses: Tensor,
    total: Tensor | None = None,
    reduction: str = "mean",
    size_average: bool | None = None,
    reduce: bool | None = None,
) -> Tensor:
    """Reduce a loss. The last two arguments are torch's older spelling, which overrules the other."""
    if size_average is not None or reduce is not None:
        reduction = "none" if reduce is False else "sum" if size_average is False else "mean"
    if reduction == "none":
        return losses
    return losses.sum() / (1 if reduction == "sum" else losses.numel() if total is None else total)


def _repeat(sizes: WindowSizes, count: int) -> list[int]:
    listed = [sizes] if isinstance(sizes, int) else list(sizes)
    return listed * (count // len(listed))
