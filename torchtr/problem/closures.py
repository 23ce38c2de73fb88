"""The problem of `TRNLP`: closures that read the parameters, into which each point is written."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

from torch import Tensor

from .base import Output, Problem
from .rows import call_closures, gather
from .side_effects import KeepGraph, SideEffects
from .variables import Bounds, Variables


class ClosureProblem(Problem):
    """Lives as long as the set of parameters does. Each step lies between `begin` and `end`."""

    evaluates_all = True

    def __init__(self, variables: Variables, bounds: Bounds, constraints: Any) -> None:
        super().__init__(variables, bounds)
        self.parameters, self.constraints = variables.tensors, constraints
        self.side_effects = SideEffects(variables.device)
        self.first_loss: Any = None  # as the closure returned it at the step's first call
        self._closure: Callable[[], Any] | None = None
        self._calls = 0
        self._calls_backward = False

    def begin(self, closure: Callable[[], Any], again: bool) -> None:
        """Start a step, trusting nothing that earlier closures said; or go on with the last one `again`."""
        self._closure = closure
        if not again:
            self._calls, self.side_effects = 0, SideEffects(self.variables.device)
        self.forget()

    def end(self, x: Tensor) -> None:
        """Leave the parameters at `x`, and no other trace of the trial points."""
        self.variables.write(x)
        self.side_effects.restore(after=True)
        self._closure = None
        self.forget()

    def call(self, x: Tensor, members: Tensor) -> Output:
        variables = self.variables
        variables.write(x if len(x) == variables.size else variables.read().index_copy_(0, members, x))
        self._calls += 1
        self.side_effects.restore(after=False)
        with self.side_effects.watch() if self._calls == 1 else nullcontext():
            output = self._run()
        if self._calls == 1:
            self.first_loss = output.loss.detach().clone() if isinstance(output.loss, Tensor) else output.loss
        if output.gradient is not None and not self._calls_backward:
            self._calls_backward = True
            return self.call(x, members)  # Once more, this time keeping the graph.
        has_graph = isinstance(output.loss, Tensor) and output.loss.requires_grad
        return output._replace(gradient=None) if has_graph else output

    def _run(self) -> Output:
        """Call the closures with no .grad set, so that any found afterwards is theirs and fresh."""
        assert self._closure is not None
        stale = [parameter.grad for parameter in self.parameters]
        try:
            for parameter in self.parameters:
                parameter.grad = None
            with KeepGraph() if self._calls_backward else nullcontext():
                returned = self._closure()
            gradient = [parameter.grad for parameter in self.parameters]
            output = Output(self.parameters, *gather(returned, call_closures(self.constraints)))
        finally:
            for parameter, old in zip(self.parameters, stale, strict=True):
                parameter.grad = old
        return output._replace(gradient=gradient) if any(part is not None for part in gradient) else output

    def _rows_were_replaced(self, output: Output) -> bool:
        return self._calls == 1 and output.nesting != self.rows.nesting
