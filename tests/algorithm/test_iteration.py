"""The iteration against the paper's equations."""

import math

import pytest
import torch

from tests.common import HESSIANS, assert_near, hs71_constraints, hs71_loss, tensor, variable
from torchtr import TRNLP, eq, ge, le, minimize
from torchtr.algorithm.safeguards import correction


class Curves(dict):
    """A writer that keeps each tag's values."""

    def add_scalar(self, tag, value, *_, **__):
        self.setdefault(tag, []).append(float(value))


def test_one_iteration_by_hand(qp):
    """min 3x₁ + x₂²/4 − x₂ subject to x₁ = 2 and x₁ ≤ 0.6, from 0, with B = I, Δ = 1 and μ = 1.

    (2.6)-(2.7): min ½d₁² + |d₁ − 2| within 0.8 gives d₁ = (0.8, 0), and ψ falls by 0.8 − 0.32 = 0.48.
    (2.8): the inactive row allows τ = 0.6/0.8 = 0.75.
    (2.9)-(2.14): min −d₂ + ½d₂² gives s = (0.6, 1), so gᵀs + ½sᵀs = 0.8 + 0.68 = 1.48.
    (2.18): 0.6μ − 1.48 < 0.18 at μ = 1, so μ rises: to 2·1.48/0.6 = 74/15, which meets (2.19).
    (2.17): Pred = 2.96 − 1.48 = 1.48 and Ared = 2.96 − 1.05 = 1.91.
    (2.20): r ≥ 0.9, so Δ = 2‖s‖ = 2.
    """
    x, curves = variable([0.0, 0]), Curves()
    optimizer = TRNLP([x], lambda: [eq(x[0], 2), le(x[0], 0.6)], variant="paper", qp=qp, writer=curves)

    def closure():
        return 3 * x[0] + x[1] ** 2 / 4 - x[1]

    optimizer.step(closure)
    assert_near(x, [0.6, 1], 1e-9)
    optimizer.step(closure)
    assert curves["trnlp_step/tau"][0] == pytest.approx(0.75)
    assert curves["trnlp/penalty"][0] == pytest.approx(74 / 15)
    assert curves["trnlp/ratio"][0] == pytest.approx(1.91 / 1.48)
    assert curves["trnlp/radius"] == pytest.approx([1, 2])


@pytest.mark.parametrize(("norm", "expected"), [("inf", [0.5, 0.5]), ("l1", [1.0, 1.0])])
def test_the_normal_step_uses_the_chosen_norm(norm, expected, qp):
    """min ½‖d‖² + ‖(3, 3) − d‖ has d = (½, ½) in the L∞ norm, and (1, 1) in L1."""
    x = variable([0.0, 0])
    TRNLP([x], lambda: eq(x, 3), variant="paper", radius=10, norm=norm, qp=qp).step(lambda: 0)
    assert_near(x, expected, 1e-5)


def test_correction_restores_fast_convergence(monkeypatch, qp):
    """Powell's example of the Maratos effect: the Newton step raises both the loss and the violation."""

    def errors():
        found = []
        minimize(
            lambda x: 2 * (x @ x - 1) - x[0],
            tensor([math.cos(0.5), math.sin(0.5)]),
            lambda x: eq(x @ x, 1),
            penalty=50,
            qp=qp,
            compile=False,  # A program would keep the constant that is changed below.
            callback=lambda result: found.append((result.x - tensor([1, 0])).norm().item()),
        )
        return found

    assert errors()[4] < 1e-8
    monkeypatch.setattr(correction, "MAX_CORRECTIONS", 0)
    assert errors()[4] > 0.1


def test_exact_hessian_converges_quadratically_though_indefinite(qp):
    errors = []
    solution = minimize(hs71_loss, tensor([1, 5, 5, 1]), hs71_constraints, lower=1, upper=5, tol=1e-13).x
    minimize(
        hs71_loss,
        tensor([1, 5, 5, 1]),
        hs71_constraints,
        lower=1,
        upper=5,
        hessian="exact",
        qp=qp,
        callback=lambda result: errors.append((result.x - solution).norm().item()),
    )
    close = [(old, new) for old, new in zip(errors, errors[1:], strict=False) if 1e-7 < old < 0.1]
    assert close
    assert all(new < 2 * old**2 for old, new in close)


def batch(size, **options):
    targets = torch.linspace(-1, 3, size, dtype=torch.float64, device="cpu")
    x0 = torch.ones(size, 3, dtype=torch.float64, device="cpu")
    return minimize(
        lambda x, target: x[0] * x[1] + x[2],
        x0,
        lambda x, target: [le(x @ x, target), ge(x.sum(), -1)],
        args=(targets,),
        lower=-1,
        batched=True,
        **options,
    )


@pytest.mark.parametrize("backend", ["native", "qpth"])
@pytest.mark.parametrize("hessian", HESSIANS)
def test_no_tensor_takes_the_default_device(hessian, backend):
    expected = batch(4, hessian=hessian, qp=backend)
    x = variable([1.0, 5, 5, 1])
    with torch.device("meta"):
        result = batch(4, hessian=hessian, qp=backend)
        assert TRNLP([x], lambda: hs71_constraints(x), lower=1, upper=5).solve(lambda: hs71_loss(x)).success
        assert len(result.message) == 4
    assert torch.equal(result.x, expected.x)


def test_multipliers_of_almost_zero_do_not_erase_the_penalty():
    """The smallest circle around points far from the start. Three lie on it, and its radius is 100."""
    random = torch.Generator().manual_seed(0)
    angles = torch.rand(40, 1, generator=random) + torch.arange(15) * 2 * torch.pi / 3
    radii = torch.cat([torch.ones(40, 3), torch.rand(40, 12, generator=random)], 1)
    points = 5000 + torch.view_as_real(torch.polar(100 * radii, angles + (radii < 1) * 9 * radii)).double()
    result = minimize(
        lambda x, _: x[2],
        torch.zeros(40, 3).double(),
        lambda x, own: le((own - x[:2]).norm(dim=1), x[2]),
        args=(points,),
        batched=True,
        max_iter=75,
    )
    assert result.success.all()
    torch.testing.assert_close(result.loss, torch.full_like(result.loss, 100), rtol=1e-5, atol=0)
