"""The compiled factorisations against LAPACK's."""

import pytest
import torch

from torchtr.compiler import fused
from torchtr.linalg.factorisations import decompose, decompose_singular, find_dependence


def draw(m, n):
    """Ordinary matrices, and then graded, huge, tiny, singular, diagonal and zero ones."""
    a = torch.randn(9, m, n, dtype=torch.float64, generator=torch.Generator().manual_seed(m + n))
    a[2] *= torch.logspace(0, -12, n, dtype=torch.float64)
    a[3], a[4], a[5] = 1e200 * a[3], 1e-200 * a[4], a[5, :, :1] * a[5, :1]
    a[6], a[7], a[8] = torch.eye(m, n), 0.0, 1.0
    return a


def assert_within_rounding(found, wanted, matrices):
    sizes = matrices.abs().amax((1, 2)).view(-1, *[1] * (found.dim() - 1))
    assert ((found - wanted).abs() <= 1e-13 * sizes).all()


@pytest.mark.parametrize("n", [1, 2, 3, 7, 30])
def test_eigenvalues_and_eigenvectors(n):
    a = draw(n, n)
    a = a + a.mT
    values, vectors = fused(decompose)(a)
    assert_within_rounding(values, torch.linalg.eigvalsh(a), n * a)
    assert_within_rounding(vectors * values.unsqueeze(1) @ vectors.mT, a, n * a)
    torch.testing.assert_close(vectors.mT @ vectors, torch.eye(n).expand_as(a).double(), atol=1e-13, rtol=0)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 4), (3, 5), (5, 5), (40, 6)])
def test_singular_values_and_vectors(m, n):
    a = draw(m, n)
    left, values, right = fused(decompose_singular)(a)
    assert_within_rounding(values, torch.linalg.svdvals(a), a)
    assert_within_rounding(left * values.unsqueeze(1) @ right, a, a)
    identity = torch.eye(min(m, n), dtype=torch.float64).expand(2, -1, -1)
    torch.testing.assert_close((left.mT @ left)[:2], identity, atol=1e-13, rtol=0)
    torch.testing.assert_close((right @ right.mT)[:2], identity, atol=1e-13, rtol=0)


@pytest.mark.parametrize("way", [find_dependence, fused(find_dependence)], ids=["torch", "compiled"])
def test_a_row_in_the_span_of_the_tested_ones_before_it(way):
    half = 0.5**0.5
    rows = torch.tensor([[1, 0, 0], [0, 0, 1], [0, 1, 0], [half, half, 0], [0, 0, 1]], dtype=torch.float64)
    values = torch.tensor([[1, 7, 1, 2 * half, 3], [1, 7, 1, 1, 3]], dtype=torch.float64)
    is_tested = torch.tensor([True, False, True, True, True]).expand(2, -1)
    found = way(rows.expand(2, -1, -1), values, is_tested, 1e-6)
    assert found.is_dependent.tolist() == [[False, False, False, True, False]] * 2
    assert found.contradiction[:, 3].tolist() == pytest.approx([0, 1 - half], abs=1e-9)
