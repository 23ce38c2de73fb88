"""The system of `adjoint` for sparse derivatives, which lie on the host."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ..batch import TINY, join, largest, take
from ..batch.devices import HOST, move
from ..linalg import Sparse
from ..problem.derivatives import Derivatives
from ..qp import Guess, Quadratic
from ..qp.sparse import Structures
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
    (held, force), structures = move((held, seed), HOST), Structures()
    jacobian, hessian = cast(Sparse, derivatives.jacobian), cast(Sparse | None, derivatives.hessian)
    lengths = jacobian.measure_rows().clamp_min(TINY)
    rows, ones = jacobian.divide_rows(lengths), torch.ones_like(force)

    def prepare(hessian: Sparse) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        places, costs = torch.arange(len(force), device=HOST).split(1), hessian.abs().times(ones).mean(1)
        quadratics = [
            Quadratic(structures, *take((hessian, rows, ones), place), float(costs[place]) or 1.0)
            for place in places
        ]

        def solve(side: Tensor) -> tuple[Tensor, Tensor]:
            pairs = zip(quadratics, places, strict=True)
            return join([quadratic.solve_equations(*take((held, side), place)) for quadratic, place in pairs])

        return solve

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
