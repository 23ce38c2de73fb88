"""Whether a problem takes the sparse rules."""

import math
import time

from torch import Tensor

from ..algorithm.hessian.limited_memory import DENSE_VARIABLES
from ..batch.devices import measure_memory
from ..batch.transfer import HOST
from ..options import Options
from ..problem.base import Problem
from ..problem.sparsity import Sparsity
from ..problem.sparsity.search import search_sparsity
from .dependence import PIVOTING_ROWS

SPARSE_VARIABLES = 200  # Up to this many the dense kernels are quicker.
# Beyond this, a problem with few rows is mostly a network, where even one Hessian product takes much room.
MAX_VARIABLES_WITH_FEW_ROWS = 250_000
BATCH_ROWS = 20  # Under fewer, limited memory on a whole batch at once beats one member after another.
SEARCHED_MEMBERS = 2  # The check at each point finds what the others add.
# What an entry takes in all its copies, with their indices: of the derivatives, and of the factors.
BYTES_FOR_AN_ENTRY, BYTES_FOR_A_FACTOR_ENTRY = 600, 64
MAX_COLOURS, VARIABLES_FOR_A_COLOUR = 1000, 3  # Beyond either, the dense ways are no slower.
# The operations that a factorisation may take: about a second, or what a large grid in two dimensions needs.
# With more, as in three dimensions or on a random graph, the stabilised rules get further by products alone.
MAX_OPERATIONS, OPERATIONS_FOR_A_ROW = 1e9, 1e5
# Under few rows limited memory is the rival. It takes a pass for each row, and m² operations a variable.
FURTHER_COLOURS, FURTHER_OPERATIONS_FOR_A_VARIABLE = 64, 2e4


def choose_sparsity(problem: Problem, x: Tensor, members: Tensor, options: Options) -> None:
    """Give the problem sparse derivatives if they serve. It has been evaluated at `x`."""
    if problem.sparsity is not None or not len(x) or not _allows_sparsity(problem, options):
        return
    began, before, memory = time.perf_counter(), problem.seconds, measure_memory(HOST)
    if not problem.evaluates_all:
        x, members = x[:SEARCHED_MEMBERS], members[:SEARCHED_MEMBERS]
    max_entries = memory // (BYTES_FOR_AN_ENTRY * len(x))
    colours, operations = _choose_budget(problem, options)
    for with_hessian in _list_ways(problem, x, members, options):
        found = search_sparsity(problem, x, members, with_hessian, colours, max_entries)
        if found is not None and _affords_factors(found, memory, operations):
            problem.adopt_sparsity(found)
            break
    problem.seconds = before + time.perf_counter() - began


def has_many_rows(problem: Problem) -> bool:
    """Whether a sparse Jacobian is worth having by itself."""
    return problem.variables.count > DENSE_VARIABLES and problem.rows.count > PIVOTING_ROWS


def _allows_sparsity(problem: Problem, options: Options) -> bool:
    variables = problem.variables
    # A device takes a whole batch of dense subproblems at once.
    least = SPARSE_VARIABLES if variables.size == 1 or variables.device == HOST else DENSE_VARIABLES
    is_open = options.variant == "robust" and options.norm is None and options.qp != "qpth"
    return is_open and variables.count > least and problem.is_local and not problem.has_network_rows


def _list_ways(problem: Problem, x: Tensor, members: Tensor, options: Options) -> list[bool]:
    """Whether to search with the Hessian, in order of preference."""
    tape, differentiator, ways = problem.find_tape(x, members), problem.differentiator, []
    if differentiator.custom and tape.rows.requires_grad and not differentiator.has_products(tape):
        return []
    n, m = problem.variables.count, problem.rows.count
    if options.hessian == "auto" and problem.variables.size > 1 and n > DENSE_VARIABLES and m < BATCH_ROWS:
        return []
    is_small = n <= MAX_VARIABLES_WITH_FEW_ROWS or has_many_rows(problem)
    is_wanted = options.hessian == "exact" or (options.hessian == "auto" and not differentiator.custom)
    if is_wanted and is_small and tape.gradient is None:
        ways.append(True)
    if options.hessian in ("auto", "lbfgs") and has_many_rows(problem):
        ways.append(False)
    return ways


def _choose_budget(problem: Problem, options: Options) -> tuple[int, float]:
    """The most colours, and the most operations of a factorisation, at which the sparse rules pay."""
    n, m = problem.variables.count, problem.rows.count
    colours = min(MAX_COLOURS, n // VARIABLES_FOR_A_COLOUR)
    if options.hessian == "exact":
        return colours, math.inf
    if has_many_rows(problem):
        return colours, MAX_OPERATIONS + OPERATIONS_FOR_A_ROW * (n + m)
    return min(colours, FURTHER_COLOURS + m), n * (FURTHER_OPERATIONS_FOR_A_VARIABLE + m * m)


def _affords_factors(sparsity: Sparsity, memory: int, max_operations: float) -> bool:
    size, most = sum(sparsity.jacobian.shape), memory // BYTES_FOR_A_FACTOR_ENTRY
    if size**2 / 2 <= most and size**3 / 3 <= max_operations:
        return True
    from ..qp.sparse.fill import measure_fill

    hessian = sparsity.hessian if sparsity.has_hessian else sparsity.jacobian.identity
    entries, operations = measure_fill(hessian, sparsity.jacobian, most)
    return entries <= most and operations <= max_operations
