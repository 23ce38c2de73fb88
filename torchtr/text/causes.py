"""What a failure has been traced to."""

from enum import IntEnum


class Cause(IntEnum):
    """The numbers are stored, so they never change."""

    UNKNOWN = 0
    WRONG_DERIVATIVE = 1
    CHANGING_FUNCTION = 2
    HALF_PRECISION = 3
    SMALL_ROW = 4
    BRANCH = 5
    SPECTRUM = 6
    ACTIVATIONS = 7
