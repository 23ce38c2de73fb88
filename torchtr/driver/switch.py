"""Gives each step of `TRNLP` to the trust-region method, or to the one for minibatches."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor

from ..algorithm.state import State
from ..algorithm.termination.outcome import Diagnosis
from ..batch import choose, each
from ..options import Options
from ..problem.domain import try_derivatives
from ..problem.sparsity import SparsityLost
from ..problem.values import Values
from ..problem.variables import Variables
from ..result import Result
from ..status import Status
from ..stochastic.detection import Signature, Streak
from ..storage import load, schema, store
from ..text.causes import Cause
from .results import Snapshot, build_result
from .revision import ROUNDING_POWER, find_changes, reported_x
from .run import Estimates, Observer
from .stepper import MAX_SKIPPED_BATCHES, Budget, Stepper
from .trainer import Trainer

# One trust-region step on more variables than this takes more memory than a whole run on minibatches. So
# a loop over `step` starts on those, and turns back if its second closure gives what the first did.
LARGE_MODEL = 200_000


class Switch(Stepper):
    """While `sampling`, the trainer takes the steps. Its first one drops the `state`."""

    def __init__(self, variables: Variables, constraints: Any, options: Options, observe: Observer) -> None:
        super().__init__(variables, constraints, options, observe)
        self.trainer = Trainer(self.problem, self.solver, detects=options.minibatch is None)
        self.sampling = False
        self._streak: Streak | None = None
        self._counts = torch.zeros(3, variables.size, dtype=torch.int64, device=variables.device)
        self._ending = Status.RUNNING  # that the budget or the callback has given a run on minibatches
        self._solved = 0  # the steps of the present call of solve

    @property
    def done(self) -> bool:
        return self._ending != Status.RUNNING if self.sampling else super().done

    def step(self, closure: Callable[[], Any], budget: Budget | None, to_the_end: bool) -> Any:
        minibatch, is_new = self.options.minibatch, self.state is None and self.trainer.training is None
        if budget is not None and not self.solving:
            self._leave()  # A call of solve is about its own closure, until that turns out to draw samples.
            self._solved = 0
        elif budget is None and minibatch is not None:
            self.sampling |= minibatch
        elif budget is None and is_new:
            self.sampling = self.problem.variables.count > LARGE_MODEL
        self._solved += 1
        if self.sampling and minibatch is not False:
            loss = self._train(closure, budget)
            if not self.trainer.is_fixed:
                return loss
        self._leave()
        return super().step(closure, budget, to_the_end)

    def stop(self, closure: Callable[[], Any], reason: Status) -> None:
        if self.sampling:
            self._ending = reason
        else:
            super().stop(closure, reason)

    def _train(self, closure: Callable[[], Any], budget: Budget | None) -> Any:
        began, trainer = time.perf_counter(), self.trainer
        self._enter()
        try:
            trainer.step(closure, self.bounds)
        finally:
            self.seconds += time.perf_counter() - began
        self._counts += 1
        self._ending, self.solving = Status.RUNNING, budget is not None
        if budget is not None and self._solved >= budget.iterations:
            self._ending = Status.MAX_ITER
        elif budget is not None and self._is_late(budget.deadline):
            self._ending = Status.MAX_TIME
        elif trainer.has_failed:
            self._ending = Status.NON_FINITE
        self._observe(Estimates(self.problem, self.solver, lambda: self._describe(whole=False)), [])
        return self.problem.first_loss

    def _enter(self) -> None:
        state, streak, variables = self.state, self._streak, self.problem.variables
        if state is not None:
            self._counts = torch.stack(state.counters[:3])
            # The last steps each went all the way for one batch, which may have done harm.
            if streak is not None and not self.problem.holds_anywhere(
                not variables.read().equal(reported_x(state))
            ):
                variables.write(streak.origin)
        self.state = self._settings = self._streak = None
        self.rounds.clear()

    def _leave(self) -> None:
        """The trust-region method goes on from the point and the multipliers that were learned."""
        trainer, self._ending = self.trainer, Status.RUNNING
        if self.sampling and self.state is None and trainer.training is not None:
            if trainer.is_fixed and trainer.tally.calls <= 2:  # It has only looked.
                trainer.training = None
            else:
                self.state, self.rows, self.skipped = self._describe(), trainer.rows, MAX_SKIPPED_BATCHES
            trainer.pause()
        self.sampling = False

    @contextmanager
    def _watch(self, before: State | None, changed: Tensor, budget: Budget | None) -> Iterator[None]:
        """Follow how the closure changes, at the point where the last step ended."""
        problem, streak, self._streak = self.problem, self._streak, None
        if before is None or not self._watches(budget) or not bool(changed.any()) or not self._fits(before):
            yield
            return
        assert self.state is not None
        origin = x = self.state.iterate.x
        edited, is_noise = (x != before.iterate.x).any(1), False
        if streak is None:
            # A problem that was given just one step was a minibatch too.
            origin = choose((before.counters.age <= 1) & ~edited, before.recovery.origin, x)
        else:
            origin, tolerance = choose(edited, x, streak.origin), problem.epsilon**ROUNDING_POWER
            with suppress(SparsityLost):  # The run will choose other settings.
                values, derivatives = try_derivatives(problem, before.iterate.x, self.members, None)
                if bool(find_changes(values, before, problem.epsilon).any()):
                    streak = streak.extend(Signature.of(values, derivatives), tolerance)
                    is_noise = streak.is_noise
        yield
        with suppress(SparsityLost):
            last = Signature.of(*try_derivatives(problem, self.state.iterate.x, self.members, None))
            self._streak = (
                Streak.start(origin, last) if streak is None else streak._replace(origin=origin, last=last)
            )
        self.sampling = is_noise

    def _watches(self, budget: Budget | None) -> bool:
        return self.options.minibatch is not False and (budget is None or self.problem.draws)

    def _fits(self, before: State) -> bool:
        """Whether the last point may be evaluated again, and its rows are still the same."""
        x, rows = before.iterate.x, max(self.rows.count, 1)
        return before.iterate.values.low.shape[1] == rows and x.equal(self.problem.project(x, self.members))

    def _skips(self, state: State, values: Values) -> bool:
        """Batches that keep lacking a group would never get a step, and so never show their noise."""
        skips, earlier = super()._skips(state, values), state.iterate.values
        if self._watches(None) and (self.skipped > 1 or not bool(earlier.finite().all())):
            lacking = values.loss.isfinite() & earlier.loss.isfinite() & ~values.finite()
            changed = find_changes(values, state, self.problem.epsilon)[:, 0]
            self.sampling = self.skipped <= MAX_SKIPPED_BATCHES and bool((lacking & changed).all())
        return skips or self.sampling

    def _describe(self, whole: bool = True) -> State:
        state = self.trainer.describe(self.hessian, whole)
        status = torch.full_like(self.members, self._ending)
        counters = state.counters.carry_over(self._counts.clone())
        outcome = state.outcome.with_status(status)
        if self.solving and self._ending != Status.RUNNING:
            cause = Diagnosis(torch.full_like(status, Cause.CHANGING_FUNCTION), self._culprits)
            outcome = outcome.blame(self.members, cause)
        return state._replace(counters=counters, outcome=outcome)

    def result(self) -> Result:
        if not self.sampling or self.state is not None or self.trainer.training is None:
            return super().result()
        snapshot = Snapshot.of(self._describe(), "exact", False)
        result = build_result(snapshot, self.problem, self.trainer.rows, self.solver, self.seconds)
        result._layout["estimated"] = True
        return result

    def save(self) -> dict[str, Any]:
        return super().save() | {
            "sampling": self.sampling,
            "training": self.trainer.save(),
            "counts": self._counts.clone(),
            "streak": self._streak and store(each(torch.clone, self._streak), schema.STREAK),
        }

    def restore(self, stored: Mapping[str, Any]) -> None:
        super().restore(stored)
        device = self.problem.variables.device
        self.trainer.restore(stored["training"])
        self._streak = stored["streak"] and load(Streak, schema.STREAK, stored["streak"], device)
        self.sampling = stored["sampling"]
        if stored["counts"] is not None:
            self._counts = stored["counts"].to(device, copy=True)
