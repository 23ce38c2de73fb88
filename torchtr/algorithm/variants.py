"""The rules that a run follows: the paper's, or the default's in one of its three forms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import largest
from ..problem.base import Problem
from ..qp import Guess, Solver
from .dense.convex import build_subproblem
from .dense.correction import NEW_SUBPROBLEM
from .dense.least_violation import is_least_violation
from .dense.redundancy import drop_redundant_rows
from .dense.saddles import examine_curvature
from .dense.step import compute_sqp_step
from .hessian.quasi_newton import HessianModel
from .notation.model import Iterate, Model, Norm
from .notation.subproblem import Step, Subproblem
from .paper.penalty import Prediction
from .paper.step import compute_step
from .safeguards import scaling, steering
from .safeguards.correction import correct_trial
from .safeguards.curvature import CurvatureFindings, CurvatureTest
from .safeguards.extrapolation import extrapolate
from .safeguards.nonmonotone import History
from .safeguards.probes import Site
from .safeguards.scaling import Scaling, Sizes
from .safeguards.steering import Penalty
from .safeguards.units import KEEP_UNITS, LEARN_UNITS, UnitRule
from .sparse.projection import PROJECTION
from .sparse.quadratics import sum_gradient
from .sparse.saddles import examine_inertia
from .sparse.step import build_sparse_subproblem, compute_sparse_step
from .stabilised import step as stabilisation
from .stabilised.arc_search import search_arc
from .state import State
from .termination.optimality import Tolerances, is_gain_small
from .termination.outcome import Point, Residuals, rank_by_merit, rank_by_violation
from .termination.status import are_multipliers_suspect
from .trial import Merit, Review, Trial, measure_penalty_terms


class Variant(NamedTuple):
    """A choice of rule for each part of the iteration. The functions that the variants name describe them."""

    choose_radius: Callable[[Sizes], Tensor | float]  # Δ₀
    choose_radius_of_large_model: Callable[[Sizes], Tensor | float]
    choose_penalty: Callable[[Sizes], Tensor | float]  # μ₀
    choose_initial_hessian: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]  # B₀
    units: UnitRule
    scale_rows: scaling.RowRule
    shape_region: Callable[[Tensor, Tensor], Tensor]
    select_rows: Callable[[Model], Model]
    build_subproblem: Callable[[Solver, Model, Tensor, Tensor, Guess], Subproblem]
    compute_step: Callable[[Subproblem], Step]
    steer_penalty: Callable[[Penalty, Tensor, Model, Step, Prediction], tuple[Penalty, Tensor]]
    measure_penalty_terms: Callable[[Model, Tensor, Tensor], Tensor]
    review_trial: Callable[[Trial, Problem, Subproblem, Step, Merit, History], Review]
    extrapolate: Callable[[Problem, Model, Merit, Trial, Iterate], tuple[Trial, Tensor | int]]
    is_better: Callable[[Point, Point, float, Model, Tensor], Tensor]
    confirm_kkt: Callable[[Residuals, Model, Tensor, Scaling, Tolerances, Tensor], Tensor] | None
    suspect_multipliers: Callable[[Residuals], Tensor] | None
    measure_force: Callable[[Model], Tensor]  # what the multipliers must balance
    examine_curvature: Callable[[Problem, Subproblem, Site, CurvatureTest], CurvatureFindings]
    is_least_violation: Callable[[Subproblem, Tensor], Tensor]
    review_ending: Callable[[Problem, Subproblem, State, State], State]
    tolerance: float  # in float64
    # Once μ exceeds every gradient so far by this factor, the loss no longer counts in the merit function.
    # The member then enters restoration, which is the same limit without the large numbers.
    restoration_ratio: float
    # Where the radius damps the normal step, (2.20) takes a good one for up to this many times its length.
    damped_reach: float | None
    # The factor on μ in each of the last iterations, while far from feasible. None asks for restoration.
    late_growth: float | None
    self_scaling_bfgs: bool
    changes_norm: bool


# Algorithm 2.1 with the settings of the paper's section 5.
PAPER = Variant(
    choose_radius=lambda sizes: 1.0,
    choose_radius_of_large_model=lambda sizes: 1.0,
    choose_penalty=lambda sizes: 1.0,
    choose_initial_hessian=lambda gradient, *_: torch.ones_like(gradient),
    units=KEEP_UNITS,
    scale_rows=lambda scale, sizes: (torch.ones_like(scale), None),
    shape_region=lambda magnitude, extent: torch.ones_like(magnitude),
    select_rows=lambda model: model,
    build_subproblem=build_subproblem,
    compute_step=compute_step,
    steer_penalty=steering.raise_if_step_vanishes,
    measure_penalty_terms=measure_penalty_terms,
    review_trial=lambda trial, problem, subproblem, step, merit, history: Review(
        trial, trial.ratio, torch.zeros_like(subproblem.model.members), merit.penalty
    ),
    extrapolate=lambda problem, model, merit, trial, iterate: (trial, 0),
    is_better=rank_by_violation,
    confirm_kkt=None,
    suspect_multipliers=are_multipliers_suspect,
    measure_force=lambda model: largest(model.gradient),
    examine_curvature=examine_curvature,
    is_least_violation=is_least_violation,
    review_ending=lambda problem, subproblem, stopped, ended: ended,
    tolerance=1e-6,
    restoration_ratio=math.inf,
    damped_reach=None,
    late_growth=None,
    self_scaling_bfgs=False,
    changes_norm=False,
)

# The default, for a dense Jacobian.
DENSE = Variant(
    choose_radius=scaling.choose_radius,
    choose_radius_of_large_model=scaling.choose_narrow_radius,
    choose_penalty=scaling.choose_penalty,
    choose_initial_hessian=scaling.choose_initial_hessian,
    units=LEARN_UNITS,
    scale_rows=scaling.follow_row_gradients,
    shape_region=scaling.shape_region,
    select_rows=drop_redundant_rows,
    build_subproblem=build_subproblem,
    compute_step=compute_sqp_step,
    steer_penalty=steering.follow_multipliers,
    measure_penalty_terms=measure_penalty_terms,
    review_trial=partial(correct_trial, NEW_SUBPROBLEM),
    extrapolate=extrapolate,
    is_better=rank_by_violation,
    confirm_kkt=None,
    suspect_multipliers=None,
    measure_force=PAPER.measure_force,
    examine_curvature=examine_curvature,
    is_least_violation=is_least_violation,
    review_ending=PAPER.review_ending,
    tolerance=1e-8,
    restoration_ratio=1e6,
    damped_reach=None,
    late_growth=None,
    self_scaling_bfgs=True,
    changes_norm=True,
)

# What the default becomes under many rows that nearly depend on each other.
STABILISED = DENSE._replace(
    choose_penalty=stabilisation.choose_soft_penalty,
    select_rows=PAPER.select_rows,
    build_subproblem=stabilisation.build_soft_subproblem,
    compute_step=stabilisation.compute_soft_step,
    steer_penalty=lambda penalty, raised, model, step, prediction: (penalty, step.estimate),
    measure_penalty_terms=stabilisation.measure_soft_penalty_terms,
    review_trial=search_arc,
    extrapolate=PAPER.extrapolate,
    is_better=rank_by_merit,
    restoration_ratio=math.inf,
    late_growth=2.5,  # Such rows may never be met exactly, and restoration would spoil the fit in trying.
    changes_norm=False,
)

# What it becomes for a large sparse problem.
SPARSE = DENSE._replace(
    choose_radius=scaling.choose_wide_radius,
    choose_radius_of_large_model=scaling.choose_wide_radius,
    select_rows=PAPER.select_rows,
    build_subproblem=build_sparse_subproblem,
    compute_step=compute_sparse_step,
    steer_penalty=steering.follow_euclidean_multipliers,
    review_trial=partial(correct_trial, PROJECTION),
    confirm_kkt=is_gain_small,
    measure_force=sum_gradient,
    examine_curvature=examine_inertia,
    is_least_violation=lambda subproblem, may_be_flat: torch.zeros_like(may_be_flat),
    damped_reach=4.0,  # Otherwise a step of under half the radius would keep that from ever growing.
    restoration_ratio=1e10,  # A fine grid's multipliers are far larger than its gradient's entries.
    changes_norm=False,
)


class Settings(NamedTuple):
    """A plan in the form that the iteration uses."""

    build_model: Callable[[Problem, State, Any], tuple[State, Model]]  # Step 4, with these settings
    rules: Variant
    hessian: HessianModel
    tolerances: Tolerances
    norm: Norm
    tests_for_kinks: bool  # whether a poor step, a failure or a success may begin their smoothing
    tests_stalls_for_kinks: bool  # the same for a stall, which also tells of kinks that the graph hides
    has_rounds: bool = False  # whether kinks are smoothed
    is_network: bool = False  # whether the variables feed a hidden layer
    yields_at_a_restart: bool = False  # whether that brings other rules,
    yields_at_restoration: bool = False  # and whether this does too
