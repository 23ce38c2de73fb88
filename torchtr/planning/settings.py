"""Turns a plan and the options into the settings that the iteration takes."""

from collections.abc import Callable
from typing import NamedTuple, cast

from ..algorithm.hessian.limited_memory import build_low_rank_subproblem
from ..algorithm.hessian.quasi_newton import HessianModel
from ..algorithm.least_squares import adapt_to_least_squares, build_gauss_newton_model
from ..algorithm.linearisation import build_model
from ..algorithm.notation.model import Norm
from ..algorithm.safeguards.scaling import Sizes
from ..algorithm.safeguards.spans import fetch_curvature
from ..algorithm.safeguards.units import LEARN_UNITS, TRUST_UNITS, UnitRule
from ..algorithm.termination.optimality import Tolerances
from ..algorithm.variants import DENSE, PAPER, SPARSE, STABILISED, Settings, Variant
from ..options import Options
from ..plan import (
    DENSE_RULES,
    GAUSS_NEWTON,
    LOW_RANK_QP,
    PAPER_RULES,
    SPARSE_RULES,
    STABILISED_RULES,
    WATCHED_KINKS,
    Plan,
)
from ..problem.variables import is_double
from .facts import Facts
from .hessian import choose_hessian, make_hessian_model
from .rules import is_quick_when_dense, may_turn_dense

# Each set of rules, with the norm of its penalty function unless the user fixes one.
RULE_SETS: dict[str, tuple[Variant, Norm]] = {
    PAPER_RULES: (PAPER, "inf"),
    DENSE_RULES: (DENSE, "inf"),
    SPARSE_RULES: (SPARSE, "l2"),
    STABILISED_RULES: (STABILISED, "squared"),
}
MAX_L1_SIZE = (
    400  # The L1 subproblem has a variable for each row, and is not tried beyond this many of either.
)
MAX_SMALL_MODEL_VARIABLES = 400  # A larger model's box has its corners far out.
ACCEPTABLE = 1e-6  # in float64: the paper's ε
HIDDEN_FEASIBILITY = 1e-6  # as in float64, but a large row may be off by its rounding
# The target, and the acceptable stationarity and violation, that float32 can resolve.
SINGLE_TARGET, SINGLE_ACCEPTABLE, SINGLE_FEASIBILITY = 1e-5, 1e-3, 1e-4


class _Given(NamedTuple):
    """A rule that the user has replaced by a number. Unlike a lambda, it is the same in each solve."""

    value: float

    def __call__(self, *_: object) -> float:
        return self.value


def _fix_rule(value: float) -> Callable[[Sizes], float]:
    return cast(Callable[[Sizes], float], _Given(float(value)))


def make_settings(plan: Plan, options: Options, facts: Facts) -> Settings:
    """Give a plan for the trust-region method in the form that the iteration uses."""
    rules, norm = RULE_SETS[plan.rules.name]
    is_watched = plan.kinks.name == WATCHED_KINKS
    hessian = make_hessian_model(options, facts, plan.rules.name, rules.self_scaling_bfgs)
    is_fit = choose_hessian(options, facts, plan.rules.name).name == GAUSS_NEWTON
    yields = plan.rules.name == SPARSE_RULES and may_turn_dense(options, facts)
    return Settings(
        build_model=build_gauss_newton_model if is_fit else build_model,
        rules=_adapt_rules(adapt_to_least_squares(rules) if is_fit else rules, plan, options, facts, hessian),
        hessian=hessian,
        tolerances=_choose_tolerances(rules.tolerance, options, facts),
        norm=cast(Norm, options.norm or norm),
        tests_for_kinks=is_watched and (facts.kinks.has_kinks or facts.kinks.has_spectra),
        tests_stalls_for_kinks=is_watched,
        has_rounds=facts.is_smoothed,
        is_network=facts.has_hidden_layer,
        yields_at_a_restart=yields,
        yields_at_restoration=yields and is_quick_when_dense(facts),
    )


def _adapt_rules(
    rules: Variant, plan: Plan, options: Options, facts: Facts, hessian: HessianModel
) -> Variant:
    if plan.qp.name == LOW_RANK_QP:
        rules = rules._replace(build_subproblem=build_low_rank_subproblem)
    if facts.variables > MAX_SMALL_MODEL_VARIABLES:
        rules = rules._replace(choose_radius=rules.choose_radius_of_large_model)
    if rules.units is LEARN_UNITS:
        rules = rules._replace(units=_choose_unit_rule(facts, hessian))
    if options.radius:
        rules = rules._replace(choose_radius=_fix_rule(options.radius))
    if options.penalty:
        rules = rules._replace(choose_penalty=_fix_rule(options.penalty))
    # One row has only one norm.
    if options.norm is not None or facts.rows <= 1 or max(facts.rows, facts.variables) > MAX_L1_SIZE:
        rules = rules._replace(changes_norm=False)
    return rules


def _choose_unit_rule(facts: Facts, hessian: HessianModel) -> UnitRule:
    if facts.has_hidden_layer:
        return TRUST_UNITS
    if hessian.affordable:
        return LEARN_UNITS._replace(find_curvature=fetch_curvature)
    # Each process has the products of its own part only.
    return LEARN_UNITS._replace(find_curvature=None) if facts.is_shared else LEARN_UNITS


def _choose_tolerances(target: float, options: Options, facts: Facts) -> Tolerances:
    """Choose the tolerances for the problem's precision, from the rules' `target` in float64."""
    epsilon, double = facts.epsilon, is_double(facts.epsilon)
    if options.tol is not None:
        tol = float(options.tol)
        return Tolerances(epsilon, tol, tol, min(tol, ACCEPTABLE) if double else tol)
    if double:
        return Tolerances(epsilon, target, ACCEPTABLE, ACCEPTABLE)
    if facts.shows_single:
        return Tolerances(epsilon, SINGLE_TARGET, SINGLE_ACCEPTABLE, SINGLE_FEASIBILITY)
    # A float32 step hidden in float64 functions may do no harm. If it does, float32's accuracy will do.
    return Tolerances(epsilon, target, SINGLE_ACCEPTABLE, HIDDEN_FEASIBILITY)
