"""What gives the values and the derivatives at a point. The plan chooses among those that do."""

from typing import Protocol

from torch import Tensor

from ..linalg import ExactHessian, Jacobian
from .derivatives import Derivatives
from .squares.residuals import Misfit
from .values import Values


class Evaluator(Protocol):
    """Points are flat and float64, and `members` names their rows: in order, if it names all.

    `x` may lie on the host while the functions run on a device. The answers come back where it lies.
    """

    @property
    def takes_chunks(self) -> bool:
        """Whether a part of the batch costs only its share."""

    @property
    def joins_members(self) -> bool:
        """Whether the derivatives from separate calls can be put together as one batch."""

    @property
    def is_unchanged(self) -> bool:
        """Whether the functions are known to be what they were before the last `refresh`."""

    def values(self, x: Tensor, members: Tensor) -> Values:
        """Evaluate the loss and the rows."""

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        """Take the first derivatives too. With `weights`, (members, 1 + m), also that sum's Hessian."""

    def misfit(self, x: Tensor, members: Tensor, with_jacobian: bool) -> Misfit | None:
        """Give the residuals of a loss that is a sum of squares, or None where they cannot be had."""

    def make_zeros(self, x: Tensor, m: int, with_hessian: bool) -> tuple[Jacobian, ExactHessian | None]:
        """Make zero matrices of the kinds that `derivatives` gives, for points at which it cannot."""

    def forget(self) -> None:
        """Drop what is remembered of earlier evaluations."""

    def refresh(self) -> None:
        """Trust nothing from before, since the user may have changed anything that the functions read."""

    def note_smoothing(self) -> None:
        """Follow a change in the envelopes of the kinks."""


class Wrapper:
    """An Evaluator that leaves to another all that it does not override."""

    def __init__(self, inner: Evaluator) -> None:
        self.inner = inner

    @property
    def takes_chunks(self) -> bool:
        return self.inner.takes_chunks

    @property
    def joins_members(self) -> bool:
        return self.inner.joins_members

    @property
    def is_unchanged(self) -> bool:
        return self.inner.is_unchanged

    def values(self, x: Tensor, members: Tensor) -> Values:
        return self.inner.values(x, members)

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        return self.inner.derivatives(x, members, weights)

    def misfit(self, x: Tensor, members: Tensor, with_jacobian: bool) -> Misfit | None:
        return self.inner.misfit(x, members, with_jacobian)

    def make_zeros(self, x: Tensor, m: int, with_hessian: bool) -> tuple[Jacobian, ExactHessian | None]:
        return self.inner.make_zeros(x, m, with_hessian)

    def forget(self) -> None:
        self.inner.forget()

    def refresh(self) -> None:
        self.inner.refresh()

    def note_smoothing(self) -> None:
        self.inner.note_smoothing()
