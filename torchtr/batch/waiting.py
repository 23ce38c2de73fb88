"""Tells a user who has asked for progress why the first solve on a machine takes its time."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

NOTICE = "TRNLP: compiling its kernels, which takes about a quarter of a minute, once for this installation"

# One entry for each solve that has yet to be told. A kernel may be compiled in any of its threads.
_LISTENERS: set[object] = set()


@contextmanager
def explain_waits(wanted: bool) -> Iterator[None]:
    listener = object()
    if wanted:
        _LISTENERS.add(listener)
    try:
        yield
    finally:
        _LISTENERS.discard(listener)


def announce_compilation() -> None:
    if _LISTENERS:
        _LISTENERS.clear()
        print(NOTICE, file=sys.stderr, flush=True)
