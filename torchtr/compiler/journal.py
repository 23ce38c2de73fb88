"""Lets a loop write a row of numbers at each turn, for Python to read afterwards."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backend.journal_layout import COUNT, FIRST, MEMBERS, WRITTEN
from .control import call
from .program import Kernel


class Journal:
    """Room for so many rows of so many numbers, from any of so many members.

    Rows are appended, so that memory is touched only for the turns that are made.
    """

    def __init__(self, rows: int, width: int, members: int) -> None:
        self._entries = np.empty((rows, FIRST + width))
        self._header = np.zeros(WRITTEN + members, np.int64)  # It ends with each member's count of rows.
        self._header[: MEMBERS + 1] = self._entries.ctypes.data, width, rows, members

    @property
    def entries(self) -> np.ndarray:
        """Get the rows that have been written, in no order."""
        return self._entries[: self._header[COUNT]]

    def make_places(self, members: Tensor) -> Tensor:
        """Make what `write_row` is given for these members. It is good only while this journal lives."""
        return torch.stack([torch.full_like(members, self._header.ctypes.data), members], 1)


def write_row(place: Tensor, turn: Tensor, row: Tensor) -> None:
    """Record the writing of a row. One that the journal has already, or has no room for, is left out."""
    call(Kernel("write_row", _load, (row.shape[1],), 0), [place, turn, row], [])


def _load(name: str) -> Any:
    from .backend import journal

    return getattr(journal, name)
