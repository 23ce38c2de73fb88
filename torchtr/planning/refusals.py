"""Refuses a problem that would take too long or not fit into memory, and errors that would mean nothing."""

from collections.abc import Callable

from ..batch.limits import Room
from ..options import Options
from ..plan import BFGS, DENSE_RULES, LBFGS, PAPER_RULES
from .facts import Facts
from .hessian import MAX_DENSE_VARIABLES, choose_smooth_hessian, count_pairs, has_low_rank
from .method import keeps_jacobian
from .place import Placement

MAX_HARD_ROWS = 2000  # Limited memory pivots on the rows, and is hopeless beyond this.
# A step on minibatches holds so many vectors, and so many more for each row of a Jacobian that it keeps.
MINIBATCH_VECTORS, ROW_VECTORS = 12, 3
STATE_VECTORS, STATE_NUMBERS = 20, 80  # for each member, with the Result's copies
MAX_COVARIANCE_VARIABLES = 5000  # A covariance is dense, and its decomposition costs n³.
FEWER_ROWS = "merge rows, with a mean, a norm or a logsumexp"


def check_size(options: Options, facts: Facts, rules: str, placement: Placement) -> None:
    """Refuse a run of the trust-region method that is too large."""
    if rules in (DENSE_RULES, PAPER_RULES):
        _check_time(options, facts, rules)
    at_once = min(placement.chunk, facts.members) if facts.takes_chunks else facts.members
    split = (
        "solve a batch in parts" if facts.takes_chunks else "give a batch to minimize, which works in chunks"
    )
    if (
        needed := placement.bytes_for_a_member * at_once + _count_state_bytes(options, facts, rules)
    ) > facts.memory:
        raise ValueError(
            f"{facts.members:,} problem(s) of {facts.variables:,} variables and {facts.rows:,} rows are too "
            f"large: they need about {_compare(needed, facts)}; {FEWER_ROWS}, "
            f"use hessian='lbfgs', or {split}"
        )


def check_errors(options: Options, facts: Facts, has_hessian: Callable[[], bool]) -> None:
    """Refuse standard errors that cannot be had, before the run."""
    if (
        options.errors is not None
        and facts.members
        and (reason := _rule_out_errors(options, facts, has_hessian))
    ):
        raise ValueError(f"errors={options.errors!r} {reason}")


def _rule_out_errors(options: Options, facts: Facts, has_hessian: Callable[[], bool]) -> str | None:
    n, count = facts.variables, facts.squares.residuals
    if facts.is_shared:
        return "needs all the data, but the loss is a mean over processes; solve in one process"
    if n > MAX_COVARIANCE_VARIABLES:
        return f"takes at most {MAX_COVARIANCE_VARIABLES:,} variables, but there are {n:,}; drop `errors`"
    if not facts.has_loss_graph:
        return "needs the loss's graph, but the closure returns none; return the loss, not its .item()"
    if options.errors == "likelihood":
        if not facts.has_loss_gradient:
            return "needs a loss that depends on the variables; give the negative log-likelihood as the loss"
        return (
            None
            if has_hessian()
            else ("needs second derivatives, which an operation in the functions lacks; use torch's own")
        )
    if not count:
        return (
            "needs a loss that is a sum of squared residuals, such as (model - data).square().sum(), but "
            "this one has other terms, a negative weight, or a function such as sqrt around it; "
            "for a negative log-likelihood, use errors='likelihood'"
        )
    if count + facts.rows + facts.fixed_variables <= n:
        return (
            f"estimates the noise from the residuals, but {count:,} of them leave nothing for that beside "
            f"{n:,} variables; add data, or give half of χ² as the loss, with errors='likelihood'"
        )
    return None


def check_minibatch_size(facts: Facts, itemsize: int) -> None:
    """Refuse a run on minibatches that would not fit, with numbers of so many bytes."""
    vectors = MINIBATCH_VECTORS + ROW_VECTORS * facts.rows * keeps_jacobian(facts)
    if (needed := vectors * facts.variables * facts.members * itemsize) > facts.memory:
        raise ValueError(
            f"{facts.variables:,} variables are too large a problem for minibatches: they need about "
            f"{_compare(needed, facts)}; freeze some of the parameters, or train a LoRA"
        )


def _count_state_bytes(options: Options, facts: Facts, rules: str) -> int:
    """Count what all members hold between iterations, whatever the chunks."""
    n, hessian = facts.variables, choose_smooth_hessian(options, facts, rules).name
    curvature = {BFGS: n * n, LBFGS: 2 * count_pairs(facts, rules) * n}.get(hessian, 0)
    return 8 * facts.members * (STATE_VECTORS * (n + facts.rows) + STATE_NUMBERS + curvature)


def _compare(needed: int, facts: Facts) -> str:
    return f"{needed / 2**30:,.1f} GiB, and {Room(facts.memory, facts.memory_limit)}"


def _check_time(options: Options, facts: Facts, rules: str) -> None:
    n, m, hessian = facts.variables, facts.rows, choose_smooth_hessian(options, facts, rules).name
    if hessian != LBFGS and n > MAX_DENSE_VARIABLES:
        raise ValueError(
            f"hessian={hessian!r} is too large for {n:,} variables: each dense matrix takes "
            f"{8 * n * n / 2**30:,.1f} GiB, and the limit is {MAX_DENSE_VARIABLES:,} variables; "
            "use hessian='lbfgs'"
        )
    if has_low_rank(facts, rules, hessian) and m > MAX_HARD_ROWS:
        raise ValueError(
            f"{m:,} constraint rows on {n:,} variables are too large a problem (the Jacobian alone takes "
            f"{8 * n * m / 2**30:,.1f} GiB) for these options, which take {MAX_HARD_ROWS:,} rows at most; "
            f"leave `variant` and `norm` at their defaults, or {FEWER_ROWS}, and give limits on single "
            "variables as `lower` and `upper`"
        )
    if options.norm == "l1" and m > MAX_HARD_ROWS:
        raise ValueError(
            f"norm='l1' takes a variable for each row, and {m:,} rows are too many; use norm='inf'"
        )


def check_fixed_problem(options: Options) -> None:
    """Refuse minibatches for plain functions."""
    if options.minibatch:
        raise ValueError("minimize solves a fixed problem, but got minibatch=True; use TRNLP and `step`")
