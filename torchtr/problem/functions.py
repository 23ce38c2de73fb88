"""The user's code: how it is run, and what its first run has shown."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints import Constraint
from .calls import DomainErrors
from .derivatives import Differentiator, Tape
from .graph import depends_on, profile_graph, refuse_reentrant_checkpoints
from .kinks import Smoothing
from .kinks.graph import profile_kinks
from .modes import CopyInferenceTensors, is_about_inference_tensors
from .operators import Operators
from .rows import Rows, concatenate
from .squares.residuals import SumOfSquares, profile_squares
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


class Precision(NamedTuple):
    epsilon: float  # of the coarsest dtype that the variables pass through, but no coarser than float32
    shows_single: bool  # whether the user can see that it is not float64
    is_half: bool = False  # whether they pass through a coarser one still


class Witness:
    """Is told where the user's code runs. This one ignores that, and tracing brings one that records it."""

    def watch_call(
        self, variables: Sequence[Tensor], data: Sequence[Tensor], members: int
    ) -> AbstractContextManager[Any]:
        """Enclose a call of the user's code, which is about so many members. Their `data` differ."""
        return nullcontext()

    def watch_layout(self) -> AbstractContextManager[Any]:
        """Enclose the operations that lay out the call's results as a loss and rows."""
        return nullcontext()


class Functions(ABC):
    """The loss and the constraints of a batch. `members` names those that the rows of `x` belong to."""

    evaluates_all = False  # whether every call evaluates all members, whichever were asked for

    # These are known after the first call.
    rows: Rows
    differentiator: Differentiator
    operators: Operators

    def __init__(self, variables: Variables, domain_errors: DomainErrors) -> None:
        self.domain_errors = domain_errors
        self.variables, self.smoothing, self.witness = variables, Smoothing(variables), Witness()
        self.precision = Precision(variables.epsilon, not is_double(variables.epsilon))
        self.has_loss_gradient, self.squares = True, SumOfSquares()
        self.has_loss_graph = True  # False for a closure that only calls backward()
        self._inspected = self._is_outdated = self._copies_inference_tensors = False
        self._live: set[str] = set()  # the constraints that have been seen to have a gradient

    @abstractmethod
    def call(self, x: Tensor, members: Tensor) -> Output:
        """Run the user's code at `x`."""

    @abstractmethod
    def list_code(self) -> list[Any]:
        """List the user's functions, and whatever else they are given that is no tensor."""

    def list_member_data(self) -> list[Tensor] | None:
        """List the tensors that differ by member, if the code is written for one and mapped over a batch."""
        return None

    def record(self, x: Tensor, members: Tensor) -> Tape:
        """Evaluate at `x`, keeping the graph."""
        tape = self._build_tape(self._call_with_autograd(lambda: self.call(x, members)), len(members))
        if not self.smoothing.kinks:
            return tape
        called = torch.arange(len(tape.loss), device=members.device) if self.evaluates_all else members
        lower, upper = self.smoothing.drop_implied(self.rows, tape.lower, tape.upper, called)
        return tape._replace(lower=lower, upper=upper)

    def read_kinks(self, tape: Tape) -> None:
        """Learn from a graph what kinks the functions have."""
        self.smoothing.profile = profile_kinks([tape.loss, tape.rows, *tape.losses], tape.inputs)

    def _build_tape(self, output: Output, size: int, is_brief: bool = False) -> Tape:
        """Lay the output out as a tape. If it `is_brief`, new constraints bring no study of the graph."""
        with self.witness.watch_layout(), torch.enable_grad():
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
        self.has_loss_graph = output.gradient is None
        if first:
            self._check_constraints(output, tape)
        self._is_outdated |= first
        if self._is_outdated and not (is_brief and self._inspected):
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
        """Tell whether the user has deliberately brought other constraints."""
        return False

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
        loss = loss if loss.is_floating_point() else loss.double()
        return (loss if loss.device == device else loss.to(device)).reshape(size)

    def _check_constraints(self, output: Output, tape: Tape) -> None:
        """Speak up about constraints that cannot work."""
        crossed = tape.lower > tape.upper
        if bool(crossed.any()):
            name = next(name for name, part in self.rows.split(crossed).items() if part.any())
            raise ValueError(f'constraint "{name}" has lower > upper; swap or widen its limits')
        for name, constraint in output.constraints.items():
            sides = (side for side in vars(constraint).values() if isinstance(side, Tensor))
            if name in self._live or any(_is_live(side, output.inputs) for side in sides):
                self._live.add(name)
            elif constraint.value.numel():
                warnings.warn(
                    f'constraint "{name}" has no gradient with respect to the parameters, so no step can '
                    "mend it; .detach(), .item(), torch.tensor([...]) and thresholds all cut the graph, so "
                    "use torch.stack and smooth functions",
                    stacklevel=2,
                )

    def _inspect(self, output: Output, tape: Tape) -> None:
        """Learn the graph's cost and precision, and refuse one that would hide a part of the gradient."""
        refuse_reentrant_checkpoints([tape.rows] if tape.gradient is not None else [tape.loss, tape.rows])
        outputs = [tape.loss, *(constraint.value for constraint in output.constraints.values())]
        shown = max((torch.finfo(part.dtype).eps for part in outputs if part.requires_grad), default=0.0)
        profile = profile_graph([tape.loss, tape.rows])
        # Tolerances that half precision could meet would mean nothing, so it is held to those of float32.
        self.precision = Precision(
            epsilon=min(max(self.precision.epsilon, shown, profile.epsilon), SINGLE_EPSILON),
            shows_single=max(self.variables.epsilon, shown) >= SINGLE_EPSILON,
            is_half=profile.epsilon > SINGLE_EPSILON,
        )
        self.differentiator = Differentiator(self.variables, profile, len(tape.loss))
        self.read_kinks(tape)
        self.squares = profile_squares(tape)
        self.operators = Operators(self.differentiator, tape, self.precision.epsilon)
        self._inspected, self._is_outdated = True, False


def _is_live(side: Tensor, inputs: Sequence[Tensor]) -> bool:
    return side.requires_grad and depends_on(side, inputs)
