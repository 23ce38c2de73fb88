"""Notices that the trust-region method is being given minibatches."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.state import State
from ..batch import choose, each
from ..problem.base import Problem
from ..problem.closures import Closures
from ..problem.domain import try_derivatives
from ..problem.sparsity import SparsityLost
from ..problem.values import Values
from ..stochastic.detection import Signature, Streak
from ..storage import load, schema, store
from .base import MAX_SKIPPED_BATCHES
from .revision import ROUNDING_POWER, find_changes, reported_x


class Watch(NamedTuple):
    """What was seen of a changed closure before its step."""

    origin: Tensor  # the point before the closures began to change
    streak: Streak | None  # None if it is the first to change
    is_noise: bool


class Detector:
    """Follows how the closure changes from step to step, at the point where the last step ended."""

    def __init__(self, problem: Problem, closures: Closures, is_on: bool) -> None:
        self._problem, self._closures, self._is_on = problem, closures, is_on
        self._streak: Streak | None = None
        self.has_found_minibatches = False

    def begin_watch(
        self, before: State | None, state: State, changed: Tensor, in_solve: bool
    ) -> Watch | None:
        """Compare a step's closure with the last, which left the state `before`. None if it is the same."""
        problem, streak, self._streak = self._problem, self._streak, None
        # Within a solve, only a closure that draws random numbers can bring minibatches.
        is_on = self._is_on and (not in_solve or self._closures.draws)
        if before is None or not is_on or not bool(changed.any()) or not self._fits(before):
            return None
        x = state.iterate.x
        edited = (x != before.iterate.x).any(1)
        if streak is None:
            # A problem that was given just one step was a minibatch too.
            return Watch(choose((before.counters.age <= 1) & ~edited, before.recovery.origin, x), None, False)
        origin = choose(edited, x, streak.origin)
        with suppress(SparsityLost):  # The run will make another plan.
            values, derivatives = try_derivatives(problem, before.iterate.x, before.members, None)
            has_other_rows = values.low.shape != before.iterate.values.low.shape
            if has_other_rows or bool(find_changes(values, before, problem.epsilon).any()):
                streak = streak.extend(Signature.of(values, derivatives), problem.epsilon**ROUNDING_POWER)
                return Watch(origin, streak, streak.is_noise)
        return Watch(origin, streak, False)

    def end_watch(self, watch: Watch | None, state: State) -> None:
        """Note what the closure gives at the point where its step has ended, for the next comparison."""
        if watch is None:
            return
        with suppress(SparsityLost):
            last = Signature.of(*try_derivatives(self._problem, state.iterate.x, state.members, None))
            if watch.streak is None:
                self._streak = Streak.start(watch.origin, last)
            else:
                self._streak = watch.streak._replace(origin=watch.origin, last=last)
        self.has_found_minibatches = watch.is_noise

    def examine_gaps(self, state: State, values: Values, skipped: int) -> None:
        """Take batches that keep lacking a group for minibatches. They would never get a step to show it."""
        earlier = state.iterate.values
        if self._is_on and (skipped > 1 or not bool(earlier.finite().all())):
            lacking = values.loss.isfinite() & earlier.loss.isfinite() & ~values.finite()
            changed = find_changes(values, state, self._problem.epsilon)[:, 0]
            self.has_found_minibatches = skipped <= MAX_SKIPPED_BATCHES and bool((lacking & changed).all())

    def undo_streak(self, state: State) -> None:
        """Take the parameters back to before the changing closures, unless the user has set them since.

        Each of those steps went all the way for one batch, which may have done harm.
        """
        variables, processes = self._problem.variables, self._problem.processes
        if self._streak is not None and not processes.holds_anywhere(
            not variables.read().equal(reported_x(state))
        ):
            variables.write(self._streak.origin)

    def forget(self) -> None:
        self._streak, self.has_found_minibatches = None, False

    def save(self) -> dict[str, Any] | None:
        return self._streak and store(each(torch.clone, self._streak), schema.STREAK)

    def restore(self, stored: Mapping[str, Any] | None) -> None:
        if stored is not None:
            self._streak = load(Streak, schema.STREAK, stored, self._problem.variables.device)

    def _fits(self, before: State) -> bool:
        """Tell whether the last point may be evaluated again."""
        return before.iterate.x.equal(self._problem.bounds.project(before.iterate.x, before.members))
