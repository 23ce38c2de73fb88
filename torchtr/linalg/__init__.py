"""The kinds of matrix, and what the rules may ask of any of them.

A kind is a named tuple, so that `take`, `put` and `join` reach the tensors in it that have the members first.
"""

from .dense import Dense
from .low_rank import LowRank
from .matrix import ExactHessian, Hessian, Jacobian, Matrix, times
from .matrix_free import MatrixFree
from .operator import Operator
from .sparse import Pattern, Sparse

__all__ = [
    "Dense",
    "ExactHessian",
    "Hessian",
    "Jacobian",
    "LowRank",
    "Matrix",
    "MatrixFree",
    "Operator",
    "Pattern",
    "Sparse",
    "times",
]
