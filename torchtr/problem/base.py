"""What the algorithm sees of a problem: its bounds, and values and derivatives at flat float64 points."""

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from torch import Tensor

from .autograd import Autograd
from .bounds import Bounds, VariableBounds
from .derivatives import Derivatives
from .evaluator import Evaluator
from .functions import Functions
from .kinks import Smoothed
from .rows import Rows
from .squares.residuals import Misfit
from .values import Values


class Processes:
    """Those that share a problem. This is one on its own, and `distributed/` has several."""

    is_alone = True

    def holds_anywhere(self, flag: bool) -> bool:
        """Tell whether `flag` is set in any of them."""
        return flag

    def mean(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Average each tensor over them."""
        return tensors

    def gather(self, content: Any) -> list[Any]:
        """List the `content` of each: plain containers of tensors and numbers."""
        return [content]

    def together(self) -> AbstractContextManager[None]:
        """Enclose work whose exceptions are to be raised in all of them."""
        return nullcontext()


class Problem:
    """Joins the functions of a batch to their bounds and their evaluator, and times that."""

    def __init__(self, functions: Functions, bounds: Bounds, processes: Processes | None = None) -> None:
        self.functions, self.variables, self.smoothing = functions, functions.variables, functions.smoothing
        self.bounds, self.processes = VariableBounds(self.variables, bounds), processes or Processes()
        self.autograd, self.seconds = Autograd(functions), 0.0
        self.use(self.autograd)

    def use(self, source: Evaluator) -> None:
        """Evaluate by this `source` from now on."""
        self.source = source
        self.evaluator = Smoothed(source, self.smoothing) if self.smoothing.kinks else source

    @property
    def rows(self) -> Rows:
        return self.functions.rows

    @property
    def epsilon(self) -> float:
        return self.functions.precision.epsilon

    def values(self, x: Tensor, members: Tensor) -> Values:
        """Evaluate the loss and the rows."""
        began = time.perf_counter()
        values = self.evaluator.values(x, members)
        self.seconds += time.perf_counter() - began
        return values

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        """Take the first derivatives too. With `weights`, (members, 1 + m), also that sum's Hessian."""
        began = time.perf_counter()
        found = self.evaluator.derivatives(x, members, weights)
        self.seconds += time.perf_counter() - began
        return found

    def misfit(self, x: Tensor, members: Tensor, with_jacobian: bool) -> Misfit | None:
        """Give the residuals of a loss that is a sum of squares, or None where they cannot be had."""
        with self.count_time():
            return self.evaluator.misfit(x, members, with_jacobian)

    @contextmanager
    def count_time(self) -> Iterator[None]:
        """Count all the time inside as spent on derivatives, and only once."""
        began, before = time.perf_counter(), self.seconds
        yield
        self.seconds = before + time.perf_counter() - began

    def adopt_envelopes(self, stored: Mapping[str, Any] | None) -> None:
        """Take over the envelopes that `smoothing` has saved, if there are any."""
        if stored is not None:
            self.smoothing.restore(stored)
            self.note_smoothing()

    def note_smoothing(self) -> None:
        """Follow a change in the envelopes."""
        self.source.note_smoothing()
        self.use(self.source)
