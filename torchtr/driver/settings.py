"""The options as the algorithm uses them, once the problem's size and precision are known."""

from typing import Any, NamedTuple, cast

from torch import Tensor

from ..algorithm.hessian.limited_memory import DENSE_VARIABLES, SHORT_MEMORY, build_low_rank_subproblem
from ..algorithm.hessian.quasi_newton import BFGS_FROM, BFGS_UNTIL, HessianModel
from ..algorithm.notation.model import Norm
from ..algorithm.stabilised.long_memory import choose_long_memory
from ..algorithm.termination.optimality import Tolerances
from ..algorithm.variants import PAPER, SPARSE, STABILISED, VARIANTS, Settings, Variant
from ..options import Options
from ..problem.base import Problem
from ..problem.variables import is_double
from .dependence import PIVOTING_ROWS, allows_stabilisation, needs_stabilisation
from .sizes import MAX_DENSE_VARIABLES, check_size, choose_placement
from .sparsity import choose_sparsity

# An exact Hessian takes n backward passes, which pay up to this many variables and graph entries in all.
EXACT_VARIABLES, EXACT_ENTRIES = 200, 2**26
KINKED_VARIABLES, KINKED_ENTRIES = 1000, 2**23  # Once kinks are smoothed, they pay up to these too.
ACCEPTABLE = 1e-6  # in float64: the paper's ε
HIDDEN_FEASIBILITY = 1e-6  # as in float64, but a large row may be off by its rounding
SINGLE_TOLERANCES = 1e-5, 1e-3, 1e-4  # the target and the two acceptable ones that float32 can resolve


class _Given(NamedTuple):
    """A rule that the user has replaced by a number. Unlike a lambda, it is the same in each solve."""

    value: float

    def __call__(self, *_: object) -> float:
        return self.value


def choose_rules(
    problem: Problem, x: Tensor, members: Tensor, options: Options, stabilised: bool | None
) -> bool:
    """Make the problem sparse if that serves. Returns whether it is `stabilised`, which may be known."""
    if not allows_stabilisation(options):
        stabilised = False
    if not stabilised:
        choose_sparsity(problem, x, members, options)
    if problem.sparsity is not None:
        return False
    return needs_stabilisation(problem, x, members) if stabilised is None else stabilised


def choose_settings(problem: Problem, options: Options, stabilised: bool) -> Settings:
    """Choose what the options leave open, and refuse a problem that fits no path."""
    rules, n, m = VARIANTS[options.variant], problem.variables.count, max(problem.rows.count, 1)
    kind = _choose_hessian(problem, rules) if options.hessian == "auto" else options.hessian
    if sparsity := problem.sparsity:
        rules, memory = SPARSE, SHORT_MEMORY
        kind = "exact" if sparsity.has_hessian else "lbfgs"
    elif stabilised:
        rules, kind, memory = STABILISED, "lbfgs", choose_long_memory(problem.variables.widths)
    else:
        memory = SHORT_MEMORY._replace(is_written_out=n <= DENSE_VARIABLES)
        if kind == "lbfgs" and n > DENSE_VARIABLES:
            rules = rules._replace(build_subproblem=build_low_rank_subproblem)
        check_size(problem, kind, options.norm)
    placement = choose_placement(problem, kind, options.qp, memory.pairs, stabilised)
    double = is_double(problem.epsilon)
    tolerances = (rules.tolerance, ACCEPTABLE, ACCEPTABLE) if double else SINGLE_TOLERANCES
    if not (double or problem.shows_single):
        # A float32 step hidden in float64 functions may do no harm. If it does, float32's accuracy will do.
        tolerances = rules.tolerance, SINGLE_TOLERANCES[1], HIDDEN_FEASIBILITY
    if options.tol is not None:
        tol = float(options.tol)
        tolerances = tol, tol, min(tol, ACCEPTABLE) if double else tol
    if n > DENSE_VARIABLES:
        rules = rules._replace(choose_radius=rules.choose_radius_of_large_model)
    if radius := options.radius:
        rules = rules._replace(choose_radius=cast(Any, _Given(float(radius))))
    if penalty := options.penalty:
        rules = rules._replace(choose_penalty=cast(Any, _Given(float(penalty))))
    # One row has only one norm, and the L1 subproblem has a variable for each row.
    if options.norm is not None or m == 1 or max(m, n) > DENSE_VARIABLES:
        rules = rules._replace(changes_norm=False)
    differentiator = problem.differentiator
    cheap = n <= DENSE_VARIABLES and n * differentiator.entries <= EXACT_ENTRIES and not differentiator.custom
    if n > DENSE_VARIABLES:  # A large model's many weights near zero would only pass for small.
        rules = rules._replace(estimate_units=PAPER.estimate_units)
    affordable = (cheap and not stabilised and not sparsity) or kind == "exact"
    automatic = options.hessian == "auto"
    hessian = HessianModel(
        kind,
        automatic,
        rules.self_scaling_bfgs,
        affordable,
        memory if kind == "lbfgs" or sparsity else None,
        (BFGS_FROM, BFGS_UNTIL) if automatic and not sparsity else None,
        is_sparse=bool(sparsity),
    )
    if automatic and kind != "exact" and rules.prefers_exact_hessian and not (stabilised or sparsity):
        hessian = hessian._replace(is_exact_at_kinks=_affords_exact_at_kinks(problem))
    norm = cast(Norm, "l2" if sparsity else "squared" if stabilised else options.norm or "inf")
    settings = Settings(
        rules, hessian, Tolerances(problem.epsilon, *tolerances), norm, int(options.max_iter), placement
    )
    return settings.at_kinks() if problem.smoothing.kinks else settings


def _affords_exact_at_kinks(problem: Problem) -> bool:
    """The members of a batch share their kind of Hessian, and so keep it."""
    (n, size), differentiator = (problem.variables.count, problem.variables.size), problem.differentiator
    is_cheap = n <= KINKED_VARIABLES and n * differentiator.entries <= KINKED_ENTRIES
    return size == 1 and is_cheap and not differentiator.custom


def _choose_hessian(problem: Problem, rules: Variant) -> str:
    n, differentiator = problem.variables.count, problem.differentiator
    if n > DENSE_VARIABLES and (problem.rows.count <= PIVOTING_ROWS or n > MAX_DENSE_VARIABLES):
        return "lbfgs"
    cheap = n <= EXACT_VARIABLES and n * differentiator.entries <= EXACT_ENTRIES
    return "exact" if cheap and not differentiator.custom and rules.prefers_exact_hessian else "bfgs"
