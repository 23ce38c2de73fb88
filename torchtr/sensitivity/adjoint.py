"""The linear system behind the gradient of a solution. With H = ∇²L and the active rows J:

    H·u + Jᵀ·w + z = seed,    J·u = 0,    u = 0 on the fixed variables and z = 0 on the others.

Where it is singular, the answer is the least-squares one of least norm: dependent rows share their
part, and a direction with no curvature gets none.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ..batch import apply, combine, indices, largest, perturbation_direction
from ..qp.newton import safe_lu

ZERO_ROUNDINGS = 100  # A quantity within this many rounding errors of zero counts as zero.
# The least relative curvature that LU can resolve. Methods that work with squares reach about its root.
LU_RESOLUTION, GRAM_RESOLUTION, ITERATIVE_RESOLUTION = 1e-12, 1e-13, 1e-7


class Adjoint(NamedTuple):
    variables: Tensor  # u
    rows: Tensor  # w
    bounds: Tensor  # z


def solve_dense(hessian: Tensor, jacobian: Tensor, fixed: Tensor, seed: Tensor, epsilon: float) -> Adjoint:
    """Solve by LU, and by pseudo-inverses for the members that turn out singular. Zero rows are padding."""
    n, free = seed.shape[1], ~fixed
    # Curvature may be infinite on a bound, as that of x^1.5 is at zero; it then counts as none.
    hessian = hessian.masked_fill(~hessian.isfinite() & (fixed.unsqueeze(1) | fixed.unsqueeze(2)), 0.0)
    matrix = hessian.where(free.unsqueeze(1) & free.unsqueeze(2), 0.0)
    curvatures = largest(matrix)
    broken = ~largest(curvatures).isfinite()
    if bool(broken.any()):
        warnings.warn(
            f"the second derivatives are NaN or infinite at {int(broken.sum())} solution(s), which give a "
            "zero gradient; smooth the functions there",
            stacklevel=2,
        )
        hessian = hessian.masked_fill(broken.view(-1, 1, 1), 0.0)
        return solve_dense(hessian, jacobian, fixed, seed.masked_fill(broken.unsqueeze(1), 0.0), epsilon)

    # Equilibrate, so that the user's units do not decide what counts as singular.
    steepest = replace_zeros(curvatures.amax(1, keepdim=True))
    rows = jacobian * free.unsqueeze(1)
    reach = largest((rows / replace_zeros(largest(rows)).unsqueeze(2)).mT)
    scale = torch.maximum(curvatures / steepest, reach.square()).clamp_min(epsilon**2).rsqrt() * free
    matrix = matrix * (scale / steepest).unsqueeze(1) * scale.unsqueeze(2)
    rows = rows * scale.unsqueeze(1)
    lengths = torch.linalg.vector_norm(rows, dim=2)
    rows = rows / replace_zeros(lengths).unsqueeze(2)

    padding = torch.diag_embed((lengths == 0).to(rows.dtype))
    whole = torch.cat([torch.cat([matrix, rows.mT], 2), torch.cat([rows, padding], 2)], 1)
    whole.diagonal(dim1=1, dim2=2)[:, :n] += fixed
    force = torch.cat([seed * scale, seed.new_zeros(lengths.shape)], 1)
    # The answer to a right-hand side with no pattern is about as large as the inverse.
    sides = torch.stack([force, perturbation_direction(whole[:, 0])], 2)
    answers = safe_lu(torch.linalg.solve_ex, whole, sides)[0]
    flat = max(LU_RESOLUTION, 4 * epsilon)
    answer, singular = answers[:, :, 0], indices(~(largest(answers[:, :, 1]) < 1 / (ZERO_ROUNDINGS * flat)))
    if len(singular):
        least = _least_norm(matrix[singular], rows[singular], force[singular, :n], flat)
        answer = answer.index_copy(0, singular, least)
    variables, by_row = answer[:, :n] * scale / steepest, answer[:, n:] / replace_zeros(lengths)
    return add_bounds(variables, by_row, combine(variables, hessian), jacobian, fixed, seed)


def _least_norm(matrix: Tensor, rows: Tensor, force: Tensor, flat: float) -> Tensor:
    """Find [u, w] by the null-space method, which tells dependent rows and flat directions apart."""
    inverse = torch.linalg.pinv(rows, atol=ZERO_ROUNDINGS * flat)
    across = inverse @ rows
    along = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device) - across
    reduced = torch.linalg.pinv(along @ matrix @ along, atol=flat, hermitian=True)
    variables = apply(along, apply(reduced, apply(along, force)))
    return torch.cat([variables, combine(force - apply(matrix, variables), inverse)], 1)


def add_bounds(
    variables: Tensor, by_row: Tensor, curvature: Tensor, jacobian: Tensor, fixed: Tensor, seed: Tensor
) -> Adjoint:
    """Complete the answer with z, which is what the curvature H·u and the rows leave of the seed."""
    return Adjoint(variables, by_row, (seed - curvature - combine(by_row, jacobian)).where(fixed, 0.0))


def replace_zeros(sizes: Tensor) -> Tensor:
    return sizes.where(sizes > 0, 1.0)
