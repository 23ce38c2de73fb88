"""The interior-point method of PIQP, for programs whose active set is not known."""

from typing import Any

import numpy as np

from ...batch import TINY
from ...batch.clock import OutOfTime, check_clock, measure_time_left
from .member import SparsePoint, SparseProgram

# Enough to show the active set. If it is not reached, the last point still serves within the looser figure.
PIQP_ACCURACY, PIQP_GAP, PIQP_ACCEPTABLE = 1e-9, 1e-8, 1e-6
MAX_PIQP_ITERATIONS = 100
FACTORISATIONS_FOR_AN_ITERATION = 3  # in time, of our own matrix
MIN_REGULARISATION = 1e-13  # With PIQP's own, a fine grid takes twice the iterations.


def solve_interior(member: SparseProgram) -> tuple[SparsePoint, bool]:
    """Run PIQP on the program. Returns its point, and whether that is a solution.

    Each inequality becomes Ad − s = 0 with limits on s, which also carries the row's ρ. Each soft row gets a
    free variable as well.
    """
    from scipy import sparse

    structure = member.system.structure
    n, size, lower, upper = structure.n, structure.size, member.lower, member.upper
    matrix = structure.fill(member.system.entries)
    slacks, soft = (lower[n:] < upper[n:]).nonzero()[0], member.softness[n:].nonzero()[0]
    columns = [
        matrix[:n, n:].T,
        -sparse.identity(size - n, format="csc")[:, slacks],
        sparse.diags(np.sqrt(member.softness[n:]), format="csc")[:, soft],
    ]
    limited, zeros = np.r_[:n, n + slacks], np.zeros(len(soft))
    solver = _open_solver(iterations := _count_affordable_iterations(member))
    solver.setup(
        sparse.block_diag(
            [matrix[:n, :n], sparse.diags(np.r_[member.augmentation[n + slacks], zeros + 1])], "csc"
        ),
        np.r_[member.gradient[limited], zeros],
        sparse.hstack(columns, "csc"),
        np.where(lower[n:] == upper[n:], lower[n:], 0.0),
        x_l=np.r_[lower[limited], zeros - np.inf],
        x_u=np.r_[upper[limited], zeros + np.inf],
    )
    status, info = solver.solve(), solver.result.info
    if iterations < MAX_PIQP_ITERATIONS and status.name == "PIQP_MAX_ITER_REACHED":
        raise OutOfTime
    error = max(info.primal_res, info.dual_res, min(info.duality_gap, info.duality_gap_rel))
    return _read_point(
        member, solver.result, limited
    ), status.name == "PIQP_SOLVED" or error <= PIQP_ACCEPTABLE


def _count_affordable_iterations(member: SparseProgram) -> int:
    """Count the iterations that fit into the time. PIQP reads no clock, and cannot be broken off."""
    check_clock()
    each = FACTORISATIONS_FOR_AN_ITERATION * member.system.structure.seconds
    return max(1, int(min(MAX_PIQP_ITERATIONS, measure_time_left() / max(each, TINY))))


def _open_solver(iterations: int) -> Any:
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs, settings.eps_rel = PIQP_ACCURACY, PIQP_ACCURACY / 10
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = PIQP_GAP
    settings.max_iter, settings.reg_lower_limit = iterations, MIN_REGULARISATION
    return solver


def _read_point(member: SparseProgram, result: Any, limited: np.ndarray) -> SparsePoint:
    """Read PIQP's point. A limit is active where its multiplier exceeds its distance."""
    structure, count = member.system.structure, len(limited)
    step = np.r_[result.x[: structure.n], np.zeros(structure.size - structure.n)]
    values = np.where(structure.is_row, structure.multiply(member.system.entries)(step), step)
    multipliers, sides = np.r_[np.zeros(structure.n), result.y], np.ones(structure.size)
    multipliers[limited] = (result.z_bu - result.z_bl)[:count]
    is_active = (result.z_bl > result.s_bl) | (result.z_bu > result.s_bu)
    sides[limited] = np.sign(multipliers[limited]) * is_active[:count]
    sides = member.choose_sides(sides)
    return SparsePoint(values, multipliers * (sides != 0), sides)
