"""Each kind of matrix against NumPy's arithmetic on the same entries."""

import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from torchtr.linalg import Dense, LowRank, MatrixFree, Operator, Pattern, Sparse, times

RANDOM = np.random.default_rng(0)
ROWS = RANDOM.normal(size=(4, 6)) * (RANDOM.random((4, 6)) < 0.6)
BASIS, MIDDLE, DIAGONAL = RANDOM.normal(size=(2, 6)), np.array([[1, 0.3], [0.3, -0.1]]), 1 + RANDOM.random(6)
SYMMETRIC = np.diag(DIAGONAL) + BASIS.T @ MIDDLE @ BASIS
VECTOR, WEIGHTS, UNITS = RANDOM.normal(size=6), RANDOM.normal(size=4), 2.0 ** RANDOM.integers(-3, 4, 6)


def member(array):
    return torch.from_numpy(np.array(array)).unsqueeze(0)


def make_sparse(entries):
    structure = csr_array(entries)
    return Sparse(member(structure.data), Pattern(structure))


def assert_equals(found, wanted):
    np.testing.assert_allclose(found[0].numpy(), wanted, rtol=1e-12, atol=1e-13)


JACOBIANS = {
    "dense": lambda entries: Dense(member(entries)),
    "sparse": make_sparse,
    "matrix-free": lambda entries: MatrixFree(Operator.of(member(entries)[0]), entries.shape[1]),
}
HESSIANS = {
    "dense": Dense(member(SYMMETRIC)),
    "sparse": make_sparse(SYMMETRIC),
    "low rank": LowRank(member(DIAGONAL), member(BASIS), member(MIDDLE)),
}


@pytest.mark.parametrize("kind", JACOBIANS)
def test_a_jacobian(kind):
    rows = JACOBIANS[kind](ROWS)
    assert_equals(rows.to_dense(), ROWS)
    assert_equals(rows.times(member(VECTOR)), ROWS @ VECTOR)
    assert_equals(rows.transposed_times(member(WEIGHTS)), WEIGHTS @ ROWS)
    assert_equals(rows.measure_rows(), np.linalg.norm(ROWS, axis=1))
    assert_equals(rows.divide_rows(member(WEIGHTS)).to_dense(), ROWS / WEIGHTS[:, None])
    scaled = rows.scale_columns(member(UNITS))
    assert_equals(scaled.to_dense(), ROWS * UNITS)
    assert_equals(scaled.times(member(VECTOR)), (ROWS * UNITS) @ VECTOR)
    assert_equals(scaled.to_operator(0).select(torch.tensor([2, 0])).unsqueeze(0), (ROWS * UNITS)[[2, 0]])
    sizes = rows.abs().times(member(UNITS))[0].numpy()
    assert (sizes <= abs(ROWS) @ UNITS + 1e-12).all() and (sizes >= abs(ROWS @ UNITS) - 1e-12).all()


@pytest.mark.parametrize("kind", JACOBIANS)
def test_a_member_that_is_not_kept_is_zero_even_where_it_was_not_finite(kind):
    broken = JACOBIANS[kind](np.where(ROWS > 0, np.nan, ROWS))
    assert_equals(broken.keep_members(torch.tensor([False])).times(member(VECTOR)), np.zeros(4))
    assert_equals(JACOBIANS[kind](ROWS).keep_members(torch.tensor([True])).to_dense(), ROWS)


@pytest.mark.parametrize("kind", HESSIANS)
def test_a_hessian(kind):
    hessian = HESSIANS[kind]
    assert_equals(times(hessian, member(VECTOR)), SYMMETRIC @ VECTOR)
    assert_equals(hessian.add_diagonal(member(UNITS)).to_dense(), SYMMETRIC + np.diag(UNITS))
    magnitudes = np.diag(DIAGONAL) if kind == "low rank" else abs(SYMMETRIC)
    assert_equals(hessian.times_magnitudes(member(VECTOR)), magnitudes @ abs(VECTOR))


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_an_exact_hessian(kind):
    assert_equals(HESSIANS[kind].change_units(member(UNITS)).to_dense(), SYMMETRIC * np.outer(UNITS, UNITS))
    broken = HESSIANS[kind].add_diagonal(member(np.full(6, np.inf)))
    assert HESSIANS[kind].find_finite().tolist() == [True] and broken.find_finite().tolist() == [False]


@pytest.mark.parametrize("kind", ["dense", "low rank"])
def test_a_hessian_is_extended_by_a_diagonal_block(kind):
    wanted = np.block([[SYMMETRIC, np.zeros((6, 4))], [np.zeros((4, 6)), np.diag(WEIGHTS)]])
    assert_equals(HESSIANS[kind].extend(member(WEIGHTS)).to_dense(), wanted)


def test_a_lifted_hessian_has_the_same_curvature_along_its_further_rows():
    hessian, rows = (
        part.to_dense()[0].numpy() for part in HESSIANS["low rank"].lift(make_sparse(ROWS), member(UNITS))
    )
    lifted = np.r_[VECTOR, rows[4:, :6] @ VECTOR]
    np.testing.assert_allclose(rows @ lifted, np.r_[ROWS @ VECTOR, 0, 0], atol=1e-12)
    assert lifted @ hessian @ lifted == pytest.approx(VECTOR @ SYMMETRIC @ VECTOR)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_the_largest_weighted_entries(kind):
    rows = JACOBIANS[kind](ROWS)
    assert_equals(rows.find_row_maxima(member(UNITS)), (abs(ROWS) * UNITS).max(1))
    assert_equals(rows.find_column_maxima(member(abs(WEIGHTS))), abs(ROWS * WEIGHTS[:, None]).max(0))


def test_products_estimate_the_lengths_of_scaled_rows_and_draw_from_no_shared_generator():
    units, before = 10.0 ** np.arange(-6, 6, 2), torch.get_rng_state()
    found = JACOBIANS["matrix-free"](ROWS).scale_columns(member(units)).measure_rows()[0].numpy()
    lengths = np.linalg.norm(ROWS * units, axis=1)
    assert (found <= 3 * lengths).all() and (3 * found >= lengths).all()
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize("kind", HESSIANS)
def test_a_diagonal_of_the_same_kind(kind):
    made = HESSIANS[kind].make_diagonal(member(UNITS))
    assert type(made) is type(HESSIANS[kind])
    assert_equals(made.to_dense(), np.diag(UNITS))
    assert_equals(made.get_diagonal(), UNITS)
