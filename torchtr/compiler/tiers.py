"""Decides when the blocks of a program become machine code. It goes by counts, and so is repeatable."""

import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..batch.clock import GRACE, measure_time_left
from .assembly import Pool
from .image import EMPTY_IMAGE, Piece
from .program import Program
from .validation import validate

SECONDS_TO_COMPILE = 2.5e-4  # what an instruction takes, about
TURNS_TO_REPAY = (
    100_000  # Machine code saves it about 2.5 ns at each turn, whatever the length of its vectors.
)
MODULE_INSTRUCTIONS = 100  # Setting LLVM up takes as long as so many.
MIN_MEMBERS_SEEN = 256  # Fewer say little of the turns that others will make.
REVIEW_GROWTH = 1.2  # of the members that are expected, from one look at the pieces to the next
MAX_TIME_SHARE = 0.25  # of what is left of `max_time`, for compiling


class Outlook(NamedTuple):
    """What lies ahead of a launch."""

    members: int  # in its solve
    is_first: bool = False  # whether it is the first launch of that
    time_left: float = math.inf  # for that, if the clock has no deadline


class Tiered:
    """An image whose pieces are replaced by machine code, each once it would repay that."""

    def __init__(self, program: Program, width: int) -> None:
        validate(program)
        self._width = width  # of the vectors in machine code
        self.program, self._pool, self._lock = program, Pool(), threading.RLock()
        self.image = EMPTY_IMAGE
        self._turns, self._members = 0.0, 0  # of the outermost piece on one thread, and for how many
        self._due = 0.0  # the expected members from which the pieces are looked at again
        self._compiled: frozenset[int] = frozenset()  # the starts of the pieces that are

    def note_turns(self, turns: float, members: int) -> None:
        self._turns, self._members = self._turns + turns, self._members + members

    def review(self, outlook: Outlook) -> None:
        """Compile the pieces that the members to come would repay.

        Within a solve only its own count, so that a first solve is never the slower for it. A program that is
        run in one solve after another is expected to do twice as much again as it has done.
        """
        expected = outlook.members + 2 * self._members * outlook.is_first
        if expected <= self._due or self._members < MIN_MEMBERS_SEEN:
            return
        with self._lock:
            self._due, gain, pieces = REVIEW_GROWTH * expected, 0.0, []
            for piece in self.image.pieces:
                turns = self._turns if piece.counter is None else self.image.pool[piece.counter]
                share = turns * expected / (self._members * TURNS_TO_REPAY)
                if share >= 1 and piece.start not in self._compiled:
                    gain += share * len(piece.instructions)
                    pieces.append(piece)
            price = MODULE_INSTRUCTIONS + sum(len(piece.instructions) for piece in pieces)
            seconds = MAX_TIME_SHARE * min(outlook.time_left, measure_time_left() - GRACE)
            if price <= min(gain, seconds / SECONDS_TO_COMPILE):
                self.compile(pieces)

    def compile(self, pieces: Sequence[Piece] = ()) -> None:
        """Replace these pieces, or else all, by machine code."""
        from .backend.machine_code import compile_pieces

        with self._lock:
            image, pieces = self.image, pieces or self.image.pieces
            engine, handlers = compile_pieces(
                [(piece.start, piece.instructions) for piece in pieces], self._width
            )
            code = image.code.copy()
            code.view(np.int64)[list(handlers), 0] = list(handlers.values())
            self.image = image._replace(code=code, kept=(*image.kept, engine))
            self._compiled |= {piece.start for piece in pieces}
