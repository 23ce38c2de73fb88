"""Solves the scaled system for sparse derivatives, which lie on the host."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..linalg import Sparse
from ..qp import Guess, Quadratic
from .matrix_free import solve_in_null_space
from .scaled import Inverse, Scaled, list_seeds


def _prepare(
    scaled: Scaled, hessian: Sparse, pivots: bool = False
) -> Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]:
    """Give the solve with this scaled Hessian, from the sides of the variables and the rows to u and w."""
    variables, rows = scaled.scales
    jacobian = cast(Sparse, scaled.parts.jacobian).scale_columns(variables).divide_rows(rows.reciprocal())
    quadratic = Quadratic.of(hessian, jacobian, torch.ones_like(variables), torch.ones_like(variables[:, 0]))
    return partial(quadratic.solve_equations, Guess(rows > 0, variables == 0), pivots=pivots)


def factorise(scaled: Scaled, mask: Tensor, pivots: bool = False) -> Inverse:
    """Solve on the factors of the sparse kernel."""
    variables, n = scaled.scales[0], scaled.lengths.shape[1]
    solve = _prepare(scaled, cast(Sparse, scaled.parts.hessian).change_units(variables), pivots)

    def apply(sides: Tensor, _: float) -> Tensor:
        pairs = (solve(side[:, :n], side[:, n:]) for side in list_seeds(sides))
        return torch.stack([torch.cat(pair, 1) for pair in pairs], 1)

    return Inverse(apply)


def factorise_with_pivots(scaled: Scaled, mask: Tensor) -> Inverse:
    return factorise(scaled, mask, pivots=True)


def iterate(scaled: Scaled, mask: Tensor) -> Inverse:
    """Solve by products with H, and sparse factors for the rows alone."""
    identity = cast(Sparse, scaled.parts.jacobian).make_diagonal(torch.ones_like(scaled.lengths))
    return Inverse(partial(solve_in_null_space, scaled, _prepare(scaled, identity), mask), is_iterative=True)
