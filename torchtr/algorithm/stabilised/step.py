"""Stabilised SQP (Wright, 1998), for many rows that nearly depend on each other, as a network's do.

A step that meets the linearisation of such rows is wild. So the norm of (2.1) becomes ½‖c₋‖², and the step
minimises the model (2.15) itself, which like (2.6) asks only for less violation. That penalty function is
not exact: the violation is the multipliers over μ. So μ grows for as long as the rows' curvature allows.
"""

from typing import cast

import torch
from torch import Tensor

from ...batch import largest
from ...linalg import LowRank
from ...problem.values import row_violations
from ...qp import SOLVED, Guess, Solver
from ...qp.soft import SoftProgram
from ..hessian.limited_memory import LowRankSubproblem
from ..notation.model import Model, norm
from ..notation.subproblem import NormalProgress, Step, Subproblem, make_step
from ..safeguards.scaling import Sizes, choose_penalty

# Multiples of the curvature that the gradient suggests, with which the loss leads, or the rows do.
FIRST_PENALTY, LATER_PENALTY = 0.03, 100.0


def choose_soft_penalty(sizes: Sizes) -> Tensor:
    """Choose μ₀, so that the loss leads at first, and the rows after a setback.

    The loss may lead to where the rows have no slope, as weight decay does to a network of zeros. The same μ₀
    would only take the run there again.
    """
    unit = choose_penalty(sizes)
    return (FIRST_PENALTY * unit).where(sizes.setbacks == 0, LATER_PENALTY * unit) / sizes.extent


def measure_soft_penalty_terms(model: Model, penalty: Tensor, multipliers: Tensor) -> Tensor:
    """Measure the terms that ½μ‖c₋‖² sums, for its rounding error. Its slope is the multipliers."""
    forces = (multipliers * model.row_scale).abs().sum(1)
    return forces * model.box.extent + penalty * model.violation


def build_soft_subproblem(
    solver: Solver, model: Model, radius: Tensor, penalty: Tensor, guess: Guess
) -> Subproblem:
    """Build the subproblem with a soft program for each member, whose factors its corrections use again."""
    hessian, lower, upper = cast(LowRank, model.hessian), model.box.lower, model.box.upper
    programs = [
        SoftProgram(
            LowRank(*(part[at : at + 1] for part in hessian)),
            model.gradient[at],
            model.jacobian.to_operator(at),
            (lower[at], upper[at]),
            float(penalty[at]),
        )
        for at in range(len(penalty))
    ]
    return LowRankSubproblem(solver, model, radius, penalty, guess, hessian, model.finite, None, programs)


def compute_soft_step(subproblem: Subproblem) -> Step:
    """Compute the step that minimises the model with soft rows.

    The violation may be stationary (Lemma 3.4) unless the step halves it, or its slope is steep.
    """
    model, penalty = subproblem.model, subproblem.penalty
    solution = subproblem.solver.solve_soft(subproblem.programs, model.low, model.high, subproblem.guess)
    change = model.jacobian.times(solution.step)
    violations = row_violations(model.low - change, model.high - change)
    pull = model.jacobian.transposed_times(solution.multipliers) + solution.bound_multipliers
    slope = (largest(pull * model.box.magnitude) / penalty).where(solution.outcome == SOLVED, torch.inf)
    reduction = model.violation - norm(violations, model.norm)
    consistent = torch.maximum(slope, 2 * reduction) >= model.violation
    progress = NormalProgress(consistent, penalty * reduction, torch.ones_like(slope), slope)
    return make_step(subproblem, solution, progress)
