"""The covariance of a solution, as if its active rows and bounds had been substituted into the model.

With a basis Z of the directions that those leave free it is Z(ZᵀFZ)⁻¹Zᵀ, where F is the information
(Aitchison and Silvey, 1958). A direction in which F vanishes gives an infinite variance to its variables.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..algorithm.notation.model import Multipliers
from ..algorithm.termination.optimality import Tolerances
from ..batch import apply, combine, dot, largest
from ..linalg.factorisations import decompose, decompose_singular
from ..linalg.subspace import Subspace, find_subspace
from ..problem.squares.residuals import Misfit

# As powers of the precision: the singular value that counts as zero, the same for an eigenvalue, and the
# largest part that a variable may have in such a direction by rounding alone.
ZERO_SINGULAR_VALUE, ZERO_EIGENVALUE, ROUNDED_PART = 2 / 3, 3 / 4, 1 / 3
RESIDUE_ROUNDINGS = 100.0  # of its unit: how near to zero a run takes a variable whose solution is zero
BLUR_MARGIN = 1e3  # on the estimate of that part
UNCONVERGED = 10.0  # times the curvature that the remaining gradient can feign along a bent valley
LEVEL_EFFECT = 1e-2  # of the residuals' size: on a plateau, a direction with less effect is lost


class Solution(NamedTuple):
    x: Tensor
    units: Tensor
    gradient: Tensor  # of the loss
    rows: Tensor  # (members, m, n): their Jacobian
    multipliers: Multipliers
    is_equality: Tensor  # (members, m)
    is_fixed: Tensor  # (members, n), by its bounds
    is_level: Tensor  # (members,): whether it is only a point of a plateau


def estimate_from_residuals(solution: Solution, misfit: Misfit, tolerances: Tolerances) -> Tensor:
    """Give s²(AᵀA)⁻¹, where s² is ‖r‖² over the degrees of freedom. AᵀA would lose half of the digits."""
    is_finite = misfit.jacobian.flatten(1).sum(1).isfinite().view(-1, 1, 1)
    misfit = misfit._replace(jacobian=misfit.jacobian.where(is_finite, 0.0))
    (residuals, jacobian), lengths = misfit, solution.x.abs().maximum(solution.units)
    size = torch.linalg.vector_norm(residuals, dim=1, keepdim=True)
    # A masked point is no observation. Nor has a variable any effect if that is within the others' tolerance.
    count, effects = ((residuals != 0) | jacobian.any(2)).sum(1), largest(jacobian.mT)
    # Data that are all zero leave terms that are only the rounding of the variables' units.
    terms = misfit.measure_terms(solution.x.abs().maximum(RESIDUE_ROUNDINGS * tolerances.epsilon * lengths))
    is_silent = effects * lengths <= min(tolerances.target, tolerances.epsilon**0.5) * largest(
        terms
    ).unsqueeze(1)
    effects, jacobian = effects * ~is_silent, jacobian * ~is_silent.unsqueeze(1)
    scales, projector = space = _find_free_space(
        solution, effects, lengths / size, 2 * size * tolerances.acceptable
    )
    left, values, directions = decompose_singular(jacobian / scales.unsqueeze(1) @ projector)
    is_seen = values > tolerances.epsilon**ZERO_SINGULAR_VALUE * values[:, :1].clamp_min(1.0)
    relative = values / largest(directions / (scales * lengths).unsqueeze(1))
    is_seen &= ~solution.is_level.unsqueeze(1) | (relative > LEVEL_EFFECT * size)
    freedom = count - is_seen.sum(1)
    # What one more step would remove from the residuals is the solver's tolerance, and not noise.
    noise = residuals - apply(left, combine(residuals, left) * is_seen)
    variance = (dot(noise, noise) / freedom).where(freedom > 0, math.inf)
    inverse = values.square().reciprocal().where(is_seen, 0.0)
    blur = _measure_blur(values, is_seen, tolerances.epsilon, tolerances.epsilon)
    return _assemble(space, directions, inverse, variance, blur).where(is_finite, math.nan)


def estimate_from_curvature(solution: Solution, hessian: Tensor, tolerances: Tolerances) -> Tensor:
    """Give the inverse of the observed information, which is the `hessian` of the Lagrangian."""
    is_finite = hessian.flatten(1).sum(1).isfinite()
    hessian = hessian.where(is_finite.view(-1, 1, 1), 0.0)
    effects = hessian.diagonal(dim1=1, dim2=2).abs().sqrt()
    lengths = solution.x.abs().maximum(solution.units)
    scales, projector = space = _find_free_space(solution, effects, lengths, tolerances.acceptable)
    has_effect = (effects > 0).double()
    scaled = hessian * (has_effect / scales).unsqueeze(1) * (has_effect / scales).unsqueeze(2)
    values, vectors = decompose(projector @ (scaled + scaled.mT) @ projector / 2)
    slopes = (projector @ (solution.gradient * has_effect / scales).unsqueeze(2)).squeeze(2)
    feigned = largest(slopes / (solution.x * scales).abs().clamp_min(1.0)).unsqueeze(1)
    is_seen = values > tolerances.epsilon**ZERO_EIGENVALUE + UNCONVERGED * feigned
    # So little curvature, within the variables' own sizes, is what a run leaves that stops on a level slope.
    is_seen &= values > tolerances.acceptable * largest(vectors.mT / (scales * lengths).unsqueeze(1)).square()
    inverse, one = values.reciprocal().where(is_seen, 0.0), torch.ones_like(values[:, 0])
    blur = _measure_blur(values, is_seen, feigned[:, 0] + tolerances.epsilon, tolerances.epsilon)
    covariance = _assemble(space, vectors.mT, inverse, one, blur)
    return covariance.where(is_finite.view(-1, 1, 1), math.nan)


def _find_free_space(solution: Solution, effects: Tensor, steps: Tensor, least: Tensor | float) -> Subspace:
    """Find what the limits leave free. One holds only if it pulls by more than `least` for a unit of effect.

    A variable that the data do not determine may rest on a bound by chance, and is not known for that. For
    those without effect, these `steps` stand for the unit.
    """
    (rows, bounds), steps = solution.multipliers, effects.reciprocal().where(effects > 0, steps)
    pulls = largest(solution.rows * steps.unsqueeze(1)) * rows.abs()
    active = solution.rows * (solution.is_equality | (pulls > least)).unsqueeze(2)
    return find_subspace(effects, active, solution.is_fixed | (bounds.abs() * steps > least))


def _measure_blur(values: Tensor, is_seen: Tensor, error: Tensor | float, epsilon: float) -> Tensor:
    """Measure the part that a variable may have in an unseen direction by error alone: that over the gap."""
    gap = values.where(is_seen, math.inf).amin(1).clamp_max(1.0)
    return (BLUR_MARGIN * (largest(values * ~is_seen) + error) / gap).clamp_max(epsilon**ROUNDED_PART)


def _assemble(space: Subspace, directions: Tensor, inverse: Tensor, variance: Tensor, blur: Tensor) -> Tensor:
    """Sum the covariance over the `directions`, (members, k, n). The `inverse` of an unseen one is zero."""
    directions = directions @ space.projector
    covariance = directions.mT @ (directions * inverse.unsqueeze(2))
    covariance = covariance / space.scales.unsqueeze(1) / space.scales.unsqueeze(2)
    covariance = (covariance * variance.view(-1, 1, 1)).where(covariance != 0, 0.0)
    seen = directions * (inverse > 0).unsqueeze(2)
    unseen = space.projector - seen.mT @ seen
    is_unknown = dot(unseen, unseen) > blur.square().unsqueeze(1)
    covariance = ((covariance + covariance.mT) / 2).masked_fill(
        is_unknown.unsqueeze(1) | is_unknown.unsqueeze(2), math.nan
    )
    covariance.diagonal(dim1=1, dim2=2).masked_fill_(is_unknown, math.inf)
    return covariance
