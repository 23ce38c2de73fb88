"""The progress bar."""

import threading
import time
from functools import cache
from typing import Any

from ..plan import MINIBATCH
from ..status import Status
from .statistics import Statistics

REDRAW_SECONDS = 0.1  # Nobody reads faster, and each row costs a pass over the batch.
ONE_PROBLEM = "{desc}: iteration {n} [{elapsed}{postfix}]"
BATCH = "{desc}: {n}/{total} done |{bar}| [{elapsed}{postfix}]"


class Bar:
    """Counts a problem's iterations, or a batch's finished members, on standard error."""

    def __init__(self) -> None:
        self._bar: Any = None
        self._drawn = 0.0
        self._unseen: tuple[int, Statistics] | None = None

    def show(self, step: int, statistics: Statistics) -> None:
        """Draw this row, unless another has only just been drawn."""
        self._unseen = step, statistics
        if (
            self._bar is None
            or not statistics.run.is_running
            or time.monotonic() - self._drawn >= REDRAW_SECONDS
        ):
            self._draw(step, statistics)

    def close(self) -> None:
        """Leave the last row on the screen."""
        if self._unseen is not None:
            self._draw(*self._unseen)
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    def _draw(self, step: int, statistics: Statistics) -> None:
        (loss, violation, *_), totals = statistics.read()
        count, size, note = step, None, f"loss={loss:.6g}, violation={violation:.1e}"
        if statistics.run.planner.plan.method.name == MINIBATCH:
            note = f"estimated {note}"
        if statistics.batched:
            size = int(totals.statuses.sum())
            count, note = size - int(totals.statuses[Status.RUNNING]), f"iteration {step}, {note}"
        if self._bar is None:
            layout = BATCH if statistics.batched else ONE_PROBLEM
            self._bar = _tqdm()(desc="TRNLP", initial=count, total=size, postfix=note, bar_format=layout)
        else:
            self._bar.n = count
            self._bar.set_postfix_str(note)
        self._drawn, self._unseen = time.monotonic(), None


@cache
def _tqdm() -> Any:
    from tqdm import tqdm

    # Plain tqdm leaves a thread behind, and its lock fixes the start method of multiprocessing.
    return type("tqdm", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})
