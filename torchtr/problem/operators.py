"""The Jacobian of one problem with many rows, in the cheapest form that serves.

Rows that come from samples are kept as factors, and the others take a backward pass each. If those are too
many, there is no Jacobian at all, and autograd gives each product with it.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import perturbation_direction
from ..internals.torch_names import disable_autocast
from ..linalg import MatrixFree, Operator
from ..linalg.operator import stack_operators
from .derivatives import Derivatives, Differentiator, Tape
from .graph import find_reached, profile_graph
from .modes import enable_passes
from .samples import MIN_SAMPLE_ROWS, SampleJacobian
from .samples.factors import Entries, JacobianBlock, join_blocks
from .samples.uses import Use, find_uses, has_hidden_layer

LENGTH_PROBES = 4  # The lengths only set scales, for which an error by a factor of two does no harm.


class PassLimits(NamedTuple):
    """Where a backward pass for each row gives way to products alone."""

    passes: int  # More than so many
    pass_entries: int  # must have no more than these entries in all,
    jacobian_entries: int  # and no Jacobian may have more than these.


class Operators:
    """Builds the operators of one problem, whose first `tape` shows what kinds of rows it has."""

    def __init__(self, differentiator: Differentiator, tape: Tape, epsilon: float) -> None:
        self._differentiator = differentiator
        is_real = not any(leaf.is_complex() for leaf in tape.inputs)
        uses = [
            find_uses([part], tape.inputs) if is_real and part.shape[1] >= MIN_SAMPLE_ROWS else []
            for part in tape.parts
        ]
        self._sampled = [(parts, SampleJacobian(epsilon)) for parts in _group_by_samples(uses)]
        self.has_hidden_layer = has_hidden_layer([tape.loss, tape.rows, *tape.losses])
        # Whether many rows pass through one layer after another.
        self.is_network = any(use.is_hidden for own in uses for use in own)

    def build(self, evaluate: Callable[[], Tape], limits: PassLimits) -> Derivatives:
        """Take the derivatives.

        `evaluate` gives a tape at the point, now and whenever a product needs one.
        """
        tape, count = evaluate(), self._differentiator.variables.count
        with enable_passes():
            ends = [0, *accumulate(part.shape[1] for part in tape.parts)]
            indices = torch.arange(ends[-1], device=tape.rows.device).tensor_split(ends[1:-1])
            groups, others = list[tuple[list[int], Sequence[JacobianBlock]]](), list(range(len(tape.parts)))
            for parts, samples in self._sampled:
                if blocks := samples.factorise(_join(tape, parts)[0], tape.inputs):
                    groups.append((parts, blocks))
                    others = [place for place in others if place not in parts]
            if others:
                if (entries := self._take_passes(tape, others, limits)) is None:
                    return self._differentiator.add_gradient(
                        tape, MatrixFree(self._leave_to_autograd(evaluate), count)
                    )
                groups.append((others, [entries]))
        places = [torch.cat([indices[place] for place in parts]) for parts, _ in groups]
        jacobian = stack_operators(
            [
                (rows, join_blocks(blocks, rows, count))
                for rows, (_, blocks) in zip(places, groups, strict=True)
            ]
        )
        return self._differentiator.add_gradient(tape, MatrixFree(jacobian, count))

    def _take_passes(self, tape: Tape, parts: list[int], limits: PassLimits) -> Entries | None:
        """Take these parts' rows by a backward pass each, unless products are the better way."""
        rows, variables = _join(tape, parts), self._differentiator.variables
        used = [place for place, reached in enumerate(find_reached(rows, tape.inputs)) if reached]
        ranges = torch.arange(variables.count, device=rows.device).split(variables.widths)
        columns, m = torch.cat([ranges[0][:0], *(ranges[place] for place in used)]), rows.shape[1]
        if not used:
            return Entries(columns, rows.new_zeros(m, 0, dtype=torch.float64))
        graph = profile_graph([rows])
        is_slow = m > limits.passes and m * graph.entries > limits.pass_entries
        if (is_slow or m * len(columns) > limits.jacobian_entries) and self._differentiator.has_products(
            tape
        ):
            return None
        return Entries(columns, self._differentiator.take_passes(rows, tape.inputs, used, graph.entries))

    def _leave_to_autograd(self, evaluate: Callable[[], Tape]) -> Operator:
        """Make the operator whose every product is a backward pass.

        A trial point overwrites the parameters, so after one the functions are called here once more.
        """
        differentiator, latest = self._differentiator, list[Tensor]()

        def transposed_times(weights: Tensor) -> Tensor:
            return differentiator.pull_back(evaluate(), weights.unsqueeze(0))[0]

        def times(vector: Tensor) -> Tensor:
            # Jᵀu is linear in u, so the gradient of vᵀJᵀu by u is Jv.
            if not latest or latest[0] is not evaluate().rows:
                seed = torch.zeros_like(evaluate().rows, requires_grad=True)
                latest[:] = evaluate().rows, seed, differentiator.pull_back(evaluate(), seed)
            with disable_autocast():
                return torch.autograd.grad(latest[2], latest[1], vector.unsqueeze(0), True)[0][0].double()

        ones = evaluate().rows.new_ones(1, differentiator.variables.count, dtype=torch.float64)
        probes = [times(perturbation_direction(ones, attempt)[0].sign()) for attempt in range(LENGTH_PROBES)]
        lengths = torch.stack(probes).square().mean(0).sqrt()  # Hutchinson's estimate
        return Operator(
            times, transposed_times, lengths, torch.arange(ones.shape[1], device=ones.device), None
        )


def _group_by_samples(uses: list[list[Use]]) -> list[list[int]]:
    """Give the parts that have samples, together where they share a pass through a layer.

    Within a group every row takes as much room and work as the one with the most samples.
    """
    groups: list[tuple[list[int], set[object]]] = []
    for place, own in enumerate(uses):
        parts, nodes = [place], set[object](use.node for use in own)
        for group in [group for group in groups if group[1] & nodes]:
            groups.remove(group)
            parts, nodes = group[0] + parts, group[1] | nodes
        groups += [(sorted(parts), nodes)] if nodes else []
    return [parts for parts, _ in groups]


def _join(tape: Tape, parts: list[int]) -> Tensor:
    """Join these parts' rows. Unlike a slice of all rows, they have none of the others' graph behind them."""
    return torch.cat([tape.parts[place] for place in parts], 1)
