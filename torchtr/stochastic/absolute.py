"""Reads le(abs(d), cap) as between(d, −cap, cap).

On all the data the two are the same. But the mean of |d| over batches exceeds |mean of d| by up to the
noise in d, so a cap below that noise could only be met by a model that has gone flat.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..internals.nodes import ABSOLUTE, find_saved, get_saved, name_operation
from ..problem.derivatives import Tape
from .affine import build_map, find_terms, select_separable


def find_absolute_values(rows: Tensor) -> list[Any]:
    """Find the nodes of abs() from which only affine operations lead to the rows."""
    return select_separable(*find_terms({"": rows.grad_fn}, _is_real_absolute_value, lambda _: False))


def unfold(tape: Tape, nodes: Sequence[Any]) -> tuple[Tape, Tensor]:
    """Give the tape with each row a·|d| + b under a cap as a·d between two limits, and the sign of each a."""
    to_rows, inner = build_map(tape.rows, nodes), [get_saved(node, "self") for node in nodes]
    signed, sign = to_rows(inner), to_rows(list(map(torch.ones_like, inner))).detach().sign().double()
    constant = tape.rows.detach().double() - sign * signed.detach().abs()
    below, above = tape.lower.detach() - constant, tape.upper.detach() - constant
    room, least = above.where(sign > 0, -below), below.where(sign > 0, -above)
    # A floor under |d| is another matter, and is left as it is.
    folded = (sign != 0) & (room >= 0) & (room < math.inf) & (least <= 0)
    rows = signed.where(folded, tape.rows)
    lower, upper = (-room).where(folded, tape.lower), room.where(folded, tape.upper)
    return tape._replace(rows=rows, lower=lower, upper=upper), sign * folded


def _is_real_absolute_value(node: Any) -> bool:
    inner = find_saved(node, "self") if name_operation(node) == ABSOLUTE else None
    return inner is not None and not inner.is_complex()
