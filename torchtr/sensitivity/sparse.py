"""The system of `adjoint` for sparse derivatives, which lie on the host."""

from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor

from ..batch import TINY, largest
from ..batch.devices import HOST, move
from ..linalg import Sparse
from ..problem.derivatives import Derivatives
from ..qp import Guess, Quadratic
from .adjoint import ITERATIVE_RESOLUTION, Adjoint
from .matrix_free import solve_in_null_space


def solve_sparse(
    derivatives: Derivatives,
    times_hessian: Callable[[Tensor], Tensor],
    held: Guess,
    seed: Tensor,
    epsilon: float,
) -> Adjoint:
    """Solve the system by one factorisation. If it is singular, or H is not sparse, by products with H."""
    held, force = move((held, seed), HOST)
    jacobian, hessian = cast(Sparse, derivatives.jacobian), cast(Sparse | None, derivatives.hessian)
    lengths = jacobian.measure_rows().clamp_min(TINY)
    rows, ones = jacobian.divide_rows(lengths), torch.ones_like(force)

    def prepare(hessian: Sparse) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        costs = hessian.abs().times(ones).mean(1)
        return partial(Quadratic.of(hessian, rows, ones, costs.where(costs > 0, 1.0)).solve_equations, held)

    is_solved = False
    if hessian is not None:
        variables, by_row = prepare(hessian)(force)
        left = force - hessian.times(variables) - rows.transposed_times(by_row)
        is_solved = bool(
            (largest(left * ~held.bound_multipliers) <= ITERATIVE_RESOLUTION * largest(force)).all()
        )
    if not is_solved:
        project = prepare(Sparse(ones, rows.pattern.identity))
        variables, by_row, curvature = solve_in_null_space(
            lambda vector: times_hessian(vector.to(seed.device)).cpu(), project, force, epsilon
        )
        left = force - curvature - rows.transposed_times(by_row)
    return move(Adjoint(variables, by_row / lengths, left.where(held.bound_multipliers, 0.0)), seed.device)
