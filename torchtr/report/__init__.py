"""TensorBoard, the progress bar and the printed summary. They only read a run."""

from __future__ import annotations

from collections.abc import Callable

from ..algorithm.run import Pass, Run
from ..options import Options
from ..result import Result


class Monitor:
    """Reports a run in the ways that the options ask for."""

    def __init__(self, options: Options) -> None:
        self._options = options

    def record(self, run: Run, passed: Pass) -> None:
        """Called after each sweep."""

    def finish(self, result: Callable[[], Result] | None) -> None:
        """Called when a solve ends; with None if it ends by an exception. More sweeps may follow."""
