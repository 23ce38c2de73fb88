"""The evaluator for one problem with many rows, whose Jacobian is never written out."""

from torch import Tensor

from ...linalg import ExactHessian, Jacobian, MatrixFree, Operator
from ..autograd import Autograd
from ..derivatives import Derivatives
from ..evaluator import Evaluator, Wrapper
from ..operators import PassLimits
from ..values import Values


class SampleFactors(Wrapper):
    """Gives the Jacobian as `operators` builds it. Hessians, and points on another device, go to `inner`."""

    def __init__(self, inner: Evaluator, autograd: Autograd, limits: PassLimits) -> None:
        super().__init__(inner)
        self._autograd, self._limits = autograd, limits

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        if not self._serves(x, weights is not None):
            return self.inner.derivatives(x, members, weights)
        autograd = self._autograd
        values = autograd.values(x, members)
        return values, autograd.functions.operators.build(
            lambda: autograd.evaluate(x, members).tape, self._limits
        )

    def make_zeros(self, x: Tensor, m: int, with_hessian: bool) -> tuple[Jacobian, ExactHessian | None]:
        if not self._serves(x, with_hessian):
            return self.inner.make_zeros(x, m, with_hessian)
        return MatrixFree(Operator.zeros(x.new_empty(m), x.shape[1]), x.shape[1]), None

    def _serves(self, x: Tensor, with_hessian: bool) -> bool:
        return not with_hessian and x.device == self._autograd.functions.variables.device
