"""Chooses where the solver's algebra runs, and how many members advance together."""

from typing import NamedTuple

from ..compiler.rearrangement import MAX_FUSED_ENTRIES
from ..options import Options
from ..plan import GAUSS_NEWTON, LBFGS, NATIVE_QP, QPTH_QP, SPARSE_RULES, TRACE, Choice, Plan
from .evaluator import uses_sample_factors
from .facts import Facts
from .hessian import choose_smooth_hessian, count_pairs
from .qp import MAX_DUAL_LIMITS
from .rules import MAX_JACOBIAN_ENTRIES

# The size of a problem is not known before its first evaluation, so that takes this many members at most.
FIRST_MEMBERS, FIRST_MEMBERS_ON_A_DEVICE = 1024, 32
# Chunks with this many derivative entries, or members, spread the overhead and still fit the cache.
CHUNK_ENTRIES, CHUNK_MEMBERS = 2**23, 2**14
MAX_MEMBERS_IN_ONE_LAUNCH = 4096  # of a prepared solver. Beside more, the usual way costs next to nothing.
MAX_UNWATCHED_OPERATIONS = 1e7  # of a sparse factorisation. A program reads the clock only after hundreds.
DERIVATIVE_COPIES = 6  # that an iteration holds at once on the host, or with limited memory
SPARSE_COPIES = 2  # A sparse entry counts for so many, since each product makes a copy.
# The same for dense matrices on a device, as measured on the simulated one: with the interior-point method,
DENSE_COPIES = 15
# or with the dual one, which adds copies of its own matrix. Then copies of the functions' graph, and vectors.
COPIES_BESIDE_DUAL, DUAL_COPIES, GRAPH_COPIES, VECTORS = 4, 6, 5, 50
USABLE_MEMORY = 0.75  # The rest is for fragments, and for backward passes that run together.
# Up to these many members, and derivative entries, an iteration on the host takes less time than a
# device's launches alone.
MAX_HOST_MEMBERS, MAX_HOST_ENTRIES = 2000, 2**21
LAST_SHARE = 0.2  # of a larger batch: no more than this finishes on the host
# A device's iteration costs some thousands of launches, however few members it has. The host takes over at
# one running member for this many QPs solved so far, which leaves it under a tenth of the work.
SOLVES_FOR_A_LAST_MEMBER = 160
KERNEL_CHUNK_MEMBERS = 2**17  # enough to fill any device
# n(n + m)². A thread looks at the clock only between its QPs, and a larger one might outlast a display's
# watchdog.
MAX_THREAD_WORK = 2**20


class Placement(NamedTuple):
    """How many members advance together, and whether on their device or on the host."""

    chunk: int  # where the variables are
    host_chunk: int
    bytes_for_a_member: int
    small: int = 0  # So many members are quicker on the host from the start,
    last: int = 0  # and up to so many may finish there.

    def prefers_host(self, running: int, solves: int) -> bool:
        """Tell whether so many running members are to leave their device, after so many QPs."""
        return running <= max(self.small, min(self.last, solves // SOLVES_FOR_A_LAST_MEMBER))


def count_first_members(facts: Facts) -> int:
    """Count the members that the first evaluation may take."""
    return FIRST_MEMBERS if facts.is_on_host else FIRST_MEMBERS_ON_A_DEVICE


def asks_for_products(facts: Facts, rules: str) -> bool:
    """Tell whether the memory that is needed hangs on `has_products`, which takes two passes to measure."""
    return uses_sample_factors(facts, rules) and facts.variables * max(facts.rows, 1) > MAX_JACOBIAN_ENTRIES


def choose_placement(options: Options, facts: Facts, rules: str) -> Placement:
    """Size the chunks, and say which members are better off on the host."""
    hessian, size = choose_smooth_hessian(options, facts, rules).name, facts.members
    entries = _count_entries(facts, rules, hessian)
    host_chunk, needed = max(1, min(CHUNK_MEMBERS, CHUNK_ENTRIES // entries)), DERIVATIVE_COPIES * entries
    if options.device_kernel and _find_size_obstacle(facts) is None:
        host_chunk = KERNEL_CHUNK_MEMBERS
    # Half of the memory is left to the members that wait.
    host_chunk = max(1, min(host_chunk, facts.host_memory // 2 // (8 * needed)))
    if rules == SPARSE_RULES or facts.is_on_host:
        return Placement(host_chunk, host_chunk, 8 * needed, small=size)
    small = last = 0
    if not facts.is_shared and options.qp != QPTH_QP:
        needs_kernel = hessian != LBFGS and (
            options.qp == NATIVE_QP or options.device_kernel or not facts.has_qpth
        )
        small = size if needs_kernel or size <= min(MAX_HOST_MEMBERS, MAX_HOST_ENTRIES // entries) else 0
        last = min(int(LAST_SHARE * size), host_chunk)
    needed = needed if small else _count_device_entries(facts, entries, hessian)
    # Each chunk costs the same launches, so it is as large as fits. The graph is too roughly known to
    # refuse a problem for, but stays on the device for the members on the host too.
    graph = GRAPH_COPIES * facts.graph_entries
    chunk = max(1, int(USABLE_MEMORY * facts.memory) // (8 * (needed + graph)))
    return Placement(chunk, min(host_chunk, chunk), 8 * needed, small, last)


def runs_as_program(plan: Plan, facts: Facts) -> bool:
    """Tell whether a member's whole solve is one program. That needs a trace, and the kernel's QPs."""
    residuals = facts.squares.residuals if plan.hessian.name == GAUSS_NEWTON else 0
    is_traced = plan.evaluator.name == TRACE and not (facts.has_effects or facts.is_smoothed)
    if plan.rules.name == SPARSE_RULES and (sparsity := facts.sparsity) is not None:
        return (
            is_traced
            and sparsity.entries + facts.rows <= MAX_FUSED_ENTRIES
            and sparsity.operations <= MAX_UNWATCHED_OPERATIONS
        )
    fits = facts.variables * max(facts.variables, facts.rows, residuals) <= MAX_FUSED_ENTRIES
    return fits and is_traced and plan.qp.name == NATIVE_QP and plan.hessian.name != LBFGS


def find_kernel_obstacle(plan: Plan, facts: Facts) -> str | None:
    """Say why the program of a plan for the host cannot be a device's kernel."""
    if obstacle := _find_size_obstacle(facts):
        return obstacle
    if plan.rules.name == SPARSE_RULES:
        return "the problem is sparse"
    return None if runs_as_program(plan, facts) else "the iteration is not one program; see the other parts"


def _find_size_obstacle(facts: Facts) -> str | None:
    is_large = facts.variables * (facts.variables + facts.rows) ** 2 > MAX_THREAD_WORK
    return facts.kernel_failure or ("a member is too large for one thread" if is_large else None)


def allows_one_launch(options: Options, facts: Facts) -> bool:
    """Tell whether a prepared solver may go from its arguments to its Result in one launch of its program."""
    needs_torch = options.errors is not None
    return (
        facts.is_on_host
        and facts.members <= MAX_MEMBERS_IN_ONE_LAUNCH
        and not (options.is_followed or needs_torch)
    )


def choose_place(facts: Facts, rules: str, placement: Placement) -> Choice:
    """Name the place of the algebra. The functions always run where the variables are."""
    if facts.is_on_host:
        is_split = facts.takes_chunks and facts.members > placement.chunk
        chunks = f"; the members advance in chunks of {placement.chunk:,}" if is_split else ""
        return Choice("cpu", f"the variables are there{chunks}")
    if rules == SPARSE_RULES:
        return Choice("cpu", f"sparse factors are made there; the functions run on {facts.device}")
    if placement.small:
        return Choice(
            "cpu", f"its kernel is quicker than launches would be; the functions run on {facts.device}"
        )
    last = f"; up to {placement.last:,} slow members finish on the CPU" if placement.last else ""
    return Choice(facts.device, f"the variables are there{last}")


def _count_entries(facts: Facts, rules: str, hessian: str) -> int:
    """Count the entries of one member's derivatives and B."""
    n, m, pairs = facts.variables, max(facts.rows, 1), count_pairs(facts, rules)
    if rules == SPARSE_RULES and facts.sparsity is not None:
        return SPARSE_COPIES * (facts.sparsity.entries + n + m) + (4 * pairs * n if hessian == LBFGS else 0)
    if asks_for_products(facts, rules) and facts.has_products:
        # At once it holds two blocks of the Jacobian, the graph twice with its factors, and the pairs.
        return (2 * MAX_JACOBIAN_ENTRIES + 3 * facts.graph_entries) // DERIVATIVE_COPIES + 2 * pairs * n
    return n * (m + (4 * pairs if hessian == LBFGS else n))


def _count_device_entries(facts: Facts, entries: int, hessian: str) -> int:
    """Count what a device holds for a member whose derivatives have these `entries`."""
    limits = facts.variables + max(facts.rows, 1)
    if hessian == LBFGS:
        return DERIVATIVE_COPIES * entries
    if limits > MAX_DUAL_LIMITS:
        return DENSE_COPIES * entries
    return COPIES_BESIDE_DUAL * entries + DUAL_COPIES * limits**2 + VECTORS * limits
