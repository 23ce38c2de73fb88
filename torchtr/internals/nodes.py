"""The nodes of autograd's graph: what torch calls them, and what they tell of themselves."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.nn.functional import pad

# Operations, as `name_operation` gives them.
ABSOLUTE, DIVISION, ELU, EMBEDDING, ROOT, TRANSPOSE = "Abs", "Div", "Elu", "Embedding", "Sqrt", "T"
MATRIX_PRODUCT, AFFINE_PRODUCT, VECTOR_PRODUCT, CONVOLUTION = "Mm", "Addmm", "Mv", "Convolution"
IN_PLACE_ON_A_VIEW = "torch::autograd::CopySlices"  # It hides which operation that was.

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
EXTREME_NODES = {"Max", "Min", "Amax", "Amin"}
BRANCHES = {"Where", "Sign", "Sgn", "MaskedFill", "Copysign"}
SPECTRA = {"LinalgEigh": 0, "LinalgSvd": 1}  # with the place of the values among their outputs
GENERAL_EIGENVALUES = "LinalgEig"
SUMS = {"Sum", "Mean", "Add", "View", "UnsafeView", "Squeeze"}
SQUARES = {"Pow", "Mul", "Div", "Dot", "Bmm", "MseLoss"}
OFFSETS = {"Add", "Sub"}
AFFINE = {"Add", "Sub", "Rsub", "Neg", "Mul", "Div", "Where"}  # if one operand is a constant
# These only move entries about. The first are what a layer does to its weight before it applies it.
RESHAPES = {"T", "ToCopy", "View", "ViewAsReal", "ViewAsComplex", "Squeeze"}
MOVING = {
    "Cat", "Stack", "View", "UnsafeView", "ReshapeAlias", "Squeeze", "Unsqueeze", "Expand", "Select", "Slice",
    "Index", "Unbind", "Transpose", "T", "Permute", "Clone", "Alias", "ToCopy",
}  # fmt: skip
# These are linear in all their operands together.
LINEAR = MOVING | SUMS | {
    "Sub", "Rsub", "Neg", "Where", "MaskedFill", "Nansum", "Cumsum", "IndexSelect", "IndexAdd", "IndexPut",
    "Gather", "Split", "SplitWithSizes", "Diagonal", "Trace", "Triu", "Tril", "Flip", "Roll", "Repeat",
    "MaskedSelect", "ConstantPadNd", "ViewAsReal", "ViewAsComplex", "Complex", "Conj",
}  # fmt: skip
MULTIPLICATION, NEGATION, CONJUGATE_PRODUCT = "Mul", "Neg", "Vdot"
# With the name under which each saves its second factor.
VECTOR_PRODUCTS = {MULTIPLICATION: "other", "Dot": "tensor", CONJUGATE_PRODUCT: "other"}
MATRIX_PRODUCTS = {MATRIX_PRODUCT: "mat2", "Bmm": "mat2"}
POWER, SQUARED_ERROR, CONJUGATE, DISTANCE = "Pow", "MseLoss", "Conj", "Dist"
NORMS = {"LinalgVectorNorm": "ord", "Norm": "p", DISTANCE: "p"}  # with the name of their order
# These keep the order of a vector's entries.
VECTOR_VIEWS = {
    "View",
    "UnsafeView",
    "Squeeze",
    "Unsqueeze",
    "Expand",
    "Permute",
    "T",
    "Transpose",
    "Clone",
    "Alias",
}
# The backward passes of these only move and add entries, and so turn no zero into NaN.
PLAIN_BACKWARD = MOVING | OFFSETS | {"Neg", "Rsub", "Sum", "IndexAdd", "IndexSelect", "Where", "Relu"}


class Factors(NamedTuple):
    """The places of a product's factors among its operands."""

    left: int
    right: int
    saved_left: str  # the name under which the node saves the left one


PRODUCTS = {
    MATRIX_PRODUCT: Factors(0, 1, "self"),
    AFFINE_PRODUCT: Factors(1, 2, "mat1"),
    VECTOR_PRODUCT: Factors(0, 1, "self"),
    CONVOLUTION: Factors(0, 1, "input"),
    "Bmm": Factors(0, 1, "self"),
    "Addmv": Factors(1, 2, "mat"),
}


def name_operation(node: Any) -> str:
    """Name the operation that made a node, such as "Mul" for MulBackward0."""
    return node.name().partition("Backward")[0]


def name_custom_function(node: Any) -> str | None:
    """Name the custom autograd.Function that made a node, if one did."""
    return type(node).__name__.removesuffix("Backward") if isinstance(node, BackwardCFunction) else None


def is_reentrant_checkpoint(node: Any) -> bool:
    return name_custom_function(node) == "CheckpointFunction"


def is_power_by_number(node: Any) -> bool:
    """Tell a power whose exponent is a number from those whose exponent is a tensor."""
    return node.name() == "PowBackward0"


def takes_mean(node: Any) -> bool:
    """Tell whether the node of a loss function has reduction="mean"."""
    return bool(get_saved(node, "reduction") == 1)


def list_reduced(node: Any, dimensions: int) -> list[int]:
    """List in order which of so many dimensions a node reduces. It saves a negative one as unsigned."""
    return sorted((place - 2**64 * (place >= 2**63)) % dimensions for place in get_saved(node, "dim"))


def get_leaf(node: Any) -> Tensor | None:
    """Get the leaf tensor that a node stands for, if it does."""
    return getattr(node, "variable", None)


def get_saved(node: Any, name: str) -> Any:
    """Get the operand or the setting of this name that a node has saved for its backward pass."""
    return getattr(node, f"_saved_{name}")


def find_saved(node: Any, name: str) -> Any:
    """Do what `get_saved` does, but give None if torch does not tell."""
    return getattr(node, f"_saved_{name}", None)


def find_spectrum(node: Any) -> Tensor | None:
    """Give the eigenvalues that a node has saved, or its singular values followed by a zero."""
    values = find_saved(node, "S")
    return find_saved(node, "eigenvalues") if values is None else pad(values, (0, 1))


def describe_outputs(node: Any) -> Sequence[Any]:
    """Describe each output of a node, by its `shape`, `dtype` and `is_nested_tensor`, if torch tells."""
    return getattr(node, "_input_metadata", ())
