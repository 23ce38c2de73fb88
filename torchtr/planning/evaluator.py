"""Chooses what gives the values and the derivatives, and what is done about kinks."""

from functools import partial

from ..options import Options
from ..plan import (
    AUTOGRAD,
    IGNORED_KINKS,
    NO_KINKS,
    QPTH_QP,
    SAMPLE_FACTORS,
    SMOOTHED_KINKS,
    SPARSE_PRODUCTS,
    SPARSE_RULES,
    STABILISED_RULES,
    TRACE,
    WATCHED_KINKS,
    Choice,
)
from ..problem.operators import PassLimits
from ..problem.squares.residuals import SumOfSquares
from ..tracing import TraceLimits
from .facts import Facts
from .hessian import is_fit
from .rules import MAX_JACOBIAN_ENTRIES, MAX_UNSEARCHED_VARIABLES, SHARING_MEMBERS

# From this many members on the trace gives the final values too. Below it, a call costs little.
MIN_TRUSTED_MEMBERS = 256
# A node takes about 20 µs to trace, once. In a solve autograd takes as long as so many nodes for each of
# torch's operations, and as so many for each variable of each member.
NODES_FOR_AN_OPERATION, NODES_FOR_A_VARIABLE, MIN_NODES_FOR_A_MEMBER = 64, 16, 64
# Any problem may have the first number, which takes some tenths of a second, or the second if it is large
# enough for sparse products to serve it well. A warm start is taken for one of many solves, and so is a batch
# of problems of middle size.
MIN_NODES, MIN_NODES_BESIDE_PRODUCTS, REPEATED_NODES = 2**15, 2**12, 2**17
MIN_MIDDLE_VARIABLES = 32
MAX_NODES = 2**20  # A larger graph is mostly products of matrices, which torch does better.
# A prepared solver checks each answer by a call of the functions, unless that takes more operations than
# this.
MAX_CHECKED_OPERATIONS = 500
MIN_CHAINED_SOLVES = 16  # Preparing takes as long as some dozens of solves through `minimize`.
# Conjugate gradients take some hundred products for a step. More backward passes than that must be quick:
# about a second in all, at this many entries.
MAX_ROW_PASSES, MAX_PASS_ENTRIES = 300, 2**31
# A fit's trace takes about a millisecond for each residual. It pays for so many fits, or so few residuals.
MIN_TRACED_FITS, MAX_TRACED_RESIDUALS = 16, 40
OPERATIONS_FOR_A_RESIDUAL = 8  # With more of torch's, as in a loop, autograd takes longer than that.
SHORT_FIT = "a fit is over before a trace would pay; with compile=True, one trace serves repeated fits"
SPARSE_BY_PRODUCTS = "the problem was found sparse by products"


def limit_trace(options: Options, facts: Facts) -> TraceLimits | str:
    """Say how large a trace may be and how far it is trusted, or give the reason why there is to be none."""
    if options.compile is False:
        return "compile=False"
    if facts.is_shared:
        return "the problem is a mean over processes"
    if not facts.members:
        return "the batch is empty"
    if facts.absent.for_tracing:
        return _name_absent(facts.absent.for_tracing)
    is_demanded = bool(options.compile)
    has_products = facts.variables > MAX_UNSEARCHED_VARIABLES and options.hessian in ("auto", "exact")
    least = MIN_NODES_BESIDE_PRODUCTS if has_products else MIN_NODES
    earned = (
        facts.members
        * max(MIN_NODES_FOR_A_MEMBER, NODES_FOR_A_VARIABLE * facts.variables)
        * (facts.members > 1)
    )
    is_repeated = facts.is_warm or (
        facts.members >= SHARING_MEMBERS and facts.variables >= MIN_MIDDLE_VARIABLES
    )
    nodes = (
        MAX_NODES if is_demanded or facts.is_prepared else max(least, earned, REPEATED_NODES * is_repeated)
    )
    is_trusted = is_demanded or facts.members >= MIN_TRUSTED_MEMBERS
    takes_residuals = partial(_takes_residuals, options, facts)
    minds_effects = not (is_trusted or facts.is_prepared)
    serves_device = options.device_kernel and options.qp != QPTH_QP and not facts.kernel_failure
    count_nodes = partial(_count_nodes, nodes)
    return TraceLimits(count_nodes, is_trusted, is_demanded, minds_effects, takes_residuals, serves_device)


def is_due_for_preparation(options: Options, solves: int) -> bool:
    """Tell whether to prepare a chain of so many warm starts. After a failure it waits twice as long."""
    return solves >= MIN_CHAINED_SOLVES and solves.bit_count() == 1 and not options.is_followed


def _count_nodes(least: int, operations: int) -> int:
    """Count the nodes that a trace may have. It is a power of two, so that like solves share their traces."""
    return min(MAX_NODES, 1 << (max(least, NODES_FOR_AN_OPERATION * operations) - 1).bit_length())


def _takes_residuals(options: Options, facts: Facts, squares: SumOfSquares, operations: int) -> bool:
    is_asked = options.hessian == "auto" and options.variant == "robust"
    # Whether affine residuals are ill-conditioned is measured later. For many solves the trace is ready.
    is_repeated = bool(options.compile) or facts.is_prepared or facts.members >= MIN_TRACED_FITS
    facts = facts._replace(squares=squares, operations=operations, is_ill_conditioned=is_repeated)
    return is_asked and is_fit(facts) and repays_fit(options, facts)


def repays_fit(options: Options, facts: Facts) -> bool:
    """Tell whether a trace is worth its cost to Gauss-Newton's method, which takes few iterations."""
    return (
        bool(options.compile)
        or facts.is_prepared
        or facts.members >= MIN_TRACED_FITS
        or facts.squares.residuals <= max(MAX_TRACED_RESIDUALS, facts.operations / OPERATIONS_FOR_A_RESIDUAL)
    )


def limit_passes() -> PassLimits:
    """Say when rows that do not come from samples get no backward pass each, but only products."""
    return PassLimits(MAX_ROW_PASSES, MAX_PASS_ENTRIES, MAX_JACOBIAN_ENTRIES)


def uses_sample_factors(facts: Facts, rules: str) -> bool:
    """Tell whether the Jacobian is left in factors. Those are for one problem in one process."""
    return rules == STABILISED_RULES and facts.members == 1 and not facts.is_shared


def choose_evaluator(options: Options, facts: Facts, rules: str, place: str) -> Choice:
    """Choose what gives the derivatives. If it is not a trace, the reason says why."""
    name, reason = _choose_source(options, facts, rules, place)
    if facts.absent.replaced:
        reason += f"; {_name_absent(facts.absent.replaced)}, so a slower way stands in"
    return Choice(name, reason)


def _name_absent(names: tuple[str, ...]) -> str:
    return f"this release of torch lacks {', '.join(names)}"


def _choose_source(options: Options, facts: Facts, rules: str, place: str) -> Choice:
    if rules == SPARSE_RULES and facts.sparsity is not None and not facts.sparsity.is_traced:
        cause = limits if isinstance(limits := limit_trace(options, facts), str) else facts.trace_failure
        return Choice(
            SPARSE_PRODUCTS,
            f"about {facts.sparsity.colours + 1:,} a point; not traced, since {cause}",
        )
    if uses_sample_factors(facts, rules):
        return Choice(
            SAMPLE_FACTORS, "the Jacobian is kept as factors or products; not traced, since a trace is dense"
        )
    limits = limit_trace(options, facts)
    if isinstance(limits, str):
        return Choice(AUTOGRAD, f"not traced, since {limits}")
    if facts.trace_failure is not None:
        return Choice(AUTOGRAD, f"the functions are not traced, since {facts.trace_failure}")
    if place != "cpu":
        return Choice(AUTOGRAD, "not traced, since a trace runs only on the CPU")
    if limits.is_trusted or (facts.is_smoothed and not facts.has_effects):
        return Choice(TRACE, "it gives the values and the derivatives, so the functions are seldom called")
    if facts.has_effects:
        calls = "the functions have side effects, so they are called at every point unless compile=True"
        return Choice(TRACE, f"it gives the derivatives; {calls}")
    return Choice(TRACE, "it gives the derivatives, and the functions check it and give the final values")


def choose_kinks(facts: Facts, rules: str) -> Choice:
    """Choose what is done about the kinks that the graph shows."""
    profile = facts.kinks
    if facts.is_smoothed:
        met = (
            "kinks were met" + ", and the functions use eigenvalues or singular values" * profile.has_spectra
        )
        return Choice(SMOOTHED_KINKS, f"{met}, so rounds of smooth problems close in on them")
    if not (profile.has_kinks or profile.has_spectra or profile.may_hide_kinks):
        if profile.has_general_eigenvalues or profile.has_branches:
            written = "`eig` or `eigvals`" if profile.has_general_eigenvalues else "`where`, `sign` or a mask"
            return Choice(
                IGNORED_KINKS, f"the functions use {written}, whose kinks, if any, cannot be smoothed"
            )
        return Choice(NO_KINKS, "the functions show none")
    if facts.is_shared:
        return Choice(IGNORED_KINKS, "they are not smoothed in a mean over processes")
    if facts.absent.for_smoothing:
        return Choice(
            IGNORED_KINKS, f"they are not smoothed, since {_name_absent(facts.absent.for_smoothing)}"
        )
    if profile.has_activations or (rules == STABILISED_RULES and facts.has_network_rows):
        return Choice(
            IGNORED_KINKS, "a network's are too many to settle, and smoothing leads to another minimum"
        )
    if profile.has_spectra:
        return Choice(
            WATCHED_KINKS, "eigenvalues or singular values have some where they meet, which are then smoothed"
        )
    if profile.has_kinks:
        return Choice(
            WATCHED_KINKS, "the functions have some, which are smoothed once they hold the run back"
        )
    return Choice(WATCHED_KINKS, "the functions may hide some, which are smoothed if the run stalls on one")
