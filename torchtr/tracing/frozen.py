"""A program of a trace with all its inputs but the point, so that it outlasts any change in the functions."""

from typing import Any, NamedTuple

from torch import Tensor

from ..compiler.executable import Linked
from ..problem.derivatives import Derivatives
from ..problem.values import Values
from .graph import DATA, VARIABLES, WEIGHTS
from .matrices import view_matrices
from .program import TracedProgram, call_function
from .trace import Patterns


class Frozen(NamedTuple):
    program: TracedProgram
    linked: Linked
    data: Tensor  # a row for each member
    patterns: Patterns | None  # if the derivatives are sparse
    unused: Tensor | None  # (1, n)

    def run(self, x: Tensor, weights: Tensor | None) -> list[Tensor]:
        inputs: dict[int, Any] = {VARIABLES: x, WEIGHTS: weights, DATA: self.data}
        return self.program(self.linked, inputs)

    def differentiate(self, x: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        return self.unpack(self.run(x, weights), weights is not None)[:2]

    def unpack(self, tables: list[Tensor], has_hessian: bool) -> tuple[Values, Any, Any]:
        """Give the values, and for a program of derivatives those and the members where they are finite."""
        loss, low, high, violations, *rest = tables
        values = Values(loss.view(len(loss)), low, high, violations)
        if not rest:
            return values, None, None
        total, gradient, jacobian, hessian = rest
        matrices = view_matrices(
            jacobian, hessian if has_hessian else None, (low.shape[1], gradient.shape[1]), self.patterns
        )
        unused = None if self.unused is None else self.unused.repeat(len(loss), 1)
        return values, Derivatives(gradient, *matrices, unused), total.view(len(loss)) * 0 == 0


class RecordedTrace(NamedTuple):
    """Stands for a `Frozen` with second derivatives while a rule is recorded."""

    widths: tuple[int, ...]  # of its tables
    patterns: Patterns | None
    data: Tensor
    unused: Tensor | None

    def differentiate(self, x: Tensor, weights: Tensor) -> tuple[Values, Derivatives]:
        loss, *rows, _, gradient, jacobian, hessian = call_function(
            "trace", [x, self.data, weights], self.widths
        )
        matrices = view_matrices(jacobian, hessian, (rows[0].shape[1], x.shape[1]), self.patterns)
        return Values(loss.squeeze(1), *rows), Derivatives(gradient, *matrices, self.unused)
