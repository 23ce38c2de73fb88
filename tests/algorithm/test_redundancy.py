"""Redundant equalities in float32, where their rounding makes them contradict each other."""

import pytest
import torch

from torchtr import Status, eq, minimize


@pytest.mark.parametrize("seed", range(3))
def test_an_orthonormal_matrix_takes_no_longer_than_in_float64(seed):
    generator = torch.Generator().manual_seed(seed)
    root, start = torch.randn(2, 12, 12, generator=generator, dtype=torch.float64) / 12**0.5
    matrix, weights = root @ root.T, torch.linspace(1, 2, 5, dtype=torch.float64)
    single, double = (
        minimize(
            lambda w: -(w @ matrix.to(w) * w).sum(1) @ weights.to(w),
            start[:5].to(dtype),
            lambda w: eq(w @ w.T, torch.eye(5, dtype=w.dtype)),
        )
        for dtype in (torch.float32, torch.float64)
    )
    assert single.status == Status.OPTIMAL
    assert float(single.loss) == pytest.approx(-float(torch.linalg.eigvalsh(matrix)[-5:] @ weights), rel=1e-5)
    assert single.iterations <= 2 * double.iterations


def project(offset):
    generator = torch.Generator().manual_seed(0)
    mix, rows = torch.randn(12, 8, generator=generator), torch.randn(8, 30, generator=generator)
    inside, targets = torch.randn(30, generator=generator), torch.randn(3, 30, generator=generator)
    matrix = mix @ rows
    limits = matrix @ inside + offset * (torch.arange(12) == 11)
    result = minimize(
        lambda x, target: (x - target).square().sum(),
        torch.zeros(3, 30),
        lambda x, _: eq(matrix @ x, limits),
        args=(targets,),
        batched=True,
    )
    return result, targets - (targets - inside) @ torch.linalg.pinv(rows) @ rows


def test_combinations_of_rows_change_nothing():
    result, wanted = project(0.0)
    assert (result.status == Status.OPTIMAL).all()
    torch.testing.assert_close(result.x, wanted, atol=1e-4, rtol=0)


def test_a_combination_that_contradicts_the_others_is_kept():
    assert (project(0.1)[0].status > Status.OPTIMAL).all()


def test_units_from_far_away_excuse_no_violation():
    """The two rows contradict each other by 0.01, which rounding could excuse only at the start."""
    for seed in range(4):
        start = 1e6 * torch.randn(6, generator=torch.Generator().manual_seed(seed))
        result = minimize(
            lambda x: (x - 1).square().sum(), start, lambda x: [eq(x.sum(), 1), eq(x.sum(), 1.01)]
        )
        assert result.status != Status.OPTIMAL
        assert '"constraints[' in result.message
