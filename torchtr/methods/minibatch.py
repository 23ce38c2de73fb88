"""The method for minibatches, as the driver sees it: the trainer's steps, with their counts and endings."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..algorithm.safeguards.phases import Phase
from ..algorithm.termination.outcome import Diagnosis
from ..algorithm.termination.progress import Counts
from ..planning.facts import Basis, Evidence
from ..planning.planner import Planner
from ..problem.closures import Closures
from ..status import Status
from ..stochastic.diagnosis import CHECK_PERIOD
from ..text.messages import NON_FINITE_STEPS, Cause, give_advice
from .base import Account, Call, Handover, is_late
from .snapshot import Observer, Snapshot, Standing, Table, tabulate
from .trainer import Trainer

NO_CURVATURE = Basis("exact")  # A warm start finds no quasi-Newton memory in such a Result.


class _Estimates(NamedTuple):
    """One step, for the log and the progress bar. Its members never finish."""

    planner: Planner
    standing: Standing
    is_running: bool = True

    def list_running(self) -> list[Table]:
        return list(tabulate([self.standing]))

    def list_finished(self, first: int) -> list[Table]:
        return []


class MinibatchMethod:
    """The `Method` whose steps each take other batches."""

    def __init__(self, planner: Planner, closures: Closures, observe: Observer) -> None:
        self._planner, self._closures, self._observe = planner, closures, observe
        self._trainer, variables = Trainer(planner, closures), closures.variables
        self._culprits = torch.zeros(variables.size, dtype=torch.int64, device=variables.device)
        self._counts = self._culprits.new_zeros(len(Counts._fields), variables.size)
        self._ending = Status.RUNNING  # that the budget, the callback or a failure has given the run
        self._in_solve = False
        self._warned: set[str] = set()

    @property
    def has_begun(self) -> bool:
        return self._trainer.training is not None

    @property
    def done(self) -> bool:
        return self._ending != Status.RUNNING

    @property
    def evidence(self) -> Evidence | None:
        return Evidence.FIXED if self._trainer.is_fixed else None

    def step(self, call: Call) -> Any:
        planner, budget = self._planner, call.budget
        planner.plan_minibatches(self._trainer.intake.rows.count)
        self._trainer.step(call.closure, call.bounds, call.rates)
        self._counts += 1
        self._ending, self._in_solve = Status.RUNNING, budget is not None
        if budget is not None and call.number >= budget.iterations:
            self._ending = Status.MAX_ITER
        elif budget is not None and is_late(planner.problem.processes, budget.deadline):
            self._ending = Status.MAX_TIME
        elif self._trainer.has_failed:
            self._ending = Status.NON_FINITE
        if planner.options.reports:
            self._observe(_Estimates(planner, self._find_standing()), [])
        self._warn_once()
        return self._closures.first_loss

    def hand_in(self, loss: Tensor | None, constraints: Any) -> None:
        """Take one batch for the next step."""
        self._trainer.hand_in(loss, constraints)

    def forget_batches(self) -> None:
        """Forget the batches whose gradients are about to be reset.

        If there are none, the rows have come ahead of their loss, as in Lightning, and are still wanted.
        """
        if self._trainer.intake.pending is not None and self._closures.has_new_gradients:
            self._trainer.intake.clear()

    def show(self, average: bool) -> None:
        """Put the average of the iterates into the parameters, or the iterate."""
        self._trainer.show(average)

    def stop(self, call: Call, reason: Status) -> None:
        self._ending = reason

    def hand_over(self) -> Handover | None:
        trainer, self._ending = self._trainer, Status.RUNNING
        if trainer.is_fixed and trainer.tally.calls <= 2:  # It has only tested the closure, and not stepped.
            trainer.training = None
        handover = (
            Handover(self._copy_counts(), self._culprits, trainer.estimate()) if self.has_begun else None
        )
        trainer.pause()
        return handover

    def take_over(self, handover: Handover) -> None:
        self._counts, self._culprits = torch.stack(handover.counts), handover.culprits

    def give_account(self) -> Account | None:
        if self._trainer.training is None:
            return None
        point, _, rows = self._trainer.estimate()
        status, health = torch.full_like(self._culprits, self._ending), self._trainer.training.health
        diagnosis = Diagnosis(health.cause, health.culprit * (health.cause == Cause.UNMET_ROW))
        if self._in_solve and self.done:  # Only a closure that changes brings a solve here.
            diagnosis = Diagnosis(torch.full_like(status, Cause.CHANGING_FUNCTION), self._culprits)
        snapshot = Snapshot.of_point(point, status, self._copy_counts(), diagnosis)
        return Account(snapshot, rows, self._planner.plan, NO_CURVATURE, is_estimated=True)

    def save(self) -> dict[str, Any]:
        return {"training": self._trainer.save(), "counts": self._counts.clone()}

    def restore(self, stored: Mapping[str, Any]) -> None:
        self._trainer.restore(stored["training"])
        if stored["counts"] is not None:
            self._counts = stored["counts"].to(self._counts.device, copy=True)

    def _warn_once(self) -> None:
        """Warn of a run that has failed or diverges, or of a row that stays unmet: once for each."""
        trainer, found = self._trainer, {}
        if trainer.has_failed:
            found[NON_FINITE_STEPS] = NON_FINITE_STEPS
        elif trainer.training is not None and trainer.tally.steps % CHECK_PERIOD == 1:
            health, blocks = trainer.training.health, trainer.intake.rows.starts
            for cause, culprit in zip(health.cause.tolist(), health.culprit.tolist(), strict=True):
                if cause:
                    name = max(
                        ((start, block.name) for block, start in blocks.items() if start < culprit),
                        default=(0, ""),
                    )[1]
                    found[Cause(cause).name] = give_advice(Cause(cause), f'constraint "{name}"')
        for kind, message in found.items():
            if kind not in self._warned:
                self._warned.add(kind)
                warnings.warn(f"TRNLP, after {trainer.tally.calls} steps: {message}", stacklevel=2)

    def _copy_counts(self) -> Counts:
        return Counts(*self._counts.clone())

    def _find_standing(self) -> Standing:
        point = self._trainer.estimate(with_variables=False).point
        status = torch.full_like(self._culprits, self._ending)
        phase = torch.full_like(status, Phase.FINISHED if self.done else Phase.OPTIMISING)
        iterations = self._copy_counts().iterations - (0 if self.done else 1)
        return Standing.at(point, torch.full_like(point.loss, torch.nan), status, phase, iterations)
