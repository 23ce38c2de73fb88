"""The compiled kernel that takes the same members from many tensors at once."""

from typing import Any

import numpy as np

from .compilation import compile_kernel
from .memory import FLAGS, copy_bytes, point


def _gather(given: Any, _: int, start: int, stop: int) -> None:
    """Copy the listed members of each tensor.

    After the first three, `given` holds for each tensor a source, a target and a member's bytes.
    """
    members, keeps_places, count = point(given[0], np.int64), given[1], given[2]
    for at in range(3, 3 + count, 3):
        source, target, width = given[at], given[at + 1], given[at + 2]
        for i in range(start, stop):
            place = members[i] if keeps_places else i
            if width == 8:  # A constant length needs no call.
                copy_bytes(target + 8 * place, source + 8 * members[i], 8)
            elif width == 1:
                copy_bytes(target + place, source + members[i], 1)
            else:
                copy_bytes(target + width * place, source + width * members[i], width)


gather = compile_kernel(_gather, FLAGS)
