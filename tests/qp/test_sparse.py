"""Sparse programs against DAQP and against dense algebra."""

import daqp
import numpy as np
import pytest
import qdldl
import torch
from scipy import linalg, sparse

from torchtr.linalg import LowRank, Pattern, Sparse
from torchtr.qp import SOLVED, Guess, ProgramVectors, Quadratic, SparseTask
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
    return Quadratic.of(hessian, to_sparse(rows), row(np.ones(N)), row(1.0))


def pose(program, guess, softness=0.0, is_thorough=True):
    return SparseTask(program, guess, row(softness), torch.tensor([is_thorough]))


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
    cold = quadratic.solve(pose(program, NO_GUESS))
    for found in (cold, quadratic.solve(pose(program, Guess(*cold[1:3]), is_thorough=False))):
        assert found.outcome == SOLVED
        np.testing.assert_allclose(found.step[0], step, atol=1e-9)
        np.testing.assert_allclose(torch.cat(found[2:0:-1], 1)[0], multipliers, atol=1e-8)


@pytest.mark.parametrize("softness", [0.0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_pivots_and_qdldl_through_python_agree(seed, softness, monkeypatch):
    program, rows, half = draw(seed)
    quadratic, task = prepare(half @ half.T + 0.01 * np.eye(N), rows), pose(program, NO_GUESS, softness)
    wanted = quadratic.solve(task)
    monkeypatch.setattr("torchtr.qp.sparse.find_qdldl", tuple)
    for pivots in (False, True):
        for found, part in zip(quadratic.solve(task, pivots), wanted, strict=True):
            np.testing.assert_allclose(found, part, atol=1e-9)


def test_an_error_in_a_stand_in_is_raised_after_the_kernel(monkeypatch):
    program, rows, _ = draw(0)
    monkeypatch.setattr("scipy.sparse.linalg.splu", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        prepare(np.eye(N), rows).solve(pose(program, NO_GUESS), pivots=True)


def test_soft_rows_balance_the_gradient():
    program, rows, _ = draw(0)
    program = program._replace(row_lower=program.row_lower + 9, row_upper=program.row_upper + 9)
    quadratic = prepare(np.eye(N), rows)
    assert quadratic.solve(pose(program, NO_GUESS)).outcome != SOLVED
    step = quadratic.solve(pose(program, NO_GUESS, 0.1)).step.requires_grad_()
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
    shifts = [row(np.full(N, margin - least)) for margin in (-1e-3, 1e-3)]
    assert [quadratic.is_convex(held, shift) for shift in shifts] == [False, True]
    direction = quadratic.find_flattest(held, row(np.ones(N)))[0].numpy()
    assert abs(rows @ direction).max() < 1e-5 * abs(direction).max()
    assert direction @ hessian @ direction < 0.5 * least * direction @ direction
    assert quadratic.convexify(held, NO_GUESS).is_convex(held, 0 * shifts[0])


def test_the_fill_is_near_that_of_the_factorisation():
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    rows = sparse.vstack([sparse.kronsum(line, line), np.ones((1, 900))], "csr").sorted_indices()
    matrix = sparse.block_array(
        [[sparse.eye_array(900), rows.T], [rows, -sparse.eye_array(901)]], format="csc"
    )
    pattern, entries = Pattern(rows != 0), qdldl.Solver(matrix).factors()[0].nnz
    assert measure_fill(pattern.identity, pattern, 10**9)[0] == pytest.approx(entries, rel=0.3)
    assert measure_fill(pattern.identity, pattern, 1000)[0] < 2000
