"""What the driver asks of a method, and what it gives one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ..algorithm.termination.outcome import Point
from ..algorithm.termination.progress import Counts
from ..batch.clock import read_clock
from ..plan import Plan
from ..planning.facts import Basis, Evidence
from ..problem.base import Processes
from ..problem.bounds import Bounds
from ..problem.rows import Rows
from ..problem.values import Values
from ..status import Status
from ..stochastic.rates import Rate
from .snapshot import Snapshot

# A minibatch that lacks a class may have no finite value. Only more than this many in a row are a fault.
MAX_SKIPPED_BATCHES = 5


def is_late(processes: Processes, deadline: float | None, margin: float = 0.0) -> bool:
    """Tell whether any of the processes has less than this margin left."""
    return deadline is not None and processes.holds_anywhere(read_clock() + margin > deadline)


class Budget(NamedTuple):
    """What one call of solve may spend."""

    iterations: int
    deadline: float | None  # by `read_clock`
    seconds: float | None

    @classmethod
    def start(cls, iterations: int, seconds: float | None) -> Budget:
        return cls(iterations, None if seconds is None else read_clock() + seconds, seconds)


class Call(NamedTuple):
    """One call of `TRNLP.step`."""

    closure: Callable[[], Any] | None  # Only a step on minibatches may have none.
    bounds: Bounds
    rates: Sequence[Rate]  # of each parameter
    budget: Budget | None  # of the call of solve that it is part of, if any
    number: int  # among the steps of that solve, from 1
    to_the_end: bool  # whether nothing can change between iterations, so that all may be made at once
    began: float  # by `read_clock`
    spent: float  # the seconds of all earlier calls

    @property
    def continues_solve(self) -> bool:
        return self.budget is not None and self.number > 1


class Estimate(NamedTuple):
    """A point that one method has reached, for another to go on from."""

    point: Point
    values: Values
    rows: Rows


class Handover(NamedTuple):
    """What one method leaves to the next."""

    counts: Counts
    culprits: Tensor  # the first of the loss and the rows to have changed between two steps
    estimate: Estimate | None  # None if the next is to start from the parameters as they stand


class Account(NamedTuple):
    """All that a method contributes to a Result."""

    snapshot: Snapshot
    rows: Rows
    plan: Plan
    basis: Basis
    is_estimated: bool = False  # whether the values and the multipliers are only estimates
    covariance: Tensor | None = None


class Method(Protocol):
    """Carries a run from one step to the next, while the user is free to change anything between them."""

    @property
    def has_begun(self) -> bool:
        """Whether it holds anything that it has learnt."""

    @property
    def done(self) -> bool:
        """Whether all members have ended."""

    @property
    def evidence(self) -> Evidence | None:
        """What the last step has shown of the closure, if that calls for another method."""

    def step(self, call: Call) -> Any:
        """Advance, and return the closure's loss. However it ends, the parameters hold an accepted point."""

    def stop(self, call: Call, reason: Status) -> None:
        """End the run after the step of this `call`."""

    def hand_over(self) -> Handover | None:
        """Give way to another method."""

    def take_over(self, handover: Handover) -> None:
        """Go on where another method has left off."""

    def give_account(self) -> Account | None:
        """Describe the run for a Result, unless it has not begun."""

    def save(self) -> dict[str, Any]:
        """Give all that `restore` needs to go on exactly, under keys that no other method uses."""

    def restore(self, stored: Mapping[str, Any]) -> None:
        """Take over what `save` gave, before the first step."""
