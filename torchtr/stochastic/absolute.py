"""Reads le(abs(d), cap) as between(d, −cap, cap).

On all the data the two are the same. But the mean of |d| over batches exceeds |mean of d| by up to the
noise in d, so a cap below that noise could only be met by a model that has gone flat.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..internals.nodes import ABSOLUTE, AFFINE, DIVISION, MOVING, find_saved, get_saved, name_operation
from ..problem.derivatives import Tape
from ..problem.graph import list_inputs, walk


def unfold(tape: Tape) -> tuple[Tape, Tensor | None]:
    """Give the tape with each row a·|d| + b under a cap as a·d between two limits, and the sign of each a."""
    if not (nodes := _find_absolute_values(tape.rows)):
        return tape, None
    # The rows are affine in the absolute values, and that map is the transpose of their backward pass.
    seed = torch.ones_like(tape.rows, requires_grad=True)
    edges = [GradientEdge(node, 0) for node in nodes]
    weights = torch.autograd.grad(tape.rows, edges, seed, create_graph=True)
    inner = [get_saved(node, "self") for node in nodes]
    signed = torch.autograd.grad(weights, seed, inner, create_graph=True)[0]
    ones = [torch.ones_like(part) for part in inner]
    (slope,) = torch.autograd.grad(weights, seed, ones, retain_graph=True)
    sign = slope.sign().double()
    constant = tape.rows.detach().double() - sign * signed.detach().abs()
    below, above = tape.lower.detach() - constant, tape.upper.detach() - constant
    room, least = above.where(sign > 0, -below), below.where(sign > 0, -above)
    # A floor under |d| is another matter, and is left as it is.
    folded = (sign != 0) & (room >= 0) & (room < math.inf) & (least <= 0)
    rows = signed.where(folded, tape.rows)
    lower, upper = (-room).where(folded, tape.lower), room.where(folded, tape.upper)
    return tape._replace(rows=rows, lower=lower, upper=upper), sign * folded


def _find_absolute_values(rows: Tensor) -> list[Any]:
    """Find the nodes of abs() from which only affine operations lead to the rows."""
    found, others, seen, waiting = [], [], set(), [rows.grad_fn]
    while waiting:
        node: Any = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        kind, inputs = name_operation(node), list_inputs(node)
        live = sum(earlier is not None for earlier in inputs)
        if kind == ABSOLUTE and (inner := find_saved(node, "self")) is not None and not inner.is_complex():
            found.append(node)
            others += inputs
        elif kind in MOVING or (kind in AFFINE and live == 1 and (kind != DIVISION or inputs[0] is not None)):
            waiting += inputs
        else:
            others.append(node)
    # One that also reaches the rows in another way, as through a mean, cannot be taken apart.
    entangled = set(walk(others)) if found else set()
    return [node for node in found if node not in entangled]
