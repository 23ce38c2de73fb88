"""Finds the operations of which the rows are affine functions, and carries changes from them to the rows."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..internals.nodes import AFFINE, DIVISION, MOVING, name_operation
from ..problem.graph import list_inputs, walk


def find_terms(
    roots: Mapping[str, Any], is_wanted: Callable[[Any], bool], is_open: Callable[[Any], bool]
) -> tuple[dict[Any, str], list[Any]]:
    """Find the wanted nodes that the `roots` are affine in, each with the name of the first such root.

    The search also passes the nodes that are open. Those at which it has ended are returned too.
    """
    found: dict[Any, str] = {}
    ends, seen = [], {None}
    for name, root in roots.items():
        waiting = [root]
        while waiting:
            if (node := waiting.pop()) in seen:
                continue
            seen.add(node)
            if is_wanted(node):
                found[node] = name
                ends += list_inputs(node)
            elif _is_affine(node) or is_open(node):
                waiting += list_inputs(node)
            else:
                ends.append(node)
    return found, ends


def select_separable(found: Collection[Any], ends: Sequence[Any]) -> list[Any]:
    """Leave out the nodes that also lead to one of the `ends`, as through a mean."""
    entangled = set(walk(ends)) if found else set()
    return [node for node in found if node not in entangled]


def build_map(rows: Tensor, nodes: Sequence[Any]) -> Callable[[Sequence[Tensor]], Tensor]:
    """Build the linear map from the outputs of these nodes to the rows: their backward pass, transposed."""
    seed = torch.ones_like(rows, requires_grad=True)
    weights = torch.autograd.grad(rows, [GradientEdge(node, 0) for node in nodes], seed, create_graph=True)
    return lambda outputs: torch.autograd.grad(weights, seed, outputs, create_graph=True)[0]


def _is_affine(node: Any) -> bool:
    """Tell whether a node moves entries about, or is affine in its one operand that is no constant."""
    if (kind := name_operation(node)) not in AFFINE:
        return kind in MOVING
    inputs = list_inputs(node)
    return len(inputs) - inputs.count(None) == 1 and (kind != DIVISION or inputs[0] is not None)
