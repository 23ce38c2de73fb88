"""Lets a loop write a row of numbers at each turn, for Python to read afterwards."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .control import call
from .program import Kernel


class Journal:
    """Room for a row of so many numbers, for each of so many turns and members."""

    def __init__(self, turns: int, width: int, members: int) -> None:
        self._memory = np.empty(3 + turns * width * members)
        self._memory[:3] = turns, width, members
        # Each number of a row has its own line across the members, which is how statistics read it.
        self.entries = self._memory[3:].reshape(turns, width, members)

    def make_places(self) -> Tensor:
        """Make what `write_row` is given for each member. It is good only while this journal lives."""
        members = np.arange(self.entries.shape[2])
        return torch.from_numpy(np.stack([np.full_like(members, self._memory.ctypes.data), members], 1))


def write_row(place: Tensor, turn: Tensor, row: Tensor) -> None:
    """Record the writing of a row. One that does not fit the journal is left out."""
    call(Kernel("write_row", _load, (row.shape[1],), 0), [place, turn, row], [])


def _load(name: str) -> Any:
    from .backend import journal

    return getattr(journal, name)
