"""What a recorded autograd graph tells about the cost and the reliability of its derivatives."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..internals.nodes import describe_outputs, get_leaf, is_reentrant_checkpoint, name_custom_function

OWN = "torchtr"  # a key in a node's metadata


class GraphProfile(NamedTuple):
    entries: int  # in all the intermediate tensors: about the memory of one backward pass
    custom: bool  # whether a custom autograd.Function takes part; its second derivative may be wrong
    epsilon: float  # of the coarsest dtype on the way


def nodes(outputs: Sequence[Tensor]) -> Iterator[Any]:
    return walk([output.grad_fn for output in outputs])


def walk(roots: Sequence[Any]) -> Iterator[Any]:
    """Visit these nodes and all before them."""
    waiting = [root for root in dict.fromkeys(roots) if root is not None]
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        yield node
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in seen:
                seen.add(earlier)
                waiting.append(earlier)


def list_inputs(node: Any) -> list[Any]:
    """List the node before each operand, or None for an operand that is a constant."""
    return [earlier for earlier, _ in node.next_functions]


def mark_own(result: Tensor) -> None:
    """Mark the operation that gave `result` as ours, so that it is not taken for a kink of the user's."""
    node: Any = result.grad_fn
    if node is not None:
        node.metadata[OWN] = True


def is_own(node: Any) -> bool:
    return OWN in node.metadata


def map_users(graph: Iterable[Any]) -> dict[Any, list[Any]]:
    """Map each node of the `graph` to those that take its output."""
    users: dict[Any, list[Any]] = {node: [] for node in graph}
    for node in users:
        for earlier in filter(None, list_inputs(node)):
            users[earlier].append(node)
    return users


def find_after(sources: Iterable[Any], users: dict[Any, list[Any]]) -> set[Any]:
    """Find the nodes that were computed from these."""
    found, waiting = set[Any](), list(sources)
    while waiting:
        fresh = set(users[waiting.pop()]) - found
        found |= fresh
        waiting += fresh
    return found


def select_leaves(graph: Iterable[Any], inputs: Sequence[Tensor]) -> Iterator[Any]:
    """Give the nodes of the `graph` that stand for these tensors."""
    wanted = set(map(id, inputs))
    return (node for node in graph if id(get_leaf(node)) in wanted)


def profile_graph(outputs: Sequence[Tensor]) -> GraphProfile:
    """Walk the graph behind `outputs` once."""
    entries, custom, dtypes = 0, False, {torch.float64}
    for node in nodes(outputs):
        custom = custom or name_custom_function(node) is not None
        for slot in describe_outputs(node):
            entries += 0 if slot.is_nested_tensor else math.prod(slot.shape)
            dtypes.add(slot.dtype)
    epsilon = max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point or dtype.is_complex)
    return GraphProfile(max(entries, 1), custom, epsilon)


def has_custom_function(outputs: Sequence[Tensor]) -> bool:
    return any(map(name_custom_function, nodes(outputs)))


def refuse_reentrant_checkpoints(outputs: Sequence[Tensor]) -> None:
    """Refuse a graph with such a checkpoint. Its parameters are not in the graph, and would never train."""
    if any(map(is_reentrant_checkpoint, nodes(outputs))):
        raise ValueError(
            "the loss or a constraint passes through a reentrant checkpoint, whose layers only backward() "
            "can reach; call checkpoint(..., use_reentrant=False), or in transformers pass "
            'gradient_checkpointing_kwargs={"use_reentrant": False}'
        )


def list_leaves(outputs: Sequence[Tensor]) -> list[Tensor]:
    """List the leaves of the graph behind `outputs`."""
    return [leaf for leaf in map(get_leaf, nodes(outputs)) if leaf is not None]


def find_reached(output: Tensor, inputs: Sequence[Tensor]) -> list[bool]:
    """Find which of the leaves `inputs` the graph behind `output` reaches."""
    found = {id(output), *map(id, list_leaves([output]))}
    return [id(leaf) in found for leaf in inputs]


def depends_on(output: Tensor, inputs: Sequence[Tensor]) -> bool:
    """Tell whether the graph behind `output` reaches one of the leaves `inputs`."""
    return any(output is leaf for leaf in inputs) or any(select_leaves(nodes([output]), inputs))
