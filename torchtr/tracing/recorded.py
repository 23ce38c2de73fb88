"""Stands for a traced problem while a rule is recorded. Its evaluations become calls, which are linked later.

So one program of the rules serves all problems of one `Outline`.
"""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..batch import number_entries
from ..compiler import needs_torch, when
from ..compiler.control import keep_visible
from ..problem.bounds import Bounds, VariableBounds
from ..problem.derivatives import Derivatives
from ..problem.functions import Functions
from ..problem.squares.residuals import Misfit
from ..problem.values import Values
from ..problem.variables import Variables
from .matrices import view_matrices
from .program import call_function
from .trace import CLEARANCE, MISFIT, RESIDUALS, VALUES, Patterns, name_order

MIN_SPARING_VARIABLES = 10  # The Hessian of fewer costs too little to repay a branch and a second program.


class Outline(NamedTuple):
    """All that the rules know of a problem, beside its tensors' shapes."""

    rows: int
    residuals: int  # in the trace
    is_affine: bool  # of those
    single: tuple[tuple[int, int], ...]  # the first and the last variable of each stretch in float32, from 1
    patterns: Patterns | None  # if the derivatives are to be sparse

    @classmethod
    def of(cls, functions: Functions, residuals: int, patterns: Patterns | None) -> "Outline":
        single, end = [], 0
        for width, dtype in zip(functions.variables.widths, functions.variables.dtypes, strict=True):
            end += width
            if dtype not in (torch.float64, torch.complex128):
                single.append((end - width + 1, end))
        return cls(functions.rows.count, residuals, functions.squares.is_affine, tuple(single), patterns)


class MemberData(NamedTuple):
    """What the members bring, beside their state."""

    bounds: Bounds
    data: Tensor  # what their functions read
    unused: Tensor | None  # the variables that no function depends on


class RecordedProblem:
    """Has those parts of a `Problem` that the dense and the sparse rules use."""

    domain_errors, joins_members = (), True

    def __init__(self, outline: Outline, given: MemberData) -> None:
        self._outline, self._given = outline, keep_visible(given)
        self.bounds = _RecordedBounds(cast(Variables, self), self._given.bounds)
        self.count, self.is_affine = outline.rows, outline.is_affine
        # The parts of a Problem that the rules reach into, each for one of the names here.
        self.variables = self.functions = self.squares = self.evaluator = self.rows = self

    def round(self, x: Tensor) -> Tensor:
        for first, last in self._outline.single:
            rounded, places = x.round_to_single(), number_entries(x)  # type: ignore[attr-defined]
            x = (
                rounded
                if last - first + 1 == x.shape[1]
                else rounded.where((places >= first) & (places <= last), x)
            )
        return x

    def forget(self) -> None:
        """Do nothing, since a trace remembers no evaluation."""

    def values(self, x: Tensor, members: Tensor) -> Values:
        loss, *rows = call_function(VALUES, [x, self._given.data], self._list_value_widths())
        return Values(loss.squeeze(1), *rows)

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        m, n, patterns = max(self.count, 1), x.shape[1], self._outline.patterns
        first, second = (m * n, n * n) if patterns is None else (len(pattern.rows) for pattern in patterns)
        operands, widths = [x, self._given.data], [*self._list_value_widths(), 1, n, first]

        def without_hessian() -> tuple[Tensor, ...]:
            found = call_function(name_order(False, patterns is not None), operands, [*widths, 0])
            return found if weights is None else (*found[:-1], x.new_zeros((x.shape[0], second)))

        def with_hessian() -> tuple[Tensor, ...]:
            assert weights is not None
            return call_function(
                name_order(True, patterns is not None), [*operands, weights], [*widths, second]
            )

        if weights is None:
            found = without_hessian()
        elif not self._outline.residuals or n < MIN_SPARING_VARIABLES:
            found = with_hessian()
        else:  # A fit gives all terms the weight zero for as long as Gauss-Newton's method does well.
            none = tuple(x.new_zeros((x.shape[0], width)) for width in (*widths, second))
            found = when(weights.any(1), with_hessian, (), when(~weights.any(1), without_hessian, (), none))
        loss, low, high, violations, total, gradient, jacobian, hessian = found
        values = Values(loss.squeeze(1), low, high, violations)
        # Where a factor is infinite, only autograd knows what torch's conventions make of it.
        needs_torch(~total.squeeze(1).isfinite())
        matrices = view_matrices(jacobian, None if weights is None else hessian, (m, n), patterns)
        return values, Derivatives(gradient, *matrices, self._given.unused, True)

    def misfit(self, x: Tensor, members: Tensor, with_jacobian: bool) -> Misfit:
        count, columns = self._outline.residuals, x.shape[1] * with_jacobian
        name, widths = MISFIT if with_jacobian else RESIDUALS, [count, count * columns]
        residuals, jacobian = call_function(name, [x, self._given.data], widths)
        return Misfit(residuals, jacobian.view(-1, count, columns))

    def measure_clearance(self, x: Tensor) -> Tensor:
        return call_function(CLEARANCE, [x, self._given.data], [1])[0].squeeze(1)

    def _list_value_widths(self) -> list[int]:
        return [1, *[max(self.count, 1)] * 3]


class _RecordedBounds(VariableBounds):
    def select(self, members: Tensor) -> Bounds:
        return self.whole
