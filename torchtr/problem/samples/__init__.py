"""The Jacobian of rows that each come from a few samples, in a few backward passes for all of them.

`uses` splits each parameter's gradient by sample, `owners` finds the row that each sample serves, and
`factors` holds the result. At every point it is compared with autograd's gradient of a weighted sum of rows.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...batch import perturbation_direction
from ...internals.nodes import TRANSPOSE, describe_outputs, get_leaf, name_operation
from .factors import Entries, JacobianBlock, OuterProducts, place_samples
from .owners import find_owners, mark_colour, pass_backward
from .uses import SampleTerms, Use, find_uses, split_gradient

MIN_SAMPLE_ROWS = 16  # Fewer are as quickly served by a backward pass each.
MAX_ROW_COLOURS, ROWS_FOR_A_COLOUR = 32, 4
MAX_BLOCK_ENTRIES = 2**26  # of a block that cannot be kept as factors: half a GiB
# What torch raises where a node is not as the rules expect, and they where a block is too large.
FAULTS = (RuntimeError, AttributeError, TypeError, IndexError, MemoryError)


class SampleJacobian:
    """Remembers the owners from one point to the next, for as long as they pass the comparison."""

    def __init__(self, epsilon: float) -> None:
        self._tolerance = epsilon**0.5  # far above rounding, and far below one wrong row among thousands
        self._owners: list[list[Tensor | None]] = []  # by colour and node
        self._places: dict[int, Tensor] = {}  # of each weight's samples in its factors
        self._calls = self._next_try = 0

    def factorise(self, rows: Tensor, leaves: Sequence[Tensor]) -> list[JacobianBlock] | None:
        """Give the blocks of the Jacobian of `rows`, (m,), or None if autograd does not bear them out."""
        self._calls += 1
        if self._calls < self._next_try or not (uses := find_uses([rows], leaves)):
            return None
        nodes = list(dict.fromkeys(use.node for use in uses))
        if self._owners and (blocks := self._try(rows, leaves, uses, nodes)) is not None:
            return blocks
        for period in range(1, min(MAX_ROW_COLOURS, len(rows) // ROWS_FOR_A_COLOUR) + 1):
            self._owners, self._places = [], {}
            for colour in range(period):
                if (owners := find_owners(rows, nodes, colour, period)) is None:
                    break
                self._owners.append(owners)
            else:
                if (blocks := self._try(rows, leaves, uses, nodes)) is not None:
                    return blocks
                break
        # The point may be a special one, so there are further tries, ever more seldom.
        self._owners, self._next_try = [], 4 * self._calls
        return None

    def _try(
        self, rows: Tensor, leaves: Sequence[Tensor], uses: list[Use], nodes: list[Any]
    ) -> list[JacobianBlock] | None:
        try:
            with torch.no_grad():
                blocks = self._assemble(rows, leaves, self._split(rows, uses, nodes))
        except FAULTS:
            return None
        weights = perturbation_direction(rows.detach().double().unsqueeze(0))[0]
        found = torch.autograd.grad(rows, leaves, weights.to(rows.dtype), True, materialize_grads=True)
        error = torch.cat([part.to_dense().flatten() for part in found]).double()
        size = error.norm()
        for block in blocks:
            error[block.columns] -= block.transposed_times(weights)
        return blocks if error.norm() <= self._tolerance * size else None

    def _split(
        self, rows: Tensor, uses: list[Use], nodes: list[Any]
    ) -> list[tuple[Use, SampleTerms, Tensor]]:
        """Give each use's terms for each colour, with their owners."""
        found = []
        for colour, owners in enumerate(self._owners):
            gradients = pass_backward(rows, nodes, mark_colour(rows, colour, len(self._owners)))
            by_node = dict(zip(nodes, zip(gradients, owners, strict=False), strict=False))
            for use in uses:
                gradient, owner = by_node.get(use.node, (None, None))
                if gradient is not None and owner is not None:
                    terms = split_gradient(use, gradient, MAX_BLOCK_ENTRIES)
                    found += [] if terms is None else [(use, terms, owner)]
        return found

    def _assemble(
        self, rows: Tensor, leaves: Sequence[Tensor], parts: list[tuple[Use, SampleTerms, Tensor]]
    ) -> list[JacobianBlock]:
        """Assemble the blocks.

        A weight that is a leaf stays in factors, and other terms are summed by row.
        """
        m, places = len(rows), {id(leaf): place for place, leaf in enumerate(leaves)}
        factors: dict[int, list[tuple[Tensor, ...]]] = defaultdict(list)
        sums: dict[tuple[Any, int], Tensor] = {}
        for use, (left, right), owners in parts:
            source, is_transposed = use.source, False
            while right is not None and name_operation(source[0]) == TRANSPOSE:
                source, is_transposed = source[0].next_functions[0], not is_transposed
            if right is not None and is_transposed:
                left, right = right, left
            if right is not None and (leaf := get_leaf(source[0])) is not None:
                factors[places[id(leaf)]].append((left, right, owners))
                continue
            if source not in sums:
                if (
                    m * (math.prod(use.shape) + sum(part.shape[1] for part in sums.values()))
                    > MAX_BLOCK_ENTRIES
                ):
                    raise MemoryError("the entries that are no factors would be too many")
                sums[source] = left.new_zeros(m + 1, math.prod(use.shape))
            terms = left if right is None else (left.unsqueeze(2) * right.unsqueeze(1)).flatten(1)
            sums[source].index_add_(0, owners, terms)

        ends = [0, *accumulate(leaf.numel() for leaf in leaves)]
        columns = torch.arange(ends[-1], device=rows.device).tensor_split(ends[1:-1])
        blocks: list[JacobianBlock] = []
        for place, own in factors.items():
            left, right, owners = map(torch.cat, zip(*own, strict=True))
            if place not in self._places:
                self._places[place] = place_samples(owners, m)
            blocks.append(OuterProducts.gather(columns[place], left, right, self._places[place]))
        entries = _reach_leaves({source: part[:m] for source, part in sums.items()}, leaves, places)
        if entries:
            joined = torch.cat([columns[place] for place in entries])
            blocks.append(Entries(joined, torch.cat(list(entries.values()), 1).double()))
        return blocks


def _reach_leaves(
    gradients: dict[tuple[Any, int], Tensor], leaves: Sequence[Tensor], places: dict[int, int]
) -> dict[int, Tensor]:
    """Give each row's gradient by the leaves, from those by shared tensors such as a normalised weight."""
    derived = {source: part for source, part in gradients.items() if get_leaf(source[0]) is None}
    entries = {
        places[id(get_leaf(node))]: part
        for (node, at), part in gradients.items()
        if (node, at) not in derived
    }
    if not derived:
        return entries
    edges: Any = [GradientEdge(*source) for source in derived]

    def pass_row(seeds: list[Tensor]) -> dict[int, Tensor]:
        shaped = [
            seed.view(describe_outputs(node)[at].shape)
            for seed, (node, at) in zip(seeds, derived, strict=True)
        ]
        found = torch.autograd.grad(edges, leaves, shaped, retain_graph=True, allow_unused=True)
        return {place: part.flatten() for place, part in enumerate(found) if part is not None}

    for place, part in torch.func.vmap(pass_row)(list(derived.values())).items():
        entries[place] = entries[place] + part if place in entries else part
    return entries
