"""How a run stands."""

from enum import IntEnum


class Status(IntEnum):
    """How one problem stands. Only OPTIMAL is a success; `Result.message` says what to do about the others.

    Attributes:
        RUNNING: The run has not ended.
        OPTIMAL: A local solution: the KKT conditions hold (the paper's Theorem 3.6).
        INFEASIBLE: The violation has a local minimum above zero (Lemma 3.4).
        FRITZ_JOHN: The point is feasible, but no bounded multipliers prove it a solution (Lemma 3.5).
        UNBOUNDED: The loss falls without limit at feasible points.
        STALLED: No step makes progress, as at an unseen kink, under noise or with a wrong gradient.
        MAX_ITER, MAX_TIME, STOPPED: The iterations or the time ran out, or the callback ended the run.
        NON_FINITE: A value or a gradient is NaN or infinite at the point, or all around it.
    """

    # The numbers are stored, so they never change.
    RUNNING = 0
    OPTIMAL = 1
    INFEASIBLE = 2
    FRITZ_JOHN = 3
    UNBOUNDED = 4
    STALLED = 5
    MAX_ITER = 6
    NON_FINITE = 7
    STOPPED = 8
    MAX_TIME = 9
