"""Sparse programs against DAQP and against dense algebra."""

import daqp
import numpy as np
import pytest
import qdldl
import torch
from scipy import linalg, sparse

from torchtr.linalg import LowRank, Pattern, Sparse
from torchtr.qp import SOLVED, Effort, Guess, ProgramVectors, Quadratic
from torchtr.qp.sparse import Structures
from torchtr.qp.sparse.fill import measure_fill

N, M = 40, 25


def row(values):
    return torch.tensor(np.array([values]), dtype=torch.float64)


def to_sparse(dense, with_diagonal=False):
    pattern = Pattern(sparse.csr_array((dense != 0) | (with_diagonal and np.eye(len(dense), dtype=bool))))
    return Sparse(row(dense[pattern.rows, pattern.columns]), pattern)


def draw(seed):
    """A feasible program with equalities, ranges and one-sided rows, and an indefinite matrix."""
    random = np.random.default_rng(seed)
    rows = random.normal(size=(M, N)) * (random.random((M, N)) < 0.15) + np.eye(M, N)
    half = random.normal(size=(N, N)) * (random.random((N, N)) < 0.05)
    reached, kinds = rows @ random.uniform(-0.5, 0.5, N), np.arange(M) % 3
    limits = reached - 0.3 * (kinds > 0), np.where(kinds == 2, np.inf, reached + 0.3 * (kinds > 0))
    vectors = (row(part) for part in (*limits, -np.ones(N), np.ones(N)))
    return ProgramVectors(row(3 * random.normal(size=N)), *vectors, row(1e-14)), rows, half


def solve_with_daqp(program, hessian, rows):
    lower, upper = (
        torch.cat(pair, 1)[0].numpy()
        for pair in ((program.lower, program.row_lower), (program.upper, program.row_upper))
    )
    sense = np.where(lower == upper, 5, 0).astype(np.int32)
    gradient = program.gradient[0].numpy()
    step, _, _, found = daqp.solve(hessian, gradient, rows, upper, lower, sense, primal_tol=1e-12)
    return step, found["lam"]


def prepare(hessian, rows):
    hessian = hessian if isinstance(hessian, LowRank) else to_sparse(hessian, True)
    return Quadratic(Structures(), hessian, to_sparse(rows), row(np.ones(N)), 1.0)


NO_GUESS = Guess(row(np.zeros(M)), row(np.zeros(N)))


@pytest.mark.parametrize("is_low_rank", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_solutions_and_multipliers_are_exact(seed, is_low_rank):
    program, rows, half = draw(seed)
    hessian = given = half @ half.T + 0.01 * np.eye(N)
    if is_low_rank:
        basis, middle = rows[:4] / 10, np.diag([90.0, 20, 0, -1])
        hessian, given = (
            np.eye(N) + basis.T @ middle @ basis,
            LowRank(row(np.ones(N)), row(basis), row(middle)),
        )
    (step, multipliers), quadratic = solve_with_daqp(program, hessian, rows), prepare(given, rows)
    cold = quadratic.solve(program, NO_GUESS, 0.0, Effort.PIVOTING)
    for found in (cold, quadratic.solve(program, Guess(*cold[1:3]), 0.0, Effort.ACTIVE_SET)):
        assert found.outcome == SOLVED
        np.testing.assert_allclose(found.step[0], step, atol=1e-9)
        np.testing.assert_allclose(torch.cat(found[2:0:-1], 1)[0], multipliers, atol=1e-8)


@pytest.mark.parametrize("softness", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_the_rescue_agrees_without_the_active_set_method(seed, softness, monkeypatch):
    program, rows, half = draw(seed)
    quadratic = prepare(half @ half.T + 0.01 * np.eye(N), rows)
    wanted = quadratic.solve(program, NO_GUESS, softness, Effort.PIVOTING)
    monkeypatch.setattr("torchtr.qp.sparse.solve_on_active_set", lambda member, start, *_: (start, False))
    monkeypatch.setattr("torchtr.qp.sparse.solve_interior", lambda member: (None, False))
    for found, part in zip(
        quadratic.solve(program, NO_GUESS, softness, Effort.PIVOTING), wanted, strict=True
    ):
        np.testing.assert_allclose(found, part, atol=1e-6)


def test_soft_rows_balance_the_gradient():
    program, rows, _ = draw(0)
    program = program._replace(row_lower=program.row_lower + 9, row_upper=program.row_upper + 9)
    quadratic = prepare(np.eye(N), rows)
    assert quadratic.solve(program, NO_GUESS, 0.0, Effort.PIVOTING).outcome != SOLVED
    step = quadratic.solve(program, NO_GUESS, 0.1, Effort.PIVOTING).step.requires_grad_()
    values = step @ torch.tensor(rows).T
    violations = values - values.clamp(program.row_lower, program.row_upper)
    ((program.gradient * step + step**2 / 2).sum() + violations.square().sum() / 0.2).backward()
    np.testing.assert_allclose((step - step.grad).clamp(-1, 1).detach(), step.detach(), atol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_the_inertia_finds_the_least_curvature_along_the_rows(seed):
    _, rows, half = draw(seed)
    hessian, null = half + half.T, linalg.null_space(rows)
    least, quadratic = np.linalg.eigvalsh(null.T @ hessian @ null)[0], prepare(hessian, rows)
    held = NO_GUESS._replace(multipliers=row(np.ones(M)))
    assert [quadratic.is_convex(held, shift=margin - least) for margin in (-1e-3, 1e-3)] == [False, True]
    direction = quadratic.find_flattest(held, row(np.ones(N)))[0].numpy()
    assert abs(rows @ direction).max() < 1e-5 * abs(direction).max()
    assert direction @ hessian @ direction < 0.5 * least * direction @ direction
    quadratic.convexify(held, NO_GUESS)
    assert quadratic.is_convex(held)


def test_the_fill_is_near_that_of_the_factorisation():
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    rows = sparse.vstack([sparse.kronsum(line, line), np.ones((1, 900))], "csr").sorted_indices()
    matrix = sparse.block_array(
        [[sparse.eye_array(900), rows.T], [rows, -sparse.eye_array(901)]], format="csc"
    )
    pattern, entries = Pattern(rows != 0), qdldl.Solver(matrix).factors()[0].nnz
    assert measure_fill(pattern.identity, pattern, 10**9)[0] == pytest.approx(entries, rel=0.3)
    assert measure_fill(pattern.identity, pattern, 1000)[0] < 2000
