"""Collects the instructions of a rule, each once, and gives them their buffers."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ..interpreter import Routine
from ..interpreter import instructions as op

ARGUMENT = -1  # in the place of an operation: the tensor at the place `start` among the rule's arguments
# With more entries for a member, torch's overhead no longer counts, and its threads share out one member too.
MAX_FUSED_ENTRIES = 2**16
# A block's buffers have about this many numbers, so that a few stay in the first cache.
BLOCK_ENTRIES, MIN_BLOCK, MAX_BLOCK = 1024, 8, 128
LOADS = {torch.bool: op.FROM_BOOLEAN, torch.int64: op.FROM_INTEGER, torch.float64: None}
STORES = {torch.bool: op.TO_BOOLEAN, torch.int64: op.TO_INTEGER, torch.float64: op.SCALE}


class TooLarge(Exception):
    """The rule is better left to torch."""


class Line(NamedTuple):
    """An instruction whose operands are earlier lines."""

    operation: int
    operands: tuple[int, ...]
    width: int
    inner: int = 0
    start: int = 0
    number: float = 1.0


class Assembly:
    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.read: dict[int, torch.dtype] = {}  # the arguments that the rule has looked at
        self._places: dict[Line, int] = {}
        self._starts: dict[bytes, int] = {}  # of the parts of the table
        self._table: list[np.ndarray] = []

    def add(self, line: Line) -> int:
        if line.width > MAX_FUSED_ENTRIES:
            raise TooLarge
        if (place := self._places.setdefault(line, len(self.lines))) == len(self.lines):
            self.lines.append(line)
        return place

    def load(self, place: int, width: int) -> int:
        """Give an argument, as float64."""
        argument, load = self.add(Line(ARGUMENT, (), width, start=place)), LOADS[self.read[place]]
        return argument if load is None else self.add(Line(load, (argument,), width))

    def move(self, source: int, places: np.ndarray) -> int:
        """Give the entries of a line at these places."""
        inner, places = self.lines[source].width, places.ravel()
        if inner and len(places) % inner == 0:
            repeats = len(places) // inner
            if inner == 1 or (repeats and (places == np.arange(len(places)) // repeats).all()):
                return (
                    source
                    if repeats == 1
                    else self.add(Line(op.REPEAT, (source,), len(places), repeats or 1))
                )
        if (key := places.tobytes()) not in self._starts:
            self._starts[key] = sum(map(len, self._table))
            self._table.append(places)
        return self.add(Line(op.MOVE, (source,), len(places), inner, self._starts[key]))

    def finish(self, outputs: Sequence[tuple[int, torch.dtype]]) -> tuple[Routine, torch.Tensor, list[int]]:
        """Make the routine that fills a tensor for each output. Also gives its numbers and arguments."""
        lines, written = self.lines, {}
        for output, (place, dtype) in enumerate(outputs):
            if dtype != torch.float64 or place in written or lines[place].operation <= op.CONSTANT:
                lines.append(Line(STORES[dtype], (place,), lines[place].width))
                place = len(lines) - 1
            written[place] = output
        needed = set(written)
        for place in reversed(range(len(lines))):
            if place in needed:
                needed.update(lines[place].operands)
        order = sorted(needed)
        inputs = [place for place in order if lines[place].operation == ARGUMENT]
        constants = [place for place in order if lines[place].operation == op.CONSTANT]
        order = [place for place in order if lines[place].operation > op.CONSTANT]
        buffers = {place: buffer for buffer, place in enumerate(inputs + list(written) + constants)}
        widths = [lines[place].width for place in buffers]
        _share_buffers(lines, order, buffers, widths)

        dtypes = [self.read[lines[place].start] for place in inputs] + [dtype for _, dtype in outputs]
        strides = [dtype.itemsize * width for dtype, width in zip(dtypes, widths, strict=False)]
        scratch = widths[len(strides) :]
        block = min(max(BLOCK_ENTRIES // max([1, *scratch]), MIN_BLOCK), MAX_BLOCK)
        code = []
        for place in constants + order:
            operation, operands, *sizes, _ = lines[place]
            code.append(
                [operation, buffers[place], *[*map(buffers.__getitem__, operands), 0, 0, 0][:3], *sizes]
            )
        table = np.concatenate([np.zeros(0, np.int64), *self._table])
        # One cache line between the buffers keeps those of equal length from evicting each other.
        routine = Routine(
            code, table, strides, [block * width + 8 for width in scratch], block, len(constants)
        )
        numbers = np.array([lines[place].number for place in constants + order], np.float64)
        return routine, torch.from_numpy(numbers), [lines[place].start for place in inputs]


def _share_buffers(lines: list[Line], order: list[int], buffers: dict[int, int], widths: list[int]) -> None:
    """Give each line a buffer, with as few as may be.

    Going backwards, a line takes a buffer at its last use and frees it where it is computed.
    """
    free, lasting = defaultdict[int, list[int]](list), len(widths)
    for place in reversed(order):
        for operand in lines[place].operands:
            if operand not in buffers:
                if not (spare := free[width := lines[operand].width]):
                    spare.append(len(widths))
                    widths.append(width)
                buffers[operand] = spare.pop()
        if buffers[place] >= lasting:  # Only now: a loop that writes over its operand is not vectorised.
            free[lines[place].width].append(buffers[place])
