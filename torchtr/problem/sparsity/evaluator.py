"""The evaluator for sparse derivatives, and the search that finds whether a problem has them."""

from torch import Tensor

from ...linalg import ExactHessian, Jacobian
from ..autograd import Autograd
from ..base import Problem
from ..derivatives import Derivatives
from ..domain import try_values
from ..evaluator import Wrapper
from ..modes import enable_passes
from ..values import Values
from . import Sparsity, SparsityLost, draw_weights
from .detection import TooDense, looks_dense
from .products import Products


class SparseProducts(Wrapper):
    """Takes sparse matrices from products with autograd's graph. Once those fail, it gives dense ones."""

    def __init__(self, autograd: Autograd, sparsity: Sparsity) -> None:
        super().__init__(autograd)
        self._autograd, self._differentiator = autograd, autograd.functions.differentiator
        self._sparsity: Sparsity | None = sparsity

    @property
    def sparsity(self) -> Sparsity | None:
        """None once it is lost, or the user has brought other constraints."""
        return self._sparsity if self._differentiator is self._autograd.functions.differentiator else None

    @property
    def joins_members(self) -> bool:
        return self.sparsity is None  # The pattern may grow between two calls.

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        try:
            return self._autograd.differentiate(x, members, weights, self.sparsity)
        except SparsityLost:
            self._sparsity = None
            raise

    def make_zeros(self, x: Tensor, m: int, with_hessian: bool) -> tuple[Jacobian, ExactHessian | None]:
        if self.sparsity is None:
            return self.inner.make_zeros(x, m, with_hessian)
        return self.sparsity.make_zeros(len(x), with_hessian)


def search_sparsity(
    problem: Problem, x: Tensor, members: Tensor, with_hessian: bool, max_colours: int, max_entries: int
) -> Sparsity | None:
    """Find the pattern of the derivatives, or give up at little cost if they are dense.

    Many entries are zero at a start, so the pattern is taken from a point nearby.
    """

    def multiply(point: Tensor) -> Products | None:
        tape = problem.autograd.evaluate(point, members).tape
        with enable_passes():
            try:
                products = Products(
                    problem.functions.differentiator, tape, draw_weights(tape) if with_hessian else None
                )
                return None if looks_dense(products, max_colours) else products
            except RuntimeError:
                # An operation has no second derivative. The dense ways report any other fault.
                return None

    if multiply(x) is None:
        return None
    nearby = problem.bounds.probe(x, members)
    if (products := multiply(nearby if try_values(problem, nearby, members).finite().all() else x)) is None:
        return None
    with enable_passes():
        try:
            return Sparsity(products, problem.epsilon, max_colours, max_entries)
        except TooDense:
            return None
