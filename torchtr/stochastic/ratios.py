"""Reads a ratio of two means, such as a precision, as the ratio of their means over all batches.

The mean of a/b over batches is not that: a batch with a small b counts as much as any other. So the ratio
is linearised about the running means ā and b̄, as r̄ + (a − r̄·b)/b̄ with r̄ = ā/b̄ (the delta method). A
denominator that is a constant, such as the size of a group, needs none of this.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..internals.nodes import DIVISION, OFFSETS, find_saved, get_saved, name_operation
from ..problem.derivatives import Tape
from ..problem.graph import list_inputs
from .affine import build_map, find_terms, select_separable

RATIO_RATE = 0.05  # the newest batch's share in ā and b̄

# For each ratio, by its constraint, its place there and its shape: fading sums of a, of b and of 1.
RatioSums = dict[str, Tensor]


def find_ratios(
    tape: Tape, constraints: Mapping[str, Constraint], unfolded: Collection[Any]
) -> dict[Any, str]:
    """Find the divisions by a function of the parameters that the rows are affine in, each with a key."""
    roots = {name: constraint.value.grad_fn for name, constraint in constraints.items()}
    found, ends = find_terms(
        roots, _is_ratio, lambda node: node in unfolded or name_operation(node) in OFFSETS
    )
    places, keys = Counter[str](), {}
    for node in select_separable(found, [*ends, tape.loss.grad_fn]):
        places[found[node]] += 1
        keys[node] = f"{found[node]}, ratio {places[found[node]]}"
    return keys


def linearise(tape: Tape, ratios: Mapping[Any, str], sums: RatioSums, hooks: ExitStack) -> Tape:
    """Give the tape with these ratios linearised, and update their `sums`.

    The rows get the new values here, and the new gradients for as long as the `hooks` last.
    """
    changes, tangents = [], []
    for node, name in ratios.items():
        operands = [get_saved(node, side).detach() for side in ("self", "other")]
        top, bottom = torch.broadcast_tensors(
            *(part.to(tape.rows.device, torch.float64) for part in operands)
        )
        key, is_known = f"{name}, shape {list(top.shape)}", (top / bottom).isfinite() & (bottom > 0)
        batch = torch.stack([top, bottom, torch.ones_like(top)])
        old = sums[key] if key in sums else torch.zeros_like(batch)
        sums[key] = old.lerp(batch, RATIO_RATE).where(is_known, old)
        # Means that are older than the batch add no bias. Without them the ratio stays as it is.
        tops, bottoms, counts = old.where(is_known & (old[2] > 0), batch)
        ratio, size = tops / bottoms, bottoms / counts
        changes.append(((bottom / size - 1) * (top / bottom - ratio)).where(is_known, 0.0))
        tangents.append(partial(_differentiate, [1 / size, -ratio / size], operands))
    change = build_map(tape.rows, list(ratios))(changes).detach()
    for node, tangent in zip(ratios, tangents, strict=True):
        hooks.enter_context(node.register_hook(tangent))
    return tape._replace(rows=tape.rows + change)


def merge_sums(parts: Sequence[RatioSums]) -> RatioSums:
    """Average the sums that several processes have kept."""
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: torch.stack([part[key] for part in parts if key in part]).mean(0) for key in keys}


def _differentiate(slopes: Sequence[Tensor], operands: Sequence[Tensor], own: Any, seeds: Any) -> Any:
    """Give the gradients of the linearised ratio, in the place of the node's `own`."""
    return tuple(
        None if old is None else (seeds[0] * slope.nan_to_num(0.0, 0.0, 0.0)).sum_to_size(part.shape).to(old)
        for old, slope, part in zip(own, slopes, operands, strict=True)
    )


def _is_ratio(node: Any) -> bool:
    if name_operation(node) != DIVISION or len(inputs := list_inputs(node)) < 2 or inputs[1] is None:
        return False
    operands = [find_saved(node, side) for side in ("self", "other")]
    is_real = all(part is not None and not part.is_complex() for part in operands)
    return is_real and find_saved(node, "rounding_mode") is None
