"""How a run stands."""

from enum import IntEnum


class Status(IntEnum):
    """The state of one problem. Only OPTIMAL is a success. The numbers are stored, so they never change."""

    RUNNING = 0
    OPTIMAL = 1  # a KKT point (Theorem 3.6)
    INFEASIBLE = 2  # a stationary point of the violation (Lemma 3.4)
    FRITZ_JOHN = 3  # feasible, with no bounded multipliers (Lemma 3.5)
    UNBOUNDED = 4
    STALLED = 5
    MAX_ITER = 6
    NON_FINITE = 7
    STOPPED = 8  # by the callback
