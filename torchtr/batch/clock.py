"""Lets long work break off at a deadline, without passing that through every call."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# Work is broken off only so many seconds after the deadline. An iteration of ordinary length thus ends, and
# the point that it reaches is tested.
GRACE = 0.3
DEADLINE = ContextVar[float | None]("DEADLINE", default=None)


class OutOfTime(BaseException):
    """The deadline has passed. It is no Exception, so that no fallback takes it for a fault."""


def read_clock() -> float:
    return time.perf_counter()


@contextmanager
def enforce(deadline: float | None) -> Iterator[None]:
    """Let `check_clock` raise inside."""
    outer = DEADLINE.get()
    DEADLINE.set(deadline)
    try:
        yield
    finally:
        DEADLINE.set(outer)


def measure_time_left() -> float:
    """Measure the seconds until work is to be broken off."""
    deadline = DEADLINE.get()
    return math.inf if deadline is None else deadline + GRACE - read_clock()


def check_clock() -> None:
    if measure_time_left() <= 0:
        raise OutOfTime
