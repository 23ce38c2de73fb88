"""The text that printing a Result gives."""

from __future__ import annotations

from ..result import Result


def summary(result: Result) -> str:
    return f"{result.status!r} {result.loss}"
