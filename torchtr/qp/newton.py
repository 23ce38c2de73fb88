"""The linear system that active-set passes and interior-point iterations both solve.

    (B + diag(weights))·Δd + Aᵀ·Δy = force
    A·Δd − diag(regularisation)·Δy = gap

An infinite weight pins its variable (Δd = 0), and an infinite regularisation drops its row (Δy = 0).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import largest
from .check import Terms, row_tolerance
from .program import Program

# Some hundreds of rounding errors: what is smaller, beside its own terms, is taken for noise.
ROW_NOISE = 1e-13
LARGEST_BATCHED_LU = 64  # well below the size at which `safe_lu` is needed


class Newton(ABC):
    """A back end's way to solve the system. A member that it cannot solve may get any values."""

    passes: int  # how many active-set passes are worth a try before the interior-point method

    def __init__(self, program: Program, weights: Tensor) -> None:
        self.program = program
        self.weights = weights

    def choose_rows(self, terms: Terms, sides: Tensor) -> Tensor:
        """Improve on the active rows `sides`, if that costs far less than another pass."""
        return sides

    @abstractmethod
    def factor(self, regularisation: Tensor) -> None:
        """Prepare `solve`. The rows may be dependent, and their regularisation zero."""

    @abstractmethod
    def solve(self, force: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        """Solve for Δd and Δy, to an accuracy that iterative refinement can build on."""


def safe_lu(
    routine: Callable[..., tuple[Tensor, ...]], matrix: Tensor, *others: Tensor
) -> tuple[Tensor, ...]:
    """Call a routine that takes the LU of `matrix`, on one member at a time where a batch could hang.

    After `torch.set_num_threads`, MKL never returns from a batch of matrices of about 150 rows or more.
    """
    if not matrix.is_cpu or len(matrix) < 2 or matrix.shape[-1] <= LARGEST_BATCHED_LU:
        return routine(matrix, *others)
    members = map(routine, matrix.split(1), *(other.split(1) for other in others))
    return tuple(torch.cat(parts) for parts in zip(*members, strict=True))


def make_identity(like: Tensor) -> Tensor:
    """Make an identity for each matrix of the batch."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device).expand_as(like)


def row_norms(program: Program) -> Tensor:
    """Give the largest entry of each row, and one for a zero row."""
    norms = torch.maximum(program.rows.amax(-1), -program.rows.amin(-1))
    return torch.where(norms > 0, norms, 1.0)


def least_regularisation(program: Program, terms: Terms, limit: Tensor) -> Tensor:
    """Give a regularisation at which noise in a row moves its multiplier by little.

    Dependent rows contradict each other by rounding, and rigid ones would answer with huge multipliers.
    """
    norms = row_norms(program)
    force = (largest(program.gradient) + largest(terms.curvature))[:, None]
    force = (
        force
        + program.hessian.get_diagonal().amin(-1, keepdim=True) * (terms.value_sizes + limit.abs()) / norms
    )
    typical = terms.multipliers.abs() + force / norms
    return torch.where(typical > 0, row_tolerance(program, terms, limit, ROW_NOISE) / typical, 0.0)
