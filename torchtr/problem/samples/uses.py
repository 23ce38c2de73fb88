"""Where in an autograd graph the samples meet a tensor that they all share, such as a layer's weight.

Autograd sums that tensor's gradient over the samples. The rules here give the terms of the sum, from the
gradient at the operation's output. An input derivative is just more graph, with more uses of each weight.
The rules read what the nodes have saved, which torch does not promise to keep as it is. So their results are
only ever trusted after a comparison with autograd's own.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ...internals.nodes import (
    AFFINE_PRODUCT,
    CONVOLUTION,
    EMBEDDING,
    MATRIX_PRODUCT,
    PRODUCTS,
    VECTOR_PRODUCT,
    describe_outputs,
    get_leaf,
    get_saved,
    name_operation,
)
from ..graph import list_inputs, nodes, walk

# The products whose left factor holds the samples, and whose right one is a weight.
LAYERS = {MATRIX_PRODUCT, AFFINE_PRODUCT, VECTOR_PRODUCT, CONVOLUTION}
TANGENTS_AT_ONCE = 2**22  # of the tangents in `_split_by_tangents`


class Use(NamedTuple):
    node: Any  # the operation
    place: int  # of the shared tensor among its operands

    @property
    def operation(self) -> str:
        return name_operation(self.node)

    @property
    def source(self) -> tuple[Any, int]:
        """The node that made the shared tensor, and which of its outputs that is."""
        return self.node.next_functions[self.place]

    @property
    def shape(self) -> tuple[int, ...]:
        return _get_shape(*self.source)

    @property
    def is_weight(self) -> bool:
        return self.operation in LAYERS and PRODUCTS[self.operation].right == self.place

    @property
    def is_hidden(self) -> bool:
        """Whether it is a weight whose inputs come from another layer."""
        inputs = list_inputs(self.node)[PRODUCTS[self.operation].left] if self.is_weight else None
        return any(name_operation(node) in LAYERS for node in walk([inputs]))


class SampleTerms(NamedTuple):
    """Each sample's term: a row of `left`, or its outer product with the same row of `right`."""

    left: Tensor
    right: Tensor | None = None


def find_uses(outputs: Sequence[Tensor], leaves: Sequence[Tensor]) -> list[Use]:
    """Find the operations in which samples meet a shared tensor.

    A tensor is shared if it is one of the `leaves`, or comes from shared ones with no samples added.
    """
    wanted, shared, uses = set(map(id, leaves)), set(), list[Use]()
    for node in _sort_nodes([output.grad_fn for output in outputs]):
        operands = list_inputs(node)
        if not (places := [place for place, source in enumerate(operands) if source in shared]):
            if not operands and id(get_leaf(node)) in wanted:
                shared.add(node)
        elif len(places) + operands.count(None) == len(operands) and not _adds_samples(node, places):
            shared.add(node)
        else:
            uses += (Use(node, place) for place in places)
    return uses


def _sort_nodes(roots: list[Any]) -> Iterator[Any]:
    """Give each node after all that it was computed from."""
    waiting, seen = [(root, False) for root in roots if root is not None], set()
    while waiting:
        node, is_ready = waiting.pop()
        if is_ready:
            yield node
        elif node not in seen:
            seen.add(node)
            waiting.append((node, True))
            waiting += [(source, False) for source, _ in node.next_functions if source is not None]


def _adds_samples(node: Any, places: list[int]) -> bool:
    """Tell whether an operation brings data to its shared operands.

    Data has no node, so it shows only as a product's missing operand, or in a larger result.
    """
    if name_operation(node) in LAYERS:
        return PRODUCTS[name_operation(node)].left not in places
    given = sum(math.prod(Use(node, place).shape) for place in places)
    return name_operation(node) == EMBEDDING or math.prod(_get_shape(node, 0)) > given


def _get_shape(node: Any, output: int) -> tuple[int, ...]:
    return tuple(describe_outputs(node)[output].shape)


def arrange_by_sample(node: Any, gradient: Tensor) -> Tensor:
    """Give the gradient at a node's output, with a row for each sample."""
    count = gradient.shape[:-1].numel() if name_operation(node) == EMBEDDING else gradient.shape[:1].numel()
    return gradient.reshape(count, -1)


def split_gradient(use: Use, gradient: Tensor, max_entries: int) -> SampleTerms | None:
    """Split the gradient of a shared tensor into the samples' terms.

    None if the operation gives the tensor no gradient. A MemoryError if that takes over `max_entries`.
    """
    node, name, rows = use.node, use.operation, arrange_by_sample(use.node, gradient)
    if use.is_weight and name != CONVOLUTION:
        inputs = get_saved(node, PRODUCTS[name].saved_left)
        return SampleTerms(inputs * rows) if name == VECTOR_PRODUCT else SampleTerms(inputs, rows)
    if name == AFFINE_PRODUCT and use.shape == rows.shape[1:]:
        return SampleTerms(rows)
    _check_entries(len(rows) * (use.shape[0] if name == EMBEDDING else math.prod(use.shape)), max_entries)
    if name == EMBEDDING:
        counts = one_hot(get_saved(node, "indices").flatten().long(), use.shape[0]).to(rows)
        return SampleTerms(
            counts * (torch.arange(use.shape[0], device=rows.device) != get_saved(node, "padding_idx")), rows
        )
    if name == CONVOLUTION:
        return SampleTerms(_split_convolution(use, gradient) if use.is_weight else gradient.flatten(2).sum(2))
    if (whole := _call(use, gradient)) is None:
        return None
    if whole.shape == gradient.shape != use.shape:  # It was broadcast, and autograd has yet to sum it.
        kept = (len(rows), *((1,) * gradient.dim() + use.shape)[len(use.shape) + 1 :])
        if math.prod(kept[1:]) == math.prod(use.shape):
            return SampleTerms(whole.sum_to_size(kept).reshape(len(rows), -1))
    return SampleTerms(_split_by_tangents(use, gradient, max_entries))


def _call(use: Use, gradient: Tensor) -> Tensor | None:
    found = use.node(gradient, *[None] * (len(describe_outputs(use.node)) - 1))
    return found[use.place] if isinstance(found, tuple) else found


def _split_convolution(use: Use, gradient: Tensor) -> Tensor:
    """Split a convolution's gradient, by taking the samples as the groups of channels of one sample."""
    node, count = use.node, len(gradient)
    settings = (get_saved(node, name) for name in ("stride", "padding", "dilation", "transposed"))
    return torch.ops.aten.convolution_backward(
        *(tensor.reshape(1, -1, *tensor.shape[2:]) for tensor in (gradient, get_saved(node, "input"))),
        gradient.new_empty(count * use.shape[0], *use.shape[1:]),
        None,
        *settings,
        get_saved(node, "output_padding"),
        count * get_saved(node, "groups"),
        [False, True, False],
    )[1].reshape(count, -1)


def _split_by_tangents(use: Use, gradient: Tensor, max_entries: int) -> Tensor:
    """Split the gradient of any operation.

    Its backward is linear, and the transpose says how each entry moves the output.
    """
    seed = gradient.detach().requires_grad_()
    with torch.enable_grad():
        whole = _call(use, seed)
        assert whole is not None
        whole = whole.sum_to_size(use.shape).flatten()

    def move(direction: Tensor) -> Tensor:
        return torch.autograd.grad(whole, seed, direction, retain_graph=True)[0] * gradient

    # In a normalisation each entry moves only its own channel, so that one direction serves all.
    together, size = move(torch.ones_like(whole)), len(whole)
    for axis in {1, gradient.dim() - 1} if gradient.dim() > 1 else ():
        if gradient.shape[axis] == size:
            terms = together.movedim(axis, -1).reshape(len(gradient), -1, size).sum(1)
            if (terms.sum(0) - whole).norm() <= torch.finfo(whole.dtype).eps ** 0.5 * terms.norm():
                return terms
    _check_entries(size * gradient.numel(), max_entries)
    return torch.func.vmap(
        lambda direction: arrange_by_sample(use.node, move(direction)).sum(1),
        out_dims=1,
        chunk_size=max(1, TANGENTS_AT_ONCE // gradient.numel()),
    )(torch.eye(size, dtype=whole.dtype, device=whole.device))


def _check_entries(entries: int, most: int) -> None:
    if entries > most:
        raise MemoryError(f"the samples' terms would take {entries:,} entries")


def has_hidden_layer(outputs: Sequence[Tensor]) -> bool:
    """Tell whether weights that are variables multiply the output of a layer, as in a neural network."""
    layers = (node for node in nodes(outputs) if name_operation(node) in LAYERS)
    uses = (Use(node, PRODUCTS[name_operation(node)].right) for node in layers)
    return any(use.source[0] is not None and use.is_hidden for use in uses)
