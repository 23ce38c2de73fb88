"""Chooses the model of the Hessian: exact, BFGS or limited memory."""

from ..algorithm.hessian.limited_memory import make_short_memory
from ..algorithm.hessian.quasi_newton import HessianModel
from ..algorithm.stabilised.long_memory import make_long_memory
from ..options import Options
from ..plan import (
    BFGS,
    DENSE_RULES,
    EXACT,
    GAUSS_NEWTON,
    LBFGS,
    PAPER_RULES,
    SPARSE_RULES,
    STABILISED_RULES,
    Choice,
)
from .facts import Facts
from .rules import MAX_PIVOTING_ROWS

# An exact Hessian takes n backward passes, which pay up to this many variables and graph entries in all.
MAX_EXACT_VARIABLES, MAX_EXACT_ENTRIES = 200, 2**26
# Where a quasi-Newton B follows the curvature only slowly, as at kinks, they pay up to these.
MAX_LATE_VARIABLES, MAX_LATE_ENTRIES = 1000, 2**23
# More variables, with under two residuals each, are a chain or a grid, where a traced Hessian is quicker.
MAX_THINLY_FITTED_VARIABLES = 20
MAX_RESIDUAL_ENTRIES = 2**27  # in one member's Jacobian of the residuals: a GiB
MAX_TESTED_VARIABLES = 400  # Up to this many, one exact Hessian is worth its cost to test the last point.
# Up to this many variables the dense back ends are the quicker way to a step, also with limited memory.
MAX_QUICK_DENSE_VARIABLES = 400
MAX_DENSE_VARIABLES = 10_000  # A dense subproblem costs n³: at this size, minutes.
# Newton's method takes tens of iterations. In a far longer run "auto" tries BFGS, between these two.
BFGS_FROM, BFGS_UNTIL = 300, 700
PAIRS = 10  # The usual memory. A QP's cost grows with its square.
MAX_PAIRS, MAX_PAIR_ENTRIES = 60, 2**22  # A network's. More pairs would cost what they save.
MAX_ADJOINT_ENTRIES = 2**24  # Their pseudo-inverse takes up to some ten seconds.


def choose_hessian(options: Options, facts: Facts, rules: str) -> Choice:
    """Choose the Hessian that the iteration asks for."""
    smooth = choose_smooth_hessian(options, facts, rules)
    if _may_turn_exact(options, facts, rules, smooth):
        if facts.is_smoothed:
            return Choice(EXACT, "the curvature at a smoothed kink changes too fast for an approximation")
        if facts.is_slow and facts.has_hessian:
            return Choice(EXACT, "limited memory has stalled, or taken more steps than there are variables")
    return smooth


def asks_for_pace(options: Options, facts: Facts, rules: str) -> bool:
    """Tell whether a slow run would change over to exact Hessians.

    As many steps of limited memory as there are variables cost about what a whole run with those does. So the
    change at most doubles the time, and ends ill-conditioned runs. A network's valleys are long under either.
    """
    choice = choose_hessian(options, facts, rules)
    is_open = choice.name == LBFGS and facts.has_loss_graph and not (facts.has_hidden_layer or facts.is_slow)
    return is_open and _may_turn_exact(options, facts, rules, choice)


def _may_turn_exact(options: Options, facts: Facts, rules: str, smooth: Choice) -> bool:
    # The members of a batch share their kind of Hessian, and so keep it.
    is_open = (
        options.hessian == "auto" and rules == DENSE_RULES and smooth.name != EXACT and facts.members == 1
    )
    return is_open and _is_cheap(facts, MAX_LATE_VARIABLES, MAX_LATE_ENTRIES)


def choose_smooth_hessian(options: Options, facts: Facts, rules: str) -> Choice:
    """Choose the Hessian for as long as no kink is smoothed."""
    n = facts.variables
    if rules == SPARSE_RULES and facts.sparsity is not None and facts.sparsity.has_hessian:
        return Choice(EXACT, "it is sparse")
    if options.hessian != "auto" and (rules != SPARSE_RULES or options.hessian == LBFGS):
        return Choice(options.hessian, f"hessian={options.hessian!r}")
    if rules == SPARSE_RULES:
        return Choice(LBFGS, "only the Jacobian is sparse, so B is learnt from the last steps")
    if rules == STABILISED_RULES:
        return Choice(LBFGS, f"the stabilised rules learn B from the last {count_pairs(facts, rules)} steps")
    if n > MAX_QUICK_DENSE_VARIABLES and (facts.rows <= MAX_PIVOTING_ROWS or n > MAX_DENSE_VARIABLES):
        return Choice(
            LBFGS, f"beyond {MAX_QUICK_DENSE_VARIABLES} variables B is learnt from the last {PAIRS} steps"
        )
    if rules == PAPER_RULES:
        return Choice(BFGS, "the paper learns B from the steps")
    if is_fit(facts):
        return Choice(
            GAUSS_NEWTON,
            f"the loss is a sum of squares of {facts.squares.residuals:,} residuals, so least squares' own B "
            "serves, with the rest of the Hessian where they stay large",
        )
    if _is_cheap(facts, MAX_EXACT_VARIABLES, MAX_EXACT_ENTRIES):
        is_linear_fit = facts.squares.residuals and facts.squares.is_affine
        also = ", and for linear least squares it is Gauss-Newton's" if is_linear_fit else ""
        return Choice(EXACT, f"it is cheap, with {n} variable{'s' if n != 1 else ''}{also}")
    if facts.has_custom_function:
        cause = "a custom autograd.Function may have wrong second derivatives"
    elif n > MAX_EXACT_VARIABLES:
        cause = f"the exact one is dear beyond {MAX_EXACT_VARIABLES} variables"
    else:
        cause = f"the exact one is dear, as a backward pass has {facts.graph_entries:,} entries"
    return Choice(BFGS, f"{cause}; hessian='exact' takes it all the same")


def report_stand_in(asked: Choice, facts: Facts, rules: str) -> Choice:
    """Tell where an approximation stands in for the exact Hessian. That is still asked for at each point."""
    if asked.name not in (EXACT, GAUSS_NEWTON):
        return asked
    stand_in, count = LBFGS if rules == SPARSE_RULES else BFGS, facts.approximated_members
    if not facts.has_loss_graph:
        return Choice(stand_in, "the closure returns its loss with no graph; with one, the Hessian is exact")
    if facts.is_short_of_memory and count:
        return Choice(stand_in, "memory ran out for the exact Hessian")
    if facts.second_order_error is not None and count:
        return Choice(stand_in, f"autograd has no second derivatives here ({facts.second_order_error})")
    if rules == SPARSE_RULES or not count:
        return asked
    cause = f"after a stall, or from iteration {BFGS_FROM}"
    if count == facts.members:
        return Choice(stand_in, f"it has taken over from the exact one, as it does {cause}")
    return Choice(
        EXACT, f"{asked.reason}; BFGS has taken over for {count:,} of the members, as it does {cause}"
    )


def has_low_rank(facts: Facts, rules: str, hessian: str) -> bool:
    """Tell whether B is kept as a diagonal and a few outer products, and not written out."""
    is_large = facts.variables > MAX_QUICK_DENSE_VARIABLES
    return hessian == LBFGS and (is_large or rules in (SPARSE_RULES, STABILISED_RULES))


def solves_adjoint_by_products(facts: Facts, hessian: str) -> bool:
    """Tell whether the gradient of a solution does without the entries of the Hessian."""
    return hessian == LBFGS and facts.variables > MAX_QUICK_DENSE_VARIABLES


def affords_adjoint_matrix(members: int, size: int) -> bool:
    """Tell whether a gradient that quicker ways have failed on may take dense matrices of this size."""
    return members * size**2 <= MAX_ADJOINT_ENTRIES


def count_pairs(facts: Facts, rules: str) -> int:
    """Count the steps that limited memory keeps."""
    if rules != STABILISED_RULES:
        return PAIRS
    return min(max(MAX_PAIR_ENTRIES // facts.variables, PAIRS), MAX_PAIRS)


def make_hessian_model(options: Options, facts: Facts, rules: str, self_scaling: bool) -> HessianModel:
    """Give the choice of Hessian in the form that the iteration uses."""
    name, is_automatic = choose_hessian(options, facts, rules).name, options.hessian == "auto"
    # Both come from the derivatives, and neither has a memory.
    kind = EXACT if name == GAUSS_NEWTON else name
    pairs, memory = count_pairs(facts, rules), None
    if rules == STABILISED_RULES:
        memory = make_long_memory(pairs, facts.widths)
    elif kind == LBFGS or rules == SPARSE_RULES:
        memory = make_short_memory(pairs, is_written_out=not has_low_rank(facts, rules, LBFGS))
    is_testable = rules in (DENSE_RULES, PAPER_RULES) and _is_cheap(
        facts, MAX_TESTED_VARIABLES, MAX_EXACT_ENTRIES
    )
    ages = (
        (BFGS_FROM, BFGS_UNTIL) if is_automatic and rules != SPARSE_RULES and name != GAUSS_NEWTON else None
    )
    return HessianModel(kind, is_automatic, self_scaling, is_testable or kind == EXACT, memory, ages)


def is_fit(facts: Facts) -> bool:
    """Tell whether the loss is a sum of squares over data, whose Jacobian says more than its Hessian does.

    A network's fit has flat directions without number, and an envelope of a kink is no residual.
    """
    # Beside a nonlinear model, affine residuals are a ridge or a cost of control, and no data.
    count, n = facts.squares.nonlinear or facts.squares.residuals, facts.variables
    is_smooth = not (
        facts.has_custom_function or facts.has_hidden_layer or facts.is_smoothed or facts.is_shared
    )
    is_small = n <= MAX_QUICK_DENSE_VARIABLES and n * facts.squares.residuals <= MAX_RESIDUAL_ENTRIES
    has_data = count > n and (count >= 2 * n or n <= MAX_THINLY_FITTED_VARIABLES)
    return has_data and is_smooth and is_small and (not facts.squares.is_affine or facts.is_ill_conditioned)


def _is_cheap(facts: Facts, max_variables: int, max_entries: int) -> bool:
    """Tell whether exact Hessians can be trusted, and are within these limits."""
    is_small = facts.variables <= max_variables and facts.variables * facts.graph_entries <= max_entries
    return is_small and not facts.has_custom_function
