"""The system of `adjoint` for a Hessian that is too large to form."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import apply, combine, dot, largest
from .adjoint import GRAM_RESOLUTION, ITERATIVE_RESOLUTION, ZERO_ROUNDINGS, Adjoint, add_bounds, replace_zeros

MAX_HESSIAN_PRODUCTS = 5000  # enough for a condition number of about a million


def solve_matrix_free(
    times_hessian: Callable[[Tensor], Tensor], jacobian: Tensor, fixed: Tensor, seed: Tensor, epsilon: float
) -> Adjoint:
    """Solve the system from products with H alone."""
    rows = jacobian * ~fixed.unsqueeze(1)
    lengths = replace_zeros(torch.linalg.vector_norm(rows, dim=2))
    rows /= lengths.unsqueeze(2)
    tolerance = max(GRAM_RESOLUTION, (ZERO_ROUNDINGS * epsilon) ** 2)
    gram = torch.linalg.pinv(rows @ rows.mT, atol=tolerance, hermitian=True)

    def project(vector: Tensor) -> tuple[Tensor, Tensor]:
        vector = vector.masked_fill(fixed, 0.0)
        across = apply(gram, apply(rows, vector))
        return vector - combine(across, rows), across

    variables, by_row, curvature = solve_in_null_space(times_hessian, project, seed, epsilon)
    return add_bounds(variables, by_row / lengths, curvature, jacobian, fixed, seed)


def solve_in_null_space(
    times_hessian: Callable[[Tensor], Tensor],
    project: Callable[[Tensor], tuple[Tensor, Tensor]],
    seed: Tensor,
    epsilon: float,
) -> tuple[Tensor, Tensor, Tensor]:
    """Find u, w and H·u. `project` splits a vector into its part along the limits, and the rows' weights."""

    def reduced(vector: Tensor) -> Tensor:
        return project(times_hessian(project(vector)[0]))[0]

    force = project(seed)[0]
    target = 0.1 * epsilon * dot(force, force).maximum(epsilon * dot(seed, seed))
    variables = project(
        _conjugate_residuals(reduced, force, target, max(ITERATIVE_RESOLUTION, ZERO_ROUNDINGS * epsilon))
    )[0]
    curvature = times_hessian(variables).nan_to_num(0.0, 0.0, 0.0)
    return variables, project(seed - curvature)[1], curvature


def _conjugate_residuals(
    times: Callable[[Tensor], Tensor], force: Tensor, target: Tensor, flat: float
) -> Tensor:
    """Solve a symmetric system until the squared residual is `target`, or lies in a `flat` direction."""
    answer, direction, image = (torch.zeros_like(force) for _ in range(3))
    residual, previous, steepest = force, torch.ones_like(target), torch.zeros_like(target)
    for _ in range(MAX_HESSIAN_PRODUCTS):
        product = times(residual)
        left = dot(residual, residual)
        slope = dot(product, product) / replace_zeros(left)
        steepest = steepest.maximum(slope)
        unsolved = left > target
        going = (unsolved & (slope > flat**2 * steepest)).unsqueeze(1)
        if not bool(going.any()):
            break
        energy = dot(residual, product)
        kept = (energy / previous).unsqueeze(1)
        direction = (residual + kept * direction).where(going, 0.0)
        image, previous = (product + kept * image).where(going, 0.0), energy
        length = (energy / dot(image, image)).unsqueeze(1).where(going, 0.0)
        answer, residual = answer + length * direction, residual - length * image
    finite = (slope + largest(answer)).isfinite()
    if bool((going[:, 0] | ~finite).any()):
        warnings.warn(
            "the gradient of a solution is inexact, or zero: its Hessian is too ill-conditioned for "
            f"{MAX_HESSIAN_PRODUCTS} products, or not finite; rescale the variables, or add a small "
            "quadratic term",
            stacklevel=2,
        )
    # A residual that no step reduces is the flat direction that the answer has picked up on its way.
    drift = (dot(residual, answer) / left).where(unsolved & ~going[:, 0], 0.0)
    return (answer - drift.unsqueeze(1) * residual).where(finite.unsqueeze(1), 0.0)
