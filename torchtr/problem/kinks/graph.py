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
    "Cummin", "LinalgVectorNorm", "Norm", "Hypot", "Std", "Dist", "Cdist", "EuclideanDist", "Pdist",
    "MultiMarginLoss", "MultilabelMarginLoss",
}  # fmt: skip
IN_PLACE_ON_A_VIEW = "torch::autograd::CopySlices"  # It hides which operation that was.
SUMS, SQUARES = (
    {"Sum", "Mean", "Add", "View", "UnsafeView", "Squeeze"},
    {"Pow", "Mul", "Div", "Dot", "Bmm", "MseLoss"},
)
NUMBER = "a constant"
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


def profile_kinks(outputs: Sequence[Tensor], variables: Sequence[Tensor]) -> KinkProfile:
    named = {node: _name(node) for node in nodes(outputs)}
    names = set(named.values())
    roots = [_list_terms(node) for node, name in named.items() if name == "Sqrt" or _is_root(node)]
    has_kinks = not names.isdisjoint(KINKS) or any(terms <= SQUARES for terms in roots)
    return KinkProfile(
        has_kinks,
        # Python's sum begins by adding zero, and the graph does not say which number was added.
        IN_PLACE_ON_A_VIEW in names or any(terms <= SQUARES | {NUMBER} for terms in roots),
        has_kinks and _has_activations(named, set(map(id, variables))),
        not names.isdisjoint(BRANCHES),
        not names.isdisjoint(SPECTRA),
    )


def _name(node: Any) -> str:
    name = node.name().partition("Backward")[0]
    return "SmoothElu" if name == "Elu" and node._saved_alpha == 1 else name


def _list_inputs(node: Any) -> list[Any]:
    return [earlier for earlier, _ in node.next_functions]


def _is_root(node: Any) -> bool:
    return node.name() == "PowBackward0" and node._saved_exponent == 0.5


def _list_terms(node: Any) -> set[str]:
    """The kinds of the terms that its input is a sum of."""
    terms, waiting, seen = set(), _list_inputs(node), set()
    while waiting:
        if (term := waiting.pop()) is None or _name(term) not in SUMS:
            terms.add(NUMBER if term is None else _name(term))
        elif term not in seen:
            seen.add(term)
            waiting += _list_inputs(term)
    return terms


def _has_activations(named: dict[Any, str], variables: set[int]) -> bool:
    """Whether a product has passed through a kink, and is then multiplied by some of the `variables`."""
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
    leaves = [node for node in named if id(getattr(node, "variable", None)) in variables]
    trained = find_after(leaves).union(leaves)
    for node in products:
        operands = [_list_inputs(node)[place] for place in PRODUCTS[named[node]]]
        if trained.issuperset(operands) and sum(operand in hidden for operand in operands) == 1:
            return True
    return False
