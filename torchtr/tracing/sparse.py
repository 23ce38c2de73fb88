"""The evaluator for sparse derivatives from a trace, which knows their patterns for nothing."""

import torch
from torch import Tensor

from ..linalg import ExactHessian, Jacobian, Matrix, Pattern
from ..problem.derivatives import Derivatives
from ..problem.evaluator import Wrapper
from ..problem.values import Values
from .evaluator import Traced
from .matrices import restrict_to, view_matrices
from .trace import Patterns


class SparseTrace(Wrapper):
    """Gives sparse matrices even once the trace has failed, since the iteration in progress needs them."""

    def __init__(self, trace: Traced, patterns: Patterns) -> None:
        super().__init__(trace)
        self._trace, self._patterns = trace, patterns

    @property
    def joins_members(self) -> bool:
        return self._trace.failure is None

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        values, found = self._trace.derivatives(x, members, weights, is_sparse=True)
        if (patterns := self._trace.find_patterns(x, members)) is not None:
            self._patterns = patterns  # A closure that has changed may have brought others.
            return values, found
        self._patterns = Patterns(*map(_widen, self._patterns, (found.jacobian, found.hessian)))
        return values, restrict_to(found, self._patterns)

    def make_zeros(self, x: Tensor, m: int, with_hessian: bool) -> tuple[Jacobian, ExactHessian | None]:
        jacobian, hessian = (x.new_zeros(len(x), len(pattern.rows)) for pattern in self._patterns)
        return view_matrices(jacobian, hessian if with_hessian else None, (m, x.shape[1]), self._patterns)


def _widen(pattern: Pattern, matrix: Matrix | None) -> Pattern:
    """Give a pattern that has the entries of this dense matrix too."""
    if matrix is None:
        return pattern
    new = (matrix.to_dense() != 0).any(0)
    new[pattern.rows, pattern.columns] = False
    places = torch.cat([new.nonzero().T, torch.stack([pattern.rows, pattern.columns])], 1).numpy()
    return Pattern.of(places, pattern.shape) if new.any() else pattern
