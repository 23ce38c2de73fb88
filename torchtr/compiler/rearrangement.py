"""Adds lines to the block that is being recorded, and picks the cheapest way to move a value's entries."""

from typing import Any

import numpy as np
import torch

from . import operations as op
from .program import Value
from .recording import RECORDING, TooLarge

# With more entries for a member, torch's overhead no longer counts, and its threads share out one member too.
MAX_FUSED_ENTRIES = 2**16


def add_line(
    operation: str, operands: tuple[Value, ...], dtype: torch.dtype, width: int, detail: Any = None
) -> Value:
    if max(width, operands[0].width) > MAX_FUSED_ENTRIES:
        raise TooLarge
    return RECORDING.block.add(operation, operands, dtype, width, detail)


def rearrange(source: Value, places: np.ndarray) -> Value:
    """Give the entries of a value at these places."""
    if (width := len(places)) > MAX_FUSED_ENTRIES:
        raise TooLarge
    order, first = np.arange(width), int(places[0]) if width else 0
    if (places == order + first).all():
        return (
            source
            if width in (0, source.width)
            else add_line(op.SLICE, (source,), source.dtype, width, first)
        )
    if width % source.width == 0:
        if (places == order % source.width).all():
            return add_line(op.TILE, (source,), source.dtype, width)
        if (places == order // (width // source.width)).all():
            return add_line(op.REPEAT, (source,), source.dtype, width)
    return add_line(op.MOVE, (source,), source.dtype, width, tuple(places.tolist()))
