"""The options as the algorithm uses them, once the problem's size and precision are known."""

from __future__ import annotations

import os
from typing import NamedTuple

import torch

from ..options import Options
from ..problem.base import Problem

# "auto" takes exact Hessians up to this many variables, and this many graph entries in all n passes.
EXACT_VARIABLES, EXACT_ENTRIES = 200, 2**26
# Beyond this many variables "auto" takes limited memory, if the rows are few enough for it.
DENSE_VARIABLES, LIMITED_MEMORY_ROWS = 400, 500
# A dense subproblem costs n³: at this size, minutes.
MOST_DENSE_VARIABLES = 10_000
PAIRS = 10
# Members advance in chunks whose derivatives hold about this many entries.
CHUNK_ENTRIES, CHUNK_MEMBERS = 2**21, 2**13


class Settings(NamedTuple):
    hessian: str  # "exact", "bfgs" or "lbfgs"
    may_switch_hessian: bool  # from exact to BFGS
    may_switch_norm: bool  # from L∞ to L1
    paper: bool
    l1: bool
    radius: float | None
    penalty: float | None
    epsilon: float  # of the coarsest dtype in the problem
    tol: float  # what the run aims at
    enough: float  # the stationarity that counts once progress has ended
    feasible: float  # and the violation
    max_iter: int
    chunk: int


def settings_for(problem: Problem, options: Options) -> Settings:
    """Choose what the options leave open, and refuse a problem that fits no path."""
    paper, single = options.variant == "paper", problem.epsilon > 1e-10
    hessian = _hessian_for(problem, options)
    n, m = problem.variables.count, max(problem.rows.count, 1)
    entries = n * (m + (4 * PAIRS if hessian == "lbfgs" else n))
    chunk = max(1, min(CHUNK_MEMBERS, CHUNK_ENTRIES // entries))
    if problem.evaluates_all or problem.variables.device.type != "cpu":
        chunk = max(1, problem.variables.size if problem.evaluates_all else 32 * chunk)
    _check_size(problem, hessian, min(chunk, problem.variables.size) * entries, options.norm)
    if options.tol is not None:
        tol = enough = float(options.tol)
        feasible = tol if single else min(tol, 1e-6)
    else:
        # The paper's ε is 1e-6.
        tol, enough, feasible = (1e-5, 1e-3, 1e-4) if single else (1e-6 if paper else 1e-8, 1e-6, 1e-6)
    return Settings(
        hessian=hessian,
        may_switch_hessian=options.hessian == "auto",
        may_switch_norm=options.norm is None and not paper and 1 < m <= DENSE_VARIABLES >= n,
        paper=paper,
        l1=options.norm == "l1",
        radius=options.radius or (1.0 if paper else None),
        penalty=options.penalty or (1.0 if paper else None),
        epsilon=problem.epsilon,
        tol=tol,
        enough=enough,
        feasible=feasible,
        max_iter=int(options.max_iter),
        chunk=chunk,
    )


def _hessian_for(problem: Problem, options: Options) -> str:
    n, differentiator = problem.variables.count, problem.differentiator
    if options.hessian != "auto":
        return options.hessian
    if n > DENSE_VARIABLES and (problem.rows.count <= LIMITED_MEMORY_ROWS or n > MOST_DENSE_VARIABLES):
        return "lbfgs"
    cheap = n <= EXACT_VARIABLES and n * differentiator.entries <= EXACT_ENTRIES
    return "exact" if cheap and not differentiator.custom and options.variant != "paper" else "bfgs"


def _check_size(problem: Problem, hessian: str, entries: int, norm: str | None) -> None:
    n, m = problem.variables.count, problem.rows.count
    needed = 8 * 6 * entries  # An iteration holds about six copies of the derivatives.
    if hessian != "lbfgs" and n > MOST_DENSE_VARIABLES:
        raise ValueError(
            f"hessian={hessian!r} is too large for {n:,} variables: each dense matrix takes "
            f"{8 * n * n / 2**30:,.1f} GiB, and the limit is {MOST_DENSE_VARIABLES:,} variables; "
            "use hessian='lbfgs'"
        )
    fewer_rows = "merge rows, with a mean, a norm or a logsumexp"
    if hessian == "lbfgs" and n > DENSE_VARIABLES and m > 4 * LIMITED_MEMORY_ROWS:
        raise ValueError(
            f"{m:,} constraint rows on {n:,} variables are too large a problem (the Jacobian alone takes "
            f"{8 * n * m / 2**30:,.1f} GiB); hessian='lbfgs' takes {4 * LIMITED_MEMORY_ROWS:,} rows at "
            f"most, so {fewer_rows}, and give limits on single variables as `lower` and `upper`"
        )
    if norm == "l1" and m > 4 * LIMITED_MEMORY_ROWS:
        raise ValueError(
            f"norm='l1' takes a variable for each row, and {m:,} rows are too many; use norm='inf'"
        )
    available = _memory(problem.variables.device)
    if needed > available:
        raise ValueError(
            f"{problem.variables.size:,} problem(s) of {n:,} variables and {m:,} rows are too large: "
            f"they need about {needed / 2**30:,.1f} GiB of {available / 2**30:,.1f}; {fewer_rows}, "
            "use hessian='lbfgs', or give a batch to minimize, which works in chunks"
        )


def _memory(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 2**36
