"""What a problem's size allows: its chunks, the place of its algebra, or a refusal."""

import torch

from ..algorithm.hessian.limited_memory import DENSE_VARIABLES
from ..batch.devices import measure_memory
from ..batch.placement import Placement
from ..problem.base import Problem
from ..problem.rows import MEAN_VIOLATION
from ..problem.samples import MAX_BLOCK_ENTRIES
from ..qp import has_qpth
from ..qp.dual import MAX_DUAL_LIMITS

MAX_ROWS = 2000  # Limited memory pivots on the rows, and is hopeless beyond this.
MAX_DENSE_VARIABLES = 10_000  # A dense subproblem costs n³: at this size, minutes.
# Chunks with this many derivative entries, or members, spread the overhead and still fit the cache.
CHUNK_ENTRIES, CHUNK_MEMBERS = 2**23, 2**14
DERIVATIVE_COPIES = 6  # that an iteration holds at once on the host, or with limited memory
SPARSE_COPIES = 2  # A sparse entry counts for so many, since each product makes a copy.
# The same for dense matrices on a device, as measured on the simulated one: with the interior-point method,
DENSE_COPIES = 15
# or with the dual one, which adds copies of its own matrix. Then copies of the functions' graph, and vectors.
COPIES_BESIDE_DUAL, DUAL_COPIES, GRAPH_COPIES, VECTORS = 4, 6, 5, 50
MINIBATCH_COPIES = 3  # of rows + 4 vectors, that a step on a minibatch holds at once
USABLE_MEMORY = 0.75  # The rest is for fragments, and for backward passes that run together.
# Up to these many members, and derivative entries, an iteration on the host takes less time than a
# device's launches alone.
SMALL_MEMBERS, SMALL_ENTRIES = 2000, 2**21
LAST_SHARE = 0.2  # of a larger batch: no more than this finishes on the host
FEWER_ROWS = "merge rows, with a mean, a norm or a logsumexp"


def choose_placement(problem: Problem, hessian: str, qp: str, pairs: int, stabilised: bool) -> Placement:
    """Also refuses a problem that does not fit into memory."""
    n, m = problem.variables.count, max(problem.rows.count, 1)
    size, device = problem.variables.size, problem.variables.device
    entries = n * (m + (4 * pairs if hessian == "lbfgs" else n))
    if problem.sparsity is not None:
        memory = 4 * pairs * n if hessian == "lbfgs" else 0
        entries = SPARSE_COPIES * (len(problem.sparsity.compression.pattern.rows) + n + m) + memory
    elif stabilised and n * m > MAX_BLOCK_ENTRIES and problem.has_products:
        # At once it holds two blocks of the Jacobian, the graph twice with its factors, and the pairs.
        entries = (
            2 * MAX_BLOCK_ENTRIES + 3 * problem.differentiator.entries
        ) // DERIVATIVE_COPIES + 2 * pairs * n
    host_chunk, available = max(1, min(CHUNK_MEMBERS, CHUNK_ENTRIES // entries)), measure_memory(device)
    needed, placement = DERIVATIVE_COPIES * entries, Placement(host_chunk, host_chunk)
    if problem.sparsity is not None:  # Its factorisations run on the host.
        placement = Placement(host_chunk, host_chunk, small=size)
    elif device.type != "cpu":
        small = last = 0
        if problem.serves_host and qp != "qpth":
            on_host = hessian != "lbfgs" and (qp == "native" or not has_qpth())
            small = size if on_host or size <= min(SMALL_MEMBERS, SMALL_ENTRIES // entries) else 0
            last = min(int(LAST_SHARE * size), host_chunk)
        needed = needed if small else _estimate_device_entries(n, m, entries, hessian)
        # Each chunk costs the same launches, so it is as large as fits. The graph is too roughly known to
        # refuse a problem for, but stays on the device for the members on the host too.
        graph = GRAPH_COPIES * problem.differentiator.entries
        chunk = max(1, int(USABLE_MEMORY * available) // (8 * (needed + graph)))
        placement = Placement(chunk, min(host_chunk, chunk), small, last)
    at_once = min(placement.chunk, size) if problem.takes_chunks else size
    if 8 * needed * at_once > available:
        raise ValueError(
            f"{size:,} problem(s) of {n:,} variables and {problem.rows.count:,} rows are too large: they "
            f"need about {8 * needed * at_once / 2**30:,.1f} GiB of {available / 2**30:,.1f}; {FEWER_ROWS}, "
            "use hessian='lbfgs', or give a batch to minimize, which works in chunks"
        )
    return placement


def _estimate_device_entries(n: int, m: int, entries: int, hessian: str) -> int:
    """For a member whose derivatives have these `entries`."""
    if hessian == "lbfgs":
        return DERIVATIVE_COPIES * entries
    if n + m > MAX_DUAL_LIMITS:
        return DENSE_COPIES * entries
    return COPIES_BESIDE_DUAL * entries + DUAL_COPIES * (n + m) ** 2 + VECTORS * (n + m)


def check_size(problem: Problem, hessian: str, norm: str | None) -> None:
    """Refuse a problem that would take too long."""
    n, m = problem.variables.count, problem.rows.count
    if hessian != "lbfgs" and n > MAX_DENSE_VARIABLES:
        raise ValueError(
            f"hessian={hessian!r} is too large for {n:,} variables: each dense matrix takes "
            f"{8 * n * n / 2**30:,.1f} GiB, and the limit is {MAX_DENSE_VARIABLES:,} variables; "
            "use hessian='lbfgs'"
        )
    if hessian == "lbfgs" and n > DENSE_VARIABLES and m > MAX_ROWS:
        raise ValueError(
            f"{m:,} constraint rows on {n:,} variables are too large a problem (the Jacobian alone takes "
            f"{8 * n * m / 2**30:,.1f} GiB) for these options, which take {MAX_ROWS:,} rows at most; "
            f"leave `variant` and `norm` at their defaults, or {FEWER_ROWS}, and give limits on single "
            "variables as `lower` and `upper`"
        )
    if norm == "l1" and m > MAX_ROWS:
        raise ValueError(
            f"norm='l1' takes a variable for each row, and {m:,} rows are too many; use norm='inf'"
        )


def check_memory(problem: Problem, dtype: torch.dtype) -> None:
    """Refuse a run on minibatches that would not fit."""
    n, m, size = problem.variables.count, problem.rows.count, problem.variables.size
    needed = MINIBATCH_COPIES * (m + 4) * n * size * dtype.itemsize
    if needed > (available := measure_memory(problem.variables.device)):
        raise ValueError(
            f"{m:,} constraint rows on {n:,} variables need about {needed / 2**30:,.1f} GiB of "
            f"{available / 2**30:,.1f} on minibatches; merge rows, as in {MEAN_VIOLATION}"
        )
