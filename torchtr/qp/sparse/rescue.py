"""Mehrotra's interior-point method on a pivoted LU, for the programs that are beyond an LDLᵀ without pivots.

That one regularises, and so cannot resolve singular values of the rows below about 1e-6. A second difference
over a thousand points has such. This takes several times as long, and is only tried after the others.
"""

import numpy as np

from ..interior import TO_BOUNDARY
from .member import SparsePoint, SparseProgram

MAX_RESCUE_ITERATIONS, RESCUE_ACCURACY, RESCUE_ACCEPTABLE = 80, 1e-11, 1e-6
FIRST_GAP = 1e8  # Such rows have huge multipliers, and from a start below those the steps are tiny.


def solve_with_pivots(member: SparseProgram) -> tuple[SparsePoint, bool]:
    """Run Mehrotra's method on pivoted factors. Returns its point, and whether that is a solution.

    The `unknowns` are d and the rows' whole multipliers. The `values` are d and the rows' slack variables,
    which stay strictly within their limits. Arrays with two rows are for the lower and the upper limit.
    """
    system, weights, is_row = member.system, member.augmentation, member.system.structure.is_row
    is_fixed, signs = member.lower == member.upper, np.array([[-1.0], [1.0]])
    limits = np.stack([member.lower, member.upper])
    is_limited, margin = np.isfinite(limits) & ~is_fixed, np.minimum((member.upper - member.lower) / 4, 1.0)
    values = np.clip(0.0, member.lower + margin, member.upper - margin)
    gaps = np.where(is_limited, signs * (limits - values), 1.0)
    duals, unknowns = FIRST_GAP * is_limited / gaps, values * ~is_row
    kept = np.where(is_row, is_fixed | is_limited.any(0) | (weights > 0), ~is_fixed)
    has_slack = is_row & kept & ~is_fixed
    times = system.structure.multiply(system.entries)
    count = is_limited.sum()
    best = np.inf, SparsePoint(values, 0 * values, member.choose_sides(0 * values))
    for _ in range(MAX_RESCUE_ITERATIONS):
        image, pull, gap = times(unknowns), (signs * duals).sum(0), (gaps * duals).sum()
        residual = (
            np.where(is_row, image - member.softness * unknowns - values, image + member.gradient + pull)
            * kept
        )
        slack_residual = (unknowns - weights * values - pull) * has_slack
        error = np.abs(residual + 1j * slack_residual).max() / max(1.0, np.abs(unknowns).max())
        if (error := max(error, gap / max(count, 1))) < best[0]:
            sides = member.choose_sides((signs * duals * (duals > gaps)).sum(0))
            forces = np.where(is_row, unknowns - weights * image, -(image + member.gradient))
            best = error, SparsePoint(np.where(is_row, image, unknowns), forces * (sides != 0), sides)
        if not error > RESCUE_ACCURACY:
            break
        stiffness = (duals / gaps).sum(0)
        compliance = np.where(has_slack, 1 / (weights + stiffness), 0.0)
        restriction = system.restrict(kept, np.where(is_row, -member.softness - compliance, stiffness), True)
        target = np.zeros_like(gaps)
        for is_predictor in (True, False):
            change = (signs * (target / gaps - duals)).sum(0)
            side = -residual - np.where(is_row, compliance * (change - slack_residual), change) * kept
            step = restriction.solve(side, np.zeros_like(side))
            moves = np.where(is_row, compliance * (step - change + slack_residual), step)
            gap_steps = -signs * moves * is_limited
            dual_steps = (target - duals * gap_steps) / gaps - duals
            shrinkage = np.maximum(-gap_steps / gaps, np.where(is_limited, -dual_steps / duals, 0.0)).max()
            length = min(1.0, TO_BOUNDARY / shrinkage) if shrinkage > 0 else 1.0
            if is_predictor and count:
                share = ((gaps + length * gap_steps) * (duals + length * dual_steps)).sum() / gap
                target = (share**3 * gap / count - length**2 * gap_steps * dual_steps) * is_limited
        unknowns, values = unknowns + length * step, values + length * moves
        gaps, duals = gaps + length * gap_steps, duals + length * dual_steps
    return best[1], best[0] <= RESCUE_ACCEPTABLE
