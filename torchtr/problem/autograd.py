"""The evaluator that calls the user's code at each point, and differentiates its graph."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import Batched, put, take
from ..batch.devices import move
from ..linalg import Dense, ExactHessian, Jacobian
from .derivatives import Derivatives, Tape
from .functions import Functions
from .squares.residuals import Misfit, differentiate_residuals, read_residuals
from .values import Values

Differentiation = Callable[[Tape, Tensor | None], Derivatives]


class Place(NamedTuple):
    """Where something was evaluated."""

    x: Tensor
    members: Tensor

    def is_at(self, x: Tensor, members: Tensor) -> bool:
        pairs = (members, self.members), (x, self.x)
        return x.device == self.x.device and all(new is old or torch.equal(new, old) for new, old in pairs)


class Recorded(NamedTuple):
    place: Place
    tape: Tape
    values: Values


class _Differentiated(NamedTuple):
    place: Place
    way: Differentiation | None
    values: Values
    derivatives: Derivatives


class Autograd:
    """Gives dense matrices. The other evaluators take their graphs from it. `Evaluator` has its methods."""

    joins_members, is_unchanged = True, False

    def __init__(self, functions: Functions) -> None:
        self.functions, self.takes_chunks = functions, not functions.evaluates_all
        self.is_on_host = functions.variables.device.type == "cpu"
        self.latest: Recorded | None = None
        self._differentiated: _Differentiated | None = None  # A rejected step comes back to this point.
        self._misfit: tuple[Place, Misfit] | None = None  # likewise

    def values(self, x: Tensor, members: Tensor) -> Values:
        return self.evaluate(x, members).values

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        return self.differentiate(x, members, weights, None)

    def misfit(self, x: Tensor, members: Tensor, with_jacobian: bool) -> Misfit | None:
        if self._misfit is not None and self._misfit[0].is_at(x, members):
            return self._misfit[1]
        place, tape, _ = self.evaluate(x, members)
        if (residuals := read_residuals(tape)) is None:
            return None
        jacobian: Tensor | None = residuals.new_empty(*residuals.shape, 0, dtype=torch.float64)
        if with_jacobian:
            self._misfit = None
            jacobian = differentiate_residuals(self.functions.differentiator, tape, residuals)
        if jacobian is None:
            return None
        found = self.select(Misfit(residuals.detach().double(), jacobian), x, members)
        self._misfit = (place, found) if with_jacobian else self._misfit
        return found

    def select(self, found: Misfit, x: Tensor, members: Tensor) -> Misfit:
        """Give these members' part of what a call has found, where `x` lies."""
        return self.fetch(found if len(found.residuals) == len(x) else take(found, self.send(members)), x)

    def evaluate(self, x: Tensor, members: Tensor) -> Recorded:
        """Evaluate at `x` with the graph, unless that was the last call."""
        if self.latest is None or not self.latest.place.is_at(x, members):
            self.latest = None
            point, places = self.send((x, members))
            tape = self.functions.record(point, places)
            loss, rows = tape.loss.detach().to(torch.float64, copy=True), tape.rows.detach().double()
            values = Values.of(loss, tape.lower.detach() - rows, tape.upper.detach() - rows)
            values = self.fetch(values if len(rows) == len(members) else take(values, places), x)
            self.latest = Recorded(Place(x, members), tape, values)
        return self.latest

    def differentiate(
        self, x: Tensor, members: Tensor, weights: Tensor | None, way: Differentiation | None
    ) -> tuple[Values, Derivatives]:
        """Differentiate the graph at `x` in this `way`, or else densely."""
        known, self._differentiated = self._differentiated, None
        if weights is None and known is not None and known.way is way and known.place.is_at(x, members):
            self._differentiated = known
            return known.values, known.derivatives
        del known  # Its matrices must not take room beside the new ones.
        place, tape, values = self.evaluate(x, members)
        has_others = len(tape.loss) != len(members)
        weights, places = self.send((weights, members))
        if has_others and weights is not None:
            weights = put(weights.new_zeros(len(tape.loss), weights.shape[1]), places, weights)
        derivatives = (way or self.functions.differentiator)(tape, weights)
        if has_others:
            derivatives = take(derivatives, places.to(derivatives.gradient.device))
        derivatives = self.fetch(derivatives, x)
        self._differentiated = _Differentiated(place, way, values, derivatives._replace(hessian=None))
        return values, derivatives

    def make_zeros(self, x: Tensor, m: int, with_hessian: bool) -> tuple[Jacobian, ExactHessian | None]:
        size, n = x.shape
        return Dense(x.new_zeros(size, m, n)), Dense(x.new_zeros(size, n, n)) if with_hessian else None

    def forget(self) -> None:
        self.latest = self._differentiated = self._misfit = None

    refresh = note_smoothing = forget

    def send(self, record: Batched) -> Batched:
        """Move a record to the functions' device."""
        return record if self.is_on_host else move(record, self.functions.variables.device)

    def fetch(self, record: Batched, x: Tensor) -> Batched:
        """Move a record from the functions' device to that of `x`."""
        return record if self.is_on_host else move(record, x.device)
