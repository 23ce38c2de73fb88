"""The matrices that a trace's numbers stand for."""

import torch
from torch import Tensor

from ..linalg import Dense, ExactHessian, Jacobian, Matrix, Pattern, Sparse
from ..problem.derivatives import Derivatives
from .trace import Patterns


def view_matrices(
    jacobian: Tensor, hessian: Tensor | None, shape: tuple[int, int], patterns: Patterns | None
) -> tuple[Jacobian, ExactHessian | None]:
    """Give the Jacobian of this `shape` and the Hessian, from a row of numbers for each member."""
    if patterns is not None:
        return Sparse(jacobian, patterns.jacobian), None if hessian is None else Sparse(
            hessian, patterns.hessian
        )
    (m, n), size = shape, jacobian.shape[0]
    return Dense(jacobian.view(size, m, n)), None if hessian is None else Dense(hessian.view(size, n, n))


def restrict_to(derivatives: Derivatives, patterns: Patterns) -> Derivatives:
    """Take these patterns' entries from dense derivatives. Curvature that is not finite counts as none."""

    def pick(matrix: Matrix, pattern: Pattern) -> Tensor:
        return matrix.to_dense()[:, pattern.rows, pattern.columns]

    jacobian, hessian = pick(derivatives.jacobian, patterns.jacobian), derivatives.hessian
    entries = None if hessian is None else torch.nan_to_num(pick(hessian, patterns.hessian), 0.0, 0.0, 0.0)
    matrices = view_matrices(jacobian, entries, patterns.jacobian.shape, patterns)
    return Derivatives(derivatives.gradient, *matrices, derivatives.unused, True)
