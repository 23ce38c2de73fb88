"""The options as the algorithm uses them, once the problem's size and precision are known."""

import os
from typing import Any, NamedTuple, cast

import torch

from ..algorithm.hessian.limited_memory import DENSE_VARIABLES, PAIRS
from ..algorithm.hessian.quasi_newton import HessianModel
from ..algorithm.termination.optimality import Tolerances
from ..algorithm.variants import PAPER, VARIANTS, Settings, Variant
from ..options import Options
from ..problem.base import Problem
from ..problem.rows import MEAN_VIOLATION
from ..problem.variables import is_double

# An exact Hessian takes n backward passes, which pay up to this many variables and graph entries in all.
EXACT_VARIABLES, EXACT_ENTRIES = 200, 2**26
# Limited memory pivots on the rows: beyond the first number it is slow, and beyond the second hopeless.
LIMITED_MEMORY_ROWS, MOST_ROWS = 500, 2000
MOST_DENSE_VARIABLES = 10_000  # A dense subproblem costs n³: at this size, minutes.
# Chunks with this many derivative entries, or members, spread the overhead and still fit the cache.
CHUNK_ENTRIES, CHUNK_MEMBERS = 2**23, 2**14
DEVICE_CHUNKS = 8  # A device needs this many times more to be kept busy.
DERIVATIVE_COPIES = 6  # that an iteration holds at once
MINIBATCH_COPIES = 3  # of rows + 4 vectors, that a step on a minibatch holds at once
ACCEPTABLE = 1e-6  # in float64: the paper's ε
HIDDEN_FEASIBILITY = 1e-6  # as in float64, but a large row may be off by its rounding
SINGLE_TOLERANCES = 1e-5, 1e-3, 1e-4  # the target and the two acceptable ones that float32 can resolve


class _Given(NamedTuple):
    """A rule that the user has replaced by a number. Unlike a lambda, it is the same in each solve."""

    value: float

    def __call__(self, *_: object) -> float:
        return self.value


def choose_settings(problem: Problem, options: Options) -> Settings:
    """Choose what the options leave open, and refuse a problem that fits no path."""
    rules, n, m = VARIANTS[options.variant], problem.variables.count, max(problem.rows.count, 1)
    kind = _choose_hessian(problem, rules) if options.hessian == "auto" else options.hessian
    entries = n * (m + (4 * PAIRS if kind == "lbfgs" else n))
    chunk = max(1, min(CHUNK_MEMBERS, CHUNK_ENTRIES // entries))
    if problem.variables.device.type != "cpu":
        chunk *= DEVICE_CHUNKS
    at_once = min(chunk, problem.variables.size) if problem.takes_chunks else problem.variables.size
    _check_size(problem, kind, at_once * entries, options.norm)
    double = is_double(problem.epsilon)
    tolerances = (rules.tolerance, ACCEPTABLE, ACCEPTABLE) if double else SINGLE_TOLERANCES
    if not (double or problem.shows_single):
        # A float32 step hidden in float64 functions may do no harm. If it does, float32's accuracy will do.
        tolerances = rules.tolerance, SINGLE_TOLERANCES[1], HIDDEN_FEASIBILITY
    if options.tol is not None:
        tol = float(options.tol)
        tolerances = tol, tol, min(tol, ACCEPTABLE) if double else tol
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
    hessian = HessianModel(kind, options.hessian == "auto", rules.self_scaling_bfgs, cheap or kind == "exact")
    l1, max_iter = options.norm == "l1", int(options.max_iter)
    return Settings(rules, hessian, Tolerances(problem.epsilon, *tolerances), l1, max_iter, chunk)


def _choose_hessian(problem: Problem, rules: Variant) -> str:
    n, differentiator = problem.variables.count, problem.differentiator
    if n > DENSE_VARIABLES and (problem.rows.count <= LIMITED_MEMORY_ROWS or n > MOST_DENSE_VARIABLES):
        return "lbfgs"
    cheap = n <= EXACT_VARIABLES and n * differentiator.entries <= EXACT_ENTRIES
    return "exact" if cheap and not differentiator.custom and rules.prefers_exact_hessian else "bfgs"


def _check_size(problem: Problem, hessian: str, entries: int, norm: str | None) -> None:
    n, m = problem.variables.count, problem.rows.count
    needed = 8 * DERIVATIVE_COPIES * entries
    if hessian != "lbfgs" and n > MOST_DENSE_VARIABLES:
        raise ValueError(
            f"hessian={hessian!r} is too large for {n:,} variables: each dense matrix takes "
            f"{8 * n * n / 2**30:,.1f} GiB, and the limit is {MOST_DENSE_VARIABLES:,} variables; "
            "use hessian='lbfgs'"
        )
    fewer_rows = "merge rows, with a mean, a norm or a logsumexp"
    if hessian == "lbfgs" and n > DENSE_VARIABLES and m > MOST_ROWS:
        raise ValueError(
            f"{m:,} constraint rows on {n:,} variables are too large a problem (the Jacobian alone takes "
            f"{8 * n * m / 2**30:,.1f} GiB); hessian='lbfgs' takes {MOST_ROWS:,} rows at "
            f"most, so {fewer_rows}, and give limits on single variables as `lower` and `upper`"
        )
    if norm == "l1" and m > MOST_ROWS:
        raise ValueError(
            f"norm='l1' takes a variable for each row, and {m:,} rows are too many; use norm='inf'"
        )
    available = _measure_memory(problem.variables.device)
    if needed > available:
        raise ValueError(
            f"{problem.variables.size:,} problem(s) of {n:,} variables and {m:,} rows are too large: "
            f"they need about {needed / 2**30:,.1f} GiB of {available / 2**30:,.1f}; {fewer_rows}, "
            "use hessian='lbfgs', or give a batch to minimize, which works in chunks"
        )


def check_memory(problem: Problem, dtype: torch.dtype) -> None:
    """Refuse a run on minibatches that would not fit."""
    n, m, size = problem.variables.count, problem.rows.count, problem.variables.size
    needed, available = (
        MINIBATCH_COPIES * (m + 4) * n * size * dtype.itemsize,
        _measure_memory(problem.variables.device),
    )
    if needed > available:
        raise ValueError(
            f"{m:,} constraint rows on {n:,} variables need about {needed / 2**30:,.1f} GiB of "
            f"{available / 2**30:,.1f} on minibatches; merge rows, as in {MEAN_VIOLATION}"
        )


def _measure_memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**36
