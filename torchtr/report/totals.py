"""What is counted over the members of a run."""

from typing import NamedTuple

import numpy as np

# The histograms' buckets. Values beyond either end count in the bucket at that end.
DECADES = np.arange(-16.0, 17.0)
ITERATIONS = np.unique(np.r_[0, np.round(1.25 ** np.arange(63))])
MEDIANS = 4  # The first fields of a standing are shown by their medians,
MOVE_MEDIANS = 5  # and so are a move's radius and four fields of its step.


class Totals(NamedTuple):
    """Counts and sums, which add up over members. Each is padded with zeros."""

    statuses: np.ndarray
    phases: np.ndarray
    violations: np.ndarray  # in each of the DECADES
    stationarities: np.ndarray
    iterations: np.ndarray  # between each two ITERATIONS
    sums: np.ndarray  # of each label's violation
    terms: np.ndarray  # how many finite values went into each sum
