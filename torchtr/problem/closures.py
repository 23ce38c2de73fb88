"""The code that `TRNLP` takes: closures that read the parameters, into which each point is written."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..constraints import Constraint
from .backward import GradientCheck, KeepGraph
from .buffers import Buffers, ModuleFinder, find_scripts
from .calls import DomainErrors, call_closures, call_function, is_domain_error
from .derivatives import Tape
from .entry import run_then
from .functions import Functions, Output
from .randomness import Randomness
from .rows import gather
from .stale import FirstResults
from .variables import Variables


class Batch(NamedTuple):
    """One minibatch. It has no tape if the functions have refused the point."""

    tape: Tape | None
    constraints: dict[str, Constraint]
    has_loss: bool  # whether the tape's loss is the user's


class Closures(Functions):
    """The closures over one set of parameters. Each step lies between `begin` and `end`."""

    evaluates_all = True

    def __init__(self, variables: Variables, constraints: Any, domain_errors: DomainErrors = ()) -> None:
        super().__init__(variables, domain_errors)
        self.parameters, self.constraints = variables.tensors, constraints
        self.first_loss: Any = None  # as the closure returned it at the step's first call
        self._buffers, self._randomness = Buffers(), Randomness(variables.device)
        self._gradient_check = GradientCheck()
        self._closure: Callable[[], Any] | None = None
        self._calls = 0
        self._calls_backward = False
        self.has_accumulated = False  # whether the last call on a minibatch added to earlier gradients
        self._copies_inference_tensors = any(parameter.is_inference() for parameter in self.parameters)
        self._last_x: Tensor | None = None  # a point of all members at which the closure has run
        self._first_results: FirstResults | None = None  # until a later call has given new ones

    @property
    def draws(self) -> bool:
        """Whether the closure draws random numbers, and so is another function at each step."""
        return self._randomness.draws

    def list_code(self) -> list[Any]:
        return [self._closure, self.constraints]

    @property
    def has_side_effects(self) -> bool:
        return self.draws or bool(self._buffers.changed)

    def check_point(self, x: Tensor) -> None:
        """Refuse a point that the user has set, if no run can start from it."""
        self.variables.check_finite(x)

    def record_once(
        self, closure: Callable[[], Any], tolerant: bool, has_others: Callable[[], bool]
    ) -> Batch:
        """Make a step's only call, at the point that the parameters hold. Nothing needs undoing after it.

        If `tolerant`, a point outside the domain of the functions gives no tape, and no error. Afterwards
        `has_others` tells whether the step has other batches, from which the loss's gradient is kept apart.
        """
        self._closure = closure
        try:
            output = self._call_with_autograd(self._run_once)
        except Exception as error:
            if not (tolerant and is_domain_error(error, self.domain_errors)):
                raise
            self.first_loss = torch.nan if self.first_loss is None else self.first_loss * torch.nan
            return Batch(None, {}, has_loss=True)
        finally:
            self._closure = None
        self.first_loss = output.loss.detach() if isinstance(output.loss, Tensor) else output.loss
        batch = self._build_batch(output, has_loss=True)
        if (tape := batch.tape) and tape.gradient is None and tape.loss.requires_grad and has_others():
            seed = torch.ones_like(tape.loss)
            gradient = torch.autograd.grad(tape.loss, tape.inputs, seed, retain_graph=True, allow_unused=True)
            return batch._replace(tape=tape._replace(gradient=gradient))
        return batch

    def record_given(self, loss: Tensor | None, constraints: Any) -> Batch:
        """Record the user's tensors, with the constructor's constraints. `.grad` is to hold the rest."""

        def run() -> Output:
            size = self.variables.size
            value = torch.zeros(size, device=self.variables.device) if loss is None else loss
            return Output(self.parameters, *gather((value, constraints), call_closures(self.constraints)), ())

        return self._build_batch(self._call_with_autograd(run), has_loss=loss is not None)

    @property
    def has_new_gradients(self) -> bool:
        """Whether anything has been put into `.grad` since the last step."""
        return self._gradient_check.has_changed(self.parameters)

    def note_gradients(self) -> None:
        """Note how a step has left `.grad`, so that the next one can tell what has been added to it."""
        self._gradient_check.note(self.parameters)

    def _build_batch(self, output: Output, has_loss: bool) -> Batch:
        self._calls = 1
        return Batch(
            self._build_tape(output, self.variables.size, is_brief=True), output.constraints, has_loss
        )

    def _run_once(self) -> Output:
        """Call the closure. A backward() in it adds to what has been put into `.grad` since the last step."""
        # Without the graph it would take a second call, which would count the batch twice.
        keeps_graph = self._calls_backward or not self._inspected
        earlier = self.has_new_gradients
        output, kept = self._call_closures(keeps_graph or earlier, clears=not earlier, copies=False)
        if output.gradient is not None and kept is None:
            self._calls_backward = True
            return self._run_once()
        self._calls_backward |= output.gradient is not None
        self.has_accumulated = earlier and output.gradient is not None
        # The gradient of anything but the returned loss is not wanted, unless the loss is one of a sum.
        is_own = earlier or kept is None or any(part is output.loss for part in kept.losses)
        return output if is_own or not _has_graph(output.loss) else output._replace(gradient=None)

    def begin(self, closure: Callable[[], Any], again: bool) -> None:
        """Start a step, or go on with the last one `again`."""
        self._closure = closure
        if not again:
            self._calls, self._buffers = 0, Buffers()

    def end(self, x: Tensor) -> None:
        """Leave the parameters at `x`, and no other trace of the trial points."""
        self.variables.write(x)
        self._buffers.restore(after=True)
        self._randomness.finish()
        self._closure = self._last_x = self._first_results = None
        if self._calls_backward:
            self._gradient_check.check_accumulation(self.parameters)

    def call(self, x: Tensor, members: Tensor) -> Output:
        if len(x) < self.variables.size:
            assert self._last_x is not None
            x = self._last_x.index_copy(0, members, x)
        self.variables.write(x)
        self._calls += 1
        if self._calls == 1:
            output = self._run_first()
            self._first_results = FirstResults(output, x)
        else:
            with self._randomness.replay():
                output = self._run_again()
            if self._first_results and not self._first_results.check(output, x, self.variables):
                self._first_results = None
        self._last_x = x
        if output.gradient is not None and not self._calls_backward:
            self._calls_backward = True
            return self.call(x, members)  # Once more, this time keeping the graph.
        return output._replace(gradient=None) if _has_graph(output.loss) else output

    def _run_first(self) -> Output:
        """Note what the closure changes besides returning a loss."""
        for module in find_scripts(self._closure):
            self._buffers.note(module)
        try:
            with self._randomness.record(), ModuleFinder(self._buffers.note):
                output = self._run()
        except RuntimeError:
            self._buffers.compare()
            self._buffers.restore(after=False)
            self._calls, self._buffers = 0, Buffers()
            raise
        self._buffers.compare()
        self.first_loss = output.loss.detach().clone() if isinstance(output.loss, Tensor) else output.loss
        self._randomness.confirm(self._run_again)
        return output

    def _run_again(self) -> Output:
        self._buffers.restore(after=False)
        return self._run()

    def _run(self) -> Output:
        with self.witness.watch_call(
            self.parameters, self.smoothing.select(None).list_data(), self.variables.size
        ):
            output, kept = self._call_closures(self._calls_backward, clears=True, copies=True)
        if output.gradient is None or kept is None or _has_graph(output.loss):
            return output
        unclipped = self._gradient_check.undo_clipping(output.gradient, kept.gradients)
        return output._replace(gradient=unclipped, losses=kept.losses)

    def _call_closures(
        self, keeps_graph: bool, clears: bool, copies: bool
    ) -> tuple[Output, KeepGraph | None]:
        """Call the closures, and give what is then in `.grad` if they have called backward().

        If it `clears` `.grad` first, any gradient is theirs and fresh. Afterwards the old tensors are back.
        """
        closure, stale = self._closure, [parameter.grad for parameter in self.parameters]
        assert closure is not None

        def run() -> tuple[Output, KeepGraph | None]:
            if clears:
                self._set_grads([None] * len(stale))
            with self.smoothing.apply(self.smoothing.select(None), leaves=self.parameters):
                with KeepGraph(self.parameters if copies else ()) if keeps_graph else nullcontext() as kept:
                    returned = call_function("closure", closure)
                gradient = [parameter.grad for parameter in self.parameters]
                output = Output(self.parameters, *gather(returned, call_closures(self.constraints)))
                self.smoothing.note_constraints(output.constraints)
            has_called = any(part is not None for part in gradient) and (clears or bool(kept and kept.losses))
            return output._replace(gradient=gradient if has_called else None), kept

        return run_then(run, lambda: self._set_grads(stale))

    def _set_grads(self, gradients: Sequence[Tensor | None]) -> None:
        for parameter, gradient in zip(self.parameters, gradients, strict=True):
            parameter.grad = gradient

    def _rows_were_replaced(self, output: Output) -> bool:
        return self._calls == 1 and output.nesting != self.rows.nesting


def _has_graph(loss: Any) -> bool:
    return isinstance(loss, torch.Tensor) and loss.requires_grad
