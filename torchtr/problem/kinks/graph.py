"""What an autograd graph shows of kinks. However they were spelled, they leave the same few nodes."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..graph import nodes

ACTIVATIONS = {
    "Relu", "LeakyRelu", "PreluKernel", "Hardtanh", "Hardsigmoid", "Hardswish", "Threshold", "Softshrink",
    "Clamp", "ClampMin", "ClampMax", "Maximum", "Minimum", "Abs", "Elu", "RreluWithNoise",
    "MaxPool2DWithIndices", "MaxPool3DWithIndices", "AdaptiveMaxPool2D", "AdaptiveMaxPool3D",
}  # fmt: skip
KINKS = ACTIVATIONS | {
    "Fmax", "Fmin", "Max", "Min", "Amax", "Amin", "Aminmax", "Topk", "Sort", "Kthvalue", "Median", "Cummax",
    "Cummin", "LinalgVectorNorm", "Norm", "Hypot", "Dist", "Cdist", "EuclideanDist", "Pdist",
    "MultiMarginLoss", "MultilabelMarginLoss",
}  # fmt: skip
IN_PLACE_ON_A_VIEW = "torch::autograd::CopySlices"  # It hides which operation that was.
SUMS, SQUARES = {"Sum", "Mean", "Add", "View", "UnsafeView", "Squeeze"}, {"Pow", "Mul", "Dot", "Bmm"}
BRANCHES = {"Where", "Sign", "Sgn", "MaskedFill", "Copysign"}
SPECTRA = {"LinalgEigh", "LinalgEig", "LinalgSvd"}
PRODUCTS = {
    "Mm": (0, 1),
    "Addmm": (1, 2),
    "Bmm": (0, 1),
    "Mv": (0, 1),
    "Addmv": (1, 2),
    "Convolution": (0, 1),
}


class KinkProfile(NamedTuple):
    has_kinks: bool = False  # that can be smoothed
    may_hide_kinks: bool = False  # that can be smoothed too, if they are there
    has_activations: bool = False  # between two trained layers
    has_branches: bool = False
    has_spectra: bool = False


def profile_kinks(outputs: Sequence[Tensor]) -> KinkProfile:
    named = {node: _name(node) for node in nodes(outputs)}
    names = set(named.values())
    has_kinks = not names.isdisjoint(KINKS) or any(_is_norm(node, name) for node, name in named.items())
    return KinkProfile(
        has_kinks,
        IN_PLACE_ON_A_VIEW in names,
        has_kinks and _has_activations(named),
        not names.isdisjoint(BRANCHES),
        not names.isdisjoint(SPECTRA),
    )


def _name(node: Any) -> str:
    name = node.name().partition("Backward")[0]
    return "SmoothElu" if name == "Elu" and node._saved_alpha == 1 else name


def _list_inputs(node: Any) -> list[Any]:
    return [earlier for earlier, _ in node.next_functions]


def _is_norm(node: Any, name: str) -> bool:
    """Whether it is the root of a sum of squares, with no number added."""
    if name != "Sqrt" and not (node.name() == "PowBackward0" and node._saved_exponent == 0.5):
        return False
    waiting = _list_inputs(node)
    while waiting:
        if (term := waiting.pop()) is None or _name(term) not in SUMS | SQUARES:
            return False
        waiting += _list_inputs(term) if _name(term) in SUMS else []
    return True


def _has_activations(named: dict[Any, str]) -> bool:
    """Whether a product has passed through a kink, and is then multiplied by trained weights."""
    later: dict[Any, list[Any]] = {node: [] for node in named}
    for node in named:
        for earlier in filter(None, _list_inputs(node)):
            later[earlier].append(node)

    def find_after(sources: Iterable[Any]) -> set[Any]:
        found, waiting = set[Any](), list(sources)
        while waiting:
            fresh = set(later[waiting.pop()]) - found
            found |= fresh
            waiting += fresh
        return found

    products = [node for node, name in named.items() if name in PRODUCTS]
    activations = [node for node in find_after(products) if named[node] in ACTIVATIONS]
    hidden = find_after(activations).union(activations)
    for node in products:
        operands = [_list_inputs(node)[place] for place in PRODUCTS[named[node]]]
        if all(operands) and sum(operand in hidden for operand in operands) == 1:
            return True
    return False
