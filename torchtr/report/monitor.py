"""Numbers the sweeps of a run, and decides which of them the log and the bar get to see."""

from collections.abc import Callable, Iterable

from ..methods.snapshot import Move, Observed, Standing, Table
from ..options import Options
from ..result import Result
from .bar import Bar
from .log import Log
from .statistics import Statistics


class Monitor:
    """Reports a run in the ways that the options ask for.

    Row k is about the point x_k and the step tried from it. It is logged at `first_step` + k.
    """

    def __init__(self, options: Options, first_step: int = 0) -> None:
        group = options.process_group
        leads = group is None or group.rank() == 0
        self._log = Log(options) if leads and options.logs else None
        self._bar = Bar() if leads and options.progress else None
        self._every, self._first_step = int(options.log_every), first_step
        self._step = first_step  # of the latest row
        self._move = False  # whether any member went on from it
        self._ended_at: int | None = None
        self._statistics: Statistics | None = None
        self._skipped: list[Table] | None = None  # the latest row, if `log_every` has left it out

    def record(self, run: Observed, moves: Iterable[Table]) -> None:
        """Report a sweep, or a step on a minibatch."""
        if self._log is None and self._bar is None:
            return
        moves = list(moves)
        column = (Move if moves else Standing)._fields.index("iterations")
        count = max(int(part.read(column).max()) for part in moves or run.list_running())
        # The counts alone can fall: when parameters are added, or only a batch's quick members run again.
        self._step = step = max(self._first_step + count, self._step + self._move)
        # Without a log, a large batch is seen at times of the bar's choosing, which are not its iterations.
        self._move = run.is_running and (self._log is not None or not run.planner.problem.variables.batched)
        if self._statistics is None or self._statistics.run is not run:
            self._statistics = Statistics(run, self._statistics)
        if self._log is not None:
            due = step % self._every == 0 or not run.is_running
            self._skipped = None if due else moves
            if due:
                self._log.write_row(step, self._statistics, moves)
        if self._bar is not None and (run.is_running or step != self._ended_at):
            self._bar.show(step, self._statistics)

    def finish(self, result: Callable[[], Result] | None) -> None:
        """Report the end of a solve, with None if it ends by an exception. More sweeps may follow."""
        statistics, skipped = self._statistics, self._skipped
        self._statistics, self._skipped, self._ended_at = None, None, self._step
        if self._bar is not None:
            self._bar.close()
        if self._log is not None:
            if statistics is not None and skipped is not None:
                self._log.write_row(self._step, statistics, skipped)
            if result is not None:
                self._log.write_summary(self._step, result())
            self._log.flush()
