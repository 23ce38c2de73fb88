"""The rules that a run follows: the paper's, or the default's in one of its three forms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch.placement import Placement
from .hessian.convex import build_subproblem
from .hessian.quasi_newton import HessianModel
from .paper.acceptance import Review, Trial
from .paper.model import Model, Norm
from .paper.step import Step, compute_step
from .paper.subproblem import Subproblem
from .safeguards import scaling, stabilisation, steering
from .safeguards.arc_search import search_arc
from .safeguards.correction import NEW_SUBPROBLEM, correct_trial
from .safeguards.extrapolation import extrapolate
from .safeguards.redundancy import drop_redundant_rows
from .safeguards.sparse.projection import PROJECTION
from .safeguards.sparse.step import build_sparse_subproblem, compute_sparse_step
from .safeguards.sqp_step import compute_sqp_step
from .safeguards.units import estimate_units
from .termination.optimality import Tolerances, is_gain_small
from .termination.outcome import rank_by_merit, rank_by_violation
from .termination.status import are_multipliers_growing


class Variant(NamedTuple):
    """Each rule has the signature of the function that a variant below names for it."""

    choose_radius: Callable[..., Tensor | float]  # Δ₀
    choose_penalty: Callable[..., Tensor | float]  # μ₀
    choose_initial_hessian: Callable[..., Tensor]  # B₀
    estimate_units: Callable[..., Tensor]
    weigh_rows: Callable[[Tensor, Any], Tensor]
    scale_rows: scaling.RowRule
    shape_region: Callable[..., Tensor]
    select_rows: Callable[[Model], Model]
    build_subproblem: Callable[..., Subproblem]
    compute_step: Callable[[Subproblem], Step]
    steer_penalty: Callable[..., tuple[steering.Penalty, Tensor]]
    review_trial: Callable[..., Review]
    extrapolate: Callable[..., tuple[Trial, Tensor | int]]
    is_better: Callable[..., Tensor]
    confirm_kkt: Callable[..., Tensor] | None
    suspect_multipliers: Callable[..., Tensor] | None
    tolerance: float  # in float64
    # Once μ exceeds every gradient so far by this factor, the loss no longer counts in the merit function.
    # The member then enters restoration, which is the same limit without the large numbers.
    restoration_ratio: float
    # The factor on μ in each of the last iterations, while far from feasible. None asks for restoration.
    late_growth: float | None
    prefers_exact_hessian: bool
    self_scaling_bfgs: bool
    changes_norm: bool


# Algorithm 2.1 with the settings of the paper's section 5.
PAPER = Variant(
    choose_radius=lambda sizes: 1.0,
    choose_penalty=lambda sizes: 1.0,
    choose_initial_hessian=lambda gradient, *_: torch.ones_like(gradient),
    estimate_units=lambda x, *_: torch.ones_like(x),
    weigh_rows=lambda lengths, jacobian: lengths,
    scale_rows=lambda scale, sizes: (torch.ones_like(scale), None),
    shape_region=lambda magnitude, extent: torch.ones_like(magnitude),
    select_rows=lambda model: model,
    build_subproblem=build_subproblem,
    compute_step=compute_step,
    steer_penalty=steering.raise_if_step_vanishes,
    review_trial=lambda trial, problem, subproblem, step, merit, history: Review(
        trial, trial.ratio, torch.zeros_like(subproblem.model.members), merit.penalty
    ),
    extrapolate=lambda problem, model, merit, trial, iterate: (trial, 0),
    is_better=rank_by_violation,
    confirm_kkt=None,
    suspect_multipliers=are_multipliers_growing,
    tolerance=1e-6,
    restoration_ratio=math.inf,
    late_growth=None,
    prefers_exact_hessian=False,
    self_scaling_bfgs=False,
    changes_norm=False,
)

ROBUST = Variant(
    choose_radius=scaling.choose_radius,
    choose_penalty=scaling.choose_penalty,
    choose_initial_hessian=scaling.choose_initial_hessian,
    estimate_units=estimate_units,
    weigh_rows=PAPER.weigh_rows,
    scale_rows=scaling.follow_row_gradients,
    shape_region=scaling.shape_region,
    select_rows=drop_redundant_rows,
    build_subproblem=build_subproblem,
    compute_step=compute_sqp_step,
    steer_penalty=steering.follow_multipliers,
    review_trial=partial(correct_trial, NEW_SUBPROBLEM),
    extrapolate=extrapolate,
    is_better=rank_by_violation,
    confirm_kkt=None,
    suspect_multipliers=None,
    tolerance=1e-8,
    restoration_ratio=1e6,
    late_growth=None,
    prefers_exact_hessian=True,
    self_scaling_bfgs=True,
    changes_norm=True,
)

# What the default becomes under many rows that nearly depend on each other.
STABILISED = ROBUST._replace(
    choose_penalty=stabilisation.choose_soft_penalty,
    estimate_units=PAPER.estimate_units,
    select_rows=PAPER.select_rows,
    build_subproblem=stabilisation.build_soft_subproblem,
    compute_step=stabilisation.compute_soft_step,
    steer_penalty=lambda penalty, raised, model, step, prediction: (penalty, step.estimate),
    review_trial=search_arc,
    extrapolate=PAPER.extrapolate,
    is_better=rank_by_merit,
    restoration_ratio=math.inf,
    late_growth=2.5,  # Such rows may never be met exactly, and restoration would spoil the fit in trying.
    changes_norm=False,
)

# What it becomes for a large sparse problem.
SPARSE = ROBUST._replace(
    choose_radius=scaling.choose_wide_radius,
    estimate_units=PAPER.estimate_units,
    weigh_rows=scaling.weigh_shared_rows,
    select_rows=PAPER.select_rows,
    build_subproblem=build_sparse_subproblem,
    compute_step=compute_sparse_step,
    steer_penalty=steering.follow_euclidean_multipliers,
    review_trial=partial(correct_trial, PROJECTION),
    confirm_kkt=is_gain_small,
    restoration_ratio=1e10,  # A fine grid's multipliers are far larger than its gradient's entries.
    changes_norm=False,
)

VARIANTS = {"paper": PAPER, "robust": ROBUST}


class Settings(NamedTuple):
    """A variant, with what the options and the problem's size and precision have decided."""

    rules: Variant
    hessian: HessianModel
    tolerances: Tolerances
    norm: Norm
    max_iter: int
    placement: Placement

    @property
    def is_stabilised(self) -> bool:
        return self.norm == "squared"

    @property
    def is_sparse(self) -> bool:
        return self.hessian.is_sparse

    def at_kinks(self) -> "Settings":
        """An envelope's curvature jumps, which a quasi-Newton B follows only slowly."""
        if not self.hessian.is_exact_at_kinks:
            return self
        return self._replace(
            hessian=self.hessian._replace(kind="exact", affordable=True, is_exact_at_kinks=False)
        )
