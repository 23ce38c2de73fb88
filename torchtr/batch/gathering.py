"""The compiled kernel that takes the same members from many tensors at once."""

from typing import Any

import numpy as np

from . import memory
from .compilation import compile_cached
from .memory import FLAGS, copy_bytes, point


def _gather(table: Any, address: int, size: int, keeps_places: bool, start: int, stop: int) -> None:
    """A row of `table` holds a source, a target and a member's bytes. The members are at `address`."""
    members = point(address, np.int64)
    for i in range(start, stop):
        if not 0 <= members[i] < size:
            raise IndexError("a member lies outside its batch")
    for row in range(len(table)):
        source, target, width = table[row, 0], table[row, 1], table[row, 2]
        for i in range(start, stop):
            place = members[i] if keeps_places else i
            if width == 8:  # A constant length needs no call.
                copy_bytes(target + 8 * place, source + 8 * members[i], 8)
            elif width == 1:
                copy_bytes(target + place, source + members[i], 1)
            else:
                copy_bytes(target + width * place, source + width * members[i], width)


gather = compile_cached(_gather, FLAGS, [memory])
