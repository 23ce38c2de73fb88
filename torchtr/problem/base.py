"""What the algorithm sees of a problem: values and derivatives at flat float64 points."""

from __future__ import annotations

import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import Batched, put, take
from ..batch.transfer import move
from ..constraints import Constraint
from .bounds import Bounds, BoundsCopies
from .derivatives import Derivatives, Differentiator, Tape
from .graph import depends_on, profile_graph
from .kinks import Smoothing
from .kinks.graph import profile_kinks
from .modes import CopyInferenceTensors, is_about_inference_tensors
from .operators import Operators
from .rows import Rows, concatenate
from .sparsity import Sparsity, SparsityLost
from .values import Values
from .variables import Variables, is_double

SINGLE_EPSILON = torch.finfo(torch.float32).eps


class Output(NamedTuple):
    """What the user's code returned. In a batch, each tensor has the members first."""

    inputs: Sequence[Tensor]
    loss: Any
    nesting: Any
    constraints: dict[str, Constraint]
    gradient: Sequence[Tensor | None] | None = None
    losses: Sequence[Tensor] = ()  # that the code called backward() on, where the loss itself has no graph


class _Evaluation(NamedTuple):
    x: Tensor
    members: Tensor
    tape: Tape
    values: Values

    def is_at(self, x: Tensor, members: Tensor) -> bool:
        pairs = (members, self.members), (x, self.x)
        return x.device == self.x.device and all(new is old or torch.equal(new, old) for new, old in pairs)


class Problem(ABC):
    """A batch of problems. `members` names those that the rows of `x` belong to: in order, if all of them.

    `x` may lie on the host while the functions run on a device. The answers come back where it lies.
    """

    # Whether every call evaluates all members, whichever were asked for.
    evaluates_all = False
    # Whether `x` may lie on the host if the variables do not.
    serves_host = True
    # Whether this process has it to itself.
    is_local = True
    # Whether the functions are known to be what they were before the last `refresh`.
    is_unchanged = False

    # These are known after the first evaluation.
    rows: Rows
    differentiator: Differentiator
    _operators: Operators

    def __init__(self, variables: Variables, bounds: Bounds) -> None:
        self.variables, (self.lower, self.upper) = variables, bounds
        self.epsilon = variables.epsilon  # of the coarsest dtype that the variables pass through
        self.shows_single = not is_double(self.epsilon)  # whether the user can see that it is not float64
        self.half_precision = False
        self.sparsity: Sparsity | None = None
        self.has_loss_gradient = True
        self.smoothing, self.seconds = Smoothing(variables), 0.0
        self._inspected = self._copies_inference_tensors = False
        self._is_on_host = variables.device.type == "cpu"
        self._bounds_copies = BoundsCopies()
        self._latest: _Evaluation | None = None
        self._differentiated: tuple[_Evaluation, Derivatives] | None = None

    @abstractmethod
    def call(self, x: Tensor, members: Tensor) -> Output:
        """Run the user's code at `x`."""

    def values(self, x: Tensor, members: Tensor) -> Values:
        """The loss and the rows."""
        return self._evaluate(x, members).values

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        """The values and first derivatives; with `weights` (members, 1 + m), the weighted Hessian too."""
        if weights is None and self._differentiated is not None and self._differentiated[0].is_at(x, members):
            return self._differentiated[0].values, self._differentiated[1]
        self._differentiated = None
        latest = self._evaluate(x, members)
        start = time.perf_counter()
        partial, (weights, places) = len(latest.tape.loss) != len(members), self._send((weights, members))
        if partial and weights is not None:
            weights = put(weights.new_zeros(len(latest.tape.loss), weights.shape[1]), places, weights)
        try:
            derivatives = (self.sparsity or self.differentiator)(latest.tape, weights)
        except SparsityLost:
            self.sparsity = None
            raise
        if weights is not None:
            self.smoothing.relax(places)
        if partial:
            derivatives = take(derivatives, places.to(derivatives.gradient.device))
        derivatives = self._fetch(derivatives, x)
        # A rejected step comes back to this point.
        self._differentiated = latest._replace(tape=None), derivatives._replace(hessian=None)  # type: ignore[arg-type]
        self.seconds += time.perf_counter() - start
        return latest.values, derivatives

    def find_tape(self, x: Tensor, members: Tensor) -> Tape:
        """The evaluation at `x`, with its graph."""
        return self._evaluate(x, members).tape

    def adopt_sparsity(self, sparsity: Sparsity | None) -> None:
        self.sparsity, self._differentiated = sparsity, None

    def linearise(self, x: Tensor, members: Tensor) -> tuple[Values, Derivatives]:
        """Like `derivatives` with no Hessian. The Jacobian of a single problem is an Operator."""
        if not self.gives_operators or x.device != self.variables.device:
            return self.derivatives(x, members, None)
        values, start = self._evaluate(x, members).values, time.perf_counter()
        derivatives = self._operators.build(lambda: self.find_tape(x, members))
        self.seconds += time.perf_counter() - start
        return values, derivatives

    @property
    def gives_operators(self) -> bool:
        return self.variables.size == 1 and self.is_local

    @property
    def has_products(self) -> bool:
        """Whether `linearise` can do without a Jacobian, as far as the latest evaluation shows."""
        tape = None if self._latest is None else self._latest.tape
        return self.gives_operators and (tape is None or self.differentiator.has_products(tape))

    @property
    def has_network_rows(self) -> bool:
        return self._operators.is_network

    def bounds(self, members: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds of these members."""
        return self._bounds_copies.select((self.lower, self.upper), members)

    def _send(self, record: Batched) -> Batched:
        """To the functions' device."""
        return record if self._is_on_host else move(record, self.variables.device)

    def _fetch(self, record: Batched, x: Tensor) -> Batched:
        """From there to where `x` lies."""
        return record if self._is_on_host else move(record, x.device)

    def project(self, x: Tensor, members: Tensor) -> Tensor:
        """The nearest point within the bounds that the user's tensors can hold."""
        return self.variables.round(torch.clamp(x, *self.bounds(members)))

    @property
    def takes_chunks(self) -> bool:
        """Whether a part of the batch costs only its share."""
        return not self.evaluates_all

    def refresh(self) -> None:
        """The user's code has had its turn, and may have changed anything that the functions read."""
        self.forget()

    def read_kinks(self, tape: Tape | None = None) -> None:
        """Learn what kinks the functions have from a graph: this one, or else the latest at hand."""
        if tape is None and self._latest is not None:
            tape = self._latest.tape
        if tape is not None:
            self.smoothing.profile = profile_kinks([tape.loss, tape.rows, *tape.losses], tape.inputs)

    def adopt_envelopes(self, stored: Mapping[str, Any] | None) -> None:
        """Those that `smoothing` has saved, if any."""
        if stored is not None:
            self.smoothing.restore(stored)
            self.note_smoothing()

    def note_smoothing(self) -> None:
        """The envelopes have changed."""
        self.forget()

    def forget(self) -> None:
        """Drop what is remembered of earlier evaluations."""
        self._latest = self._differentiated = None

    def record(self, x: Tensor, members: Tensor) -> Tape:
        """Evaluate at `x`, keeping the graph."""
        return self._build_tape(self._call_with_autograd(lambda: self.call(x, members)), len(members))

    def _build_tape(self, output: Output, size: int) -> Tape:
        with torch.enable_grad():
            size = self.variables.size if self.evaluates_all else size
            loss = self._loss(output.loss, size)
            first = not self._inspected or self._rows_were_replaced(output)
            if first:
                self.rows = Rows.of(output.nesting, output.constraints, output.inputs, self.variables.batched)
            parts, lower, upper = self.rows.flatten(output.constraints, size, self.variables.device)
            tape = Tape(
                output.inputs, loss, concatenate(parts), lower, upper, output.gradient, parts, output.losses
            )
        self.has_loss_gradient = loss.requires_grad or output.gradient is not None
        if first:
            self._inspect(output, tape)
        return tape

    def _call_with_autograd(self, call: Callable[[], Output]) -> Output:
        with torch.enable_grad():
            if not self._copies_inference_tensors:
                try:
                    return call()
                except RuntimeError as error:
                    if not is_about_inference_tensors(error):
                        raise
            self._copies_inference_tensors = True
            with CopyInferenceTensors():
                return call()

    def _rows_were_replaced(self, output: Output) -> bool:
        """Whether the user has deliberately brought other constraints."""
        return False

    def _evaluate(self, x: Tensor, members: Tensor) -> _Evaluation:
        if self._latest is None or not self._latest.is_at(x, members):
            start = time.perf_counter()
            self._latest = None
            point, places = self._send((x, members))
            tape = self.record(point, places)
            loss, rows = tape.loss.detach().to(torch.float64, copy=True), tape.rows.detach().double()
            values = Values.of(loss, tape.lower.detach() - rows, tape.upper.detach() - rows)
            values = self._fetch(values if len(rows) == len(members) else take(values, places), x)
            self._latest = _Evaluation(x, members, tape, values)
            self.seconds += time.perf_counter() - start
        return self._latest

    def _loss(self, loss: Any, size: int) -> Tensor:
        device, batched = self.variables.device, self.variables.batched
        if isinstance(loss, Real) and not isinstance(loss, bool):
            return torch.full((size,), float(loss), dtype=torch.float64, device=device)
        if not isinstance(loss, Tensor) or loss.is_complex() or loss.dtype == torch.bool:
            came = f"a {loss.dtype} tensor" if isinstance(loss, Tensor) else type(loss).__name__
            raise TypeError(
                f"the loss must be a real tensor, but got {came}; return loss or (loss, constraints)"
            )
        if loss.numel() != size or (batched and loss.shape[:1] != (size,)):
            wanted = f"one scalar for each member, of shape ({size},)" if batched else "a scalar"
            mend = "reduce all but the batch dimension" if batched else "use .sum(), .mean() or batched=True"
            raise ValueError(f"the loss must be {wanted}, but has shape {tuple(loss.shape)}; {mend}")
        return (loss if loss.is_floating_point() else loss.double()).to(device).reshape(size)

    def _inspect(self, output: Output, tape: Tape) -> None:
        """Learn the graph's cost and precision, and speak up about constraints that cannot work."""
        crossed = tape.lower > tape.upper
        if bool(crossed.any()):
            name = next(name for name, part in self.rows.split(crossed).items() if part.any())
            raise ValueError(f'constraint "{name}" has lower > upper; swap or widen its limits')
        for name, constraint in output.constraints.items():
            sides = [side for side in vars(constraint).values() if isinstance(side, Tensor)]
            if constraint.value.numel() and not any(_is_live(side, output.inputs) for side in sides):
                warnings.warn(
                    f'constraint "{name}" has no gradient with respect to the parameters, so no step can '
                    "mend it; .detach(), .item(), torch.tensor([...]) and thresholds all cut the graph, so "
                    "use torch.stack and smooth functions",
                    stacklevel=2,
                )
        outputs = [tape.loss, *(constraint.value for constraint in output.constraints.values())]
        shown = max((torch.finfo(part.dtype).eps for part in outputs if part.requires_grad), default=0.0)
        profile = profile_graph([tape.loss, tape.rows])
        # Tolerances that half precision could meet would mean nothing, so it is held to those of float32.
        self.half_precision = profile.epsilon > SINGLE_EPSILON
        self.shows_single = max(self.variables.epsilon, shown) >= SINGLE_EPSILON
        self.epsilon = min(max(self.epsilon, shown, profile.epsilon), SINGLE_EPSILON)
        self.differentiator = Differentiator(self.variables, profile, len(tape.loss))
        self.sparsity = None
        self.read_kinks(tape)
        self._operators, self._inspected = Operators(self.differentiator, tape, self.epsilon), True


def _is_live(side: Tensor, inputs: Sequence[Tensor]) -> bool:
    return side.requires_grad and depends_on(side, inputs)
