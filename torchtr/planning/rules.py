"""Chooses among the dense, the sparse, the stabilised and the paper's rules."""

import math
from typing import NamedTuple

from ..options import Options
from ..plan import DENSE_RULES, PAPER_RULES, SPARSE_RULES, STABILISED_RULES, Choice
from .facts import Facts, Origin, SparseFacts

# With hard rows, limited memory pivots on them. It is slow beyond both of these at once.
MAX_PIVOTING_ROWS, MAX_PIVOTING_VARIABLES = 500, 400
MAX_JACOBIAN_ENTRIES = 2**26  # A dense one of this size takes half a GiB.

# The work of a dense iteration is n²(n + m). That of a sparse one is so much for each operation of a
# factorisation, and for each entry of the factor.
WORK_FOR_AN_OPERATION, WORK_FOR_A_FACTOR_ENTRY = 10, 200
MIN_FACTOR_ENTRIES = 4  # for each variable and row, in any problem that is worth a solver
# Without a trace, a search and the products of each member cost as much as dense work on so many variables. A
# device takes a whole batch of dense subproblems at once, and so keeps them longer.
MAX_UNSEARCHED_VARIABLES, MAX_UNSEARCHED_VARIABLES_ON_A_DEVICE = 200, 400
# Beyond this, even one Hessian product of a network takes much room, and under few rows none is tried.
MAX_SEARCHED_NETWORK_VARIABLES = 250_000
# Under fewer rows, limited memory on a whole batch at once beats sparse algebra on one member after another.
MIN_SPARSE_BATCH_ROWS = 20
# With more work, a second opinion from the dense rules takes ten times as long as the first.
MAX_QUICK_DENSE_WORK = 2e6
SHARING_MEMBERS = 8  # Beyond so many, the products of each member outweigh what they share.
SEARCHED_MEMBERS = 2  # The check at each point finds what the others add.
# What an entry takes in all its copies, with their indices: of the derivatives, and of the factors.
BYTES_FOR_AN_ENTRY, BYTES_FOR_A_FACTOR_ENTRY = 600, 64
MAX_COLOURS, VARIABLES_FOR_A_COLOUR = 1000, 3  # Beyond either, the dense ways are no slower.
# The operations that a factorisation may take: about a second, or what a large grid in two dimensions needs.
# With more, as in three dimensions or on a random graph, the stabilised rules get further by products alone.
MAX_OPERATIONS, OPERATIONS_FOR_A_ROW = 1e9, 1e5
# Under few rows limited memory is the rival. It takes a pass for each row, and m² operations a variable.
FURTHER_COLOURS, FURTHER_OPERATIONS_FOR_A_VARIABLE = 64, 2e4

# With fewer rows or variables than these, hard rows and exact Hessians serve even a network better.
MIN_STABILISED_ROWS, MIN_STABILISED_VARIABLES = 16, 50
# The rows are nearly dependent if this share of them lie within this angle of the others' span.
DEPENDENT_SHARE, DEPENDENT_ANGLE = 0.25, 1e-3


class Search(NamedTuple):
    """What a search for sparsity may spend, and what it must find for the sparse rules to pay."""

    with_hessian: tuple[bool, ...]  # the ways to try, in order of preference
    members: int  # to search on, where the functions can be called on so few
    max_colours: int
    max_entries: int  # in all of those members
    max_factor_entries: int
    max_operations: float  # of a factorisation


def choose_rules(options: Options, facts: Facts) -> Choice:
    """Choose the rules from the problem's size and structure, and record why."""
    if options.variant == "paper":
        return Choice(PAPER_RULES, "variant='paper'")
    if facts.sparsity is not None:
        return _review_sparsity(options, facts, facts.sparsity)
    if (reason := _find_reason_to_stabilise(options, facts)) is not None:
        return Choice(STABILISED_RULES, f"{reason}, so they are met by a penalty that grows")
    return Choice(DENSE_RULES, facts.search_failure or _explain_no_search(options, facts))


def has_many_rows(facts: Facts) -> bool:
    """Tell whether the rows are too many for the dense rules to be quick."""
    return facts.variables > MAX_PIVOTING_VARIABLES and facts.rows > MAX_PIVOTING_ROWS


def count_dense_work(facts: Facts) -> float:
    return facts.variables**2 * (facts.variables + facts.rows)


def asks_for_patterns(options: Options, facts: Facts) -> bool:
    """Tell whether the rules hang on the patterns that a trace knows."""
    least = WORK_FOR_A_FACTOR_ENTRY * MIN_FACTOR_ENTRIES * (facts.variables + facts.rows)
    is_open = options.hessian in ("auto", "exact") and facts.is_on_host and facts.has_loss_graph
    return is_open and count_dense_work(facts) > least and _rule_out_sparsity(options, facts) is None


def prefers_sparse(facts: Facts, operations: float, factor_entries: int) -> bool:
    """Tell whether a traced problem is less work with these sparse factors than with dense matrices."""
    entries = factor_entries + MIN_FACTOR_ENTRIES * (facts.variables + facts.rows)
    return WORK_FOR_AN_OPERATION * operations + WORK_FOR_A_FACTOR_ENTRY * entries < count_dense_work(facts)


def plan_search(options: Options, facts: Facts) -> Search | str:
    """Plan the search for sparsity, or give the reason why there is to be none."""
    if (reason := _rule_out_search(options, facts) or _rule_out_sparsity(options, facts)) is not None:
        return reason
    n, m = facts.variables, facts.rows
    is_affordable = n <= MAX_SEARCHED_NETWORK_VARIABLES or has_many_rows(facts) or not facts.has_hidden_layer
    is_wanted = options.hessian == "exact" or (options.hessian == "auto" and not facts.has_custom_function)
    ways = [True] if is_wanted and is_affordable and facts.has_loss_graph else []
    if options.hessian in ("auto", "lbfgs") and has_many_rows(facts):
        ways.append(False)
    if not ways:
        return "sparsity would pay only with an exact Hessian, which is not taken here"
    colours, operations = min(MAX_COLOURS, n // VARIABLES_FOR_A_COLOUR), math.inf
    if options.hessian != "exact" and has_many_rows(facts):
        operations = MAX_OPERATIONS + OPERATIONS_FOR_A_ROW * (n + m)
    elif options.hessian != "exact":
        colours = min(colours, FURTHER_COLOURS + m)
        operations = n * (FURTHER_OPERATIONS_FOR_A_VARIABLE + m * m)
    entries = facts.host_memory // BYTES_FOR_AN_ENTRY
    factor_entries = facts.host_memory // BYTES_FOR_A_FACTOR_ENTRY
    return Search(tuple(ways), SEARCHED_MEMBERS, colours, entries, factor_entries, operations)


def asks_for_dependence(options: Options, facts: Facts) -> bool:
    """Tell whether the rules hang on `dependent_rows`, which takes a Jacobian to measure."""
    none, every = (facts._replace(dependent_rows=count) for count in (0, facts.rows))
    is_open = _find_reason_to_stabilise(options, none) is None and facts.sparsity is None
    return is_open and _find_reason_to_stabilise(options, every) is not None


def _explain_no_search(options: Options, facts: Facts) -> str:
    search = plan_search(options, facts)
    return search if isinstance(search, str) else "no sparsity was found"


def _rule_out_search(options: Options, facts: Facts) -> str | None:
    n, is_device_batch = facts.variables, facts.members > 1 and not facts.is_on_host
    most = MAX_UNSEARCHED_VARIABLES_ON_A_DEVICE if is_device_batch else MAX_UNSEARCHED_VARIABLES
    # A batch on the host shares one search, and each pass of autograd.
    work = count_dense_work(facts) * (min(facts.members, SHARING_MEMBERS) if facts.is_on_host else 1)
    if n <= most and work <= 2 * most**3:
        return f"{n} variables and {facts.rows} rows are less work as dense matrices"
    is_large_batch = facts.members > 1 and n > MAX_PIVOTING_VARIABLES
    if options.hessian == "auto" and is_large_batch and facts.rows < MIN_SPARSE_BATCH_ROWS:
        return f"under fewer than {MIN_SPARSE_BATCH_ROWS} rows, a batch is quicker with limited memory"
    return None


def _rule_out_sparsity(options: Options, facts: Facts) -> str | None:
    if not facts.members:
        return "the batch is empty"
    if options.variant == "paper" or options.norm is not None or options.qp == "qpth":
        return "sparsity is not sought with `variant`, `norm` or qp='qpth' set"
    if facts.is_shared:
        return "sparsity is not sought in a mean over processes"
    if facts.has_network_rows:
        return "sparsity is not sought in rows that pass through a network"
    is_bound = facts.origin is Origin.CURVATURE and not has_many_rows(facts)
    if is_bound or (facts.origin is Origin.STABILISED and _allows_stabilisation(options)):
        return "the run goes on from one that was not sparse"
    if facts.has_custom_function and not facts.has_products:
        return "sparsity cannot be found through a custom autograd.Function with no second derivative"
    return None


def may_turn_dense(options: Options, facts: Facts) -> bool:
    """Tell whether the dense rules are to take over from sparse ones that fail. They try L1 too."""
    # The members of a batch share their rules, so one member's trouble must not change them.
    return not has_many_rows(facts) and options.hessian == "auto" and facts.members == 1


def is_quick_when_dense(facts: Facts) -> bool:
    return count_dense_work(facts) <= MAX_QUICK_DENSE_WORK


def _review_sparsity(options: Options, facts: Facts, sparsity: SparseFacts) -> Choice:
    """Keep the sparse rules, unless they have lost their derivatives or, under few rows, their way."""
    if facts.has_lost_sparsity:
        name = STABILISED_RULES if has_many_rows(facts) and _allows_stabilisation(options) else DENSE_RULES
        return Choice(name, "the problem was found sparse, but products no longer give its Jacobian")
    if not has_many_rows(facts) and not sparsity.has_hessian:
        return Choice(DENSE_RULES, "the problem was found sparse, but its Hessian has since become dense")
    if facts.has_setback and may_turn_dense(options, facts):
        return Choice(
            DENSE_RULES, "the problem was found sparse, but the sparse rules stalled or lost feasibility"
        )
    return Choice(
        SPARSE_RULES, f"the problem was found sparse, with {sparsity.entries:,} nonzero derivatives"
    )


def _allows_stabilisation(options: Options) -> bool:
    return options.variant == "robust" and options.norm is None and options.hessian in ("auto", "lbfgs")


def _find_reason_to_stabilise(options: Options, facts: Facts) -> str | None:
    if not _allows_stabilisation(options) or facts.origin in (Origin.WARM, Origin.CURVATURE):
        return None
    reason = _judge_rows(facts)
    if reason is None and facts.origin is Origin.STABILISED:
        return "the rows nearly depended on each other in the run that this goes on from"
    return reason


def _judge_rows(facts: Facts) -> str | None:
    """Give the reason why hard rows would not serve, if there is one."""
    n, m, is_large = facts.variables, facts.rows, facts.variables > MAX_PIVOTING_VARIABLES
    if m < MIN_STABILISED_ROWS or n < MIN_STABILISED_VARIABLES or not facts.members:
        return None
    if is_large and facts.has_network_rows:
        return f"the {m:,} rows pass through a network"
    if has_many_rows(facts) or (is_large and m * n > MAX_JACOBIAN_ENTRIES):
        return f"{m:,} rows on {n:,} variables are not sparse, and too many to pivot on"
    if not (is_large or facts.has_network_rows):
        return None
    if (1 - DEPENDENT_SHARE) * m >= n or facts.dependent_rows >= DEPENDENT_SHARE * m:
        return f"many of the {m:,} rows nearly depend on the others"
    return None
