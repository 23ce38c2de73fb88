"""The system of `adjoint` for sparse derivatives, which lie on the host."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import TINY, apply, combine, join, largest, take
from ..batch.operator import measure_rows
from ..batch.sparse import Sparse
from ..batch.transfer import HOST, move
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
    """By one factorisation. If the system is singular, or H is not sparse, by products with H."""
    (held, force), structures = move((held, seed), HOST), Structures()
    lengths = measure_rows(derivatives.jacobian).clamp_min(TINY)
    rows, ones = derivatives.jacobian / lengths.unsqueeze(2), torch.ones_like(force)

    def prepare(hessian: Sparse) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        places, costs = torch.arange(len(force), device=HOST).split(1), apply(hessian.abs(), ones).mean(1)
        quadratics = [
            Quadratic(structures, *take((hessian, rows, ones), place), float(costs[place]) or 1.0)
            for place in places
        ]

        def solve(side: Tensor) -> tuple[Tensor, Tensor]:
            pairs = zip(quadratics, places, strict=True)
            return join([quadratic.solve_equations(*take((held, side), place)) for quadratic, place in pairs])

        return solve

    is_solved, hessian = False, derivatives.hessian
    if hessian is not None:
        variables, by_row = prepare(hessian)(force)
        left = force - apply(hessian, variables) - combine(by_row, rows)
        is_solved = bool(
            (largest(left * ~held.bound_multipliers) <= ITERATIVE_RESOLUTION * largest(force)).all()
        )
    if not is_solved:
        project = prepare(Sparse(ones, rows.pattern.identity))
        variables, by_row, curvature = solve_in_null_space(
            lambda vector: times_hessian(vector.to(seed.device)).cpu(), project, force, epsilon
        )
        left = force - curvature - combine(by_row, rows)
    return move(Adjoint(variables, by_row / lengths, left.where(held.bound_multipliers, 0.0)), seed.device)
