"""The program that this thread is recording, if any."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .program import Block, Program, Value


class Unfusable(TypeError):
    """A rule does something that its program could not do as torch does."""


class TooLarge(Exception):
    """The rule is better left to torch."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Unfusable(otherwise)


class _Recording(threading.local):
    """While it `is_on`, a fused rule that is called becomes a part of the program."""

    is_on = False
    program: Program
    block: Block  # that new lines go to
    visible: tuple[Value, ...] = ()  # what every rare branch may read, beside its arguments

    @contextmanager
    def open(self, program: Program, block: Block, visible: tuple[Value, ...] = ()) -> Iterator[Block]:
        before = dict(vars(self))
        try:
            self.is_on, self.program, self.block, self.visible = True, program, block, visible
            yield block
        finally:
            vars(self).clear()
            vars(self).update(before)


RECORDING = _Recording()
