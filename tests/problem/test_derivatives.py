"""Derivatives of code that torch.func cannot transform."""

import warnings

import numpy as np
import pytest
import torch
from torch.autograd.function import once_differentiable

from tests.common import assert_near, tensor, variable
from torchtr import TRNLP, eq, ge, le, minimize


class OldStyle(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(context, seed):
        return 2 * context.saved_tensors[0] * seed


class Once(OldStyle):
    backward = staticmethod(once_differentiable(OldStyle.backward))


class ThroughNumpy(OldStyle):
    @staticmethod
    def backward(context, seed):
        return seed.new_tensor(
            2 * np.multiply(context.saved_tensors[0].numpy(force=True), seed.cpu().numpy())
        )


def written(x):
    fresh = torch.zeros(x.shape, dtype=x.dtype)
    for place in range(x.shape[-1]):
        fresh[..., place] = x[..., place] ** 2
    return fresh


def from_derivative(x):
    t = torch.ones(x.shape, dtype=x.dtype, requires_grad=True)
    return torch.autograd.grad((x * t).square().sum() / 2, t, create_graph=True)[0]


SQUARES = {
    "item": lambda x: x * x * (1.0 if x.sum().item() < 1e9 else 0.0),
    "branch": lambda x: x * x if x.sum() > 0 else x.square(),
    "written": written,
    "old style": OldStyle.apply,
    "once differentiable": Once.apply,
    "numpy": ThroughNumpy.apply,
    "input derivative": from_derivative,
}


@pytest.mark.parametrize("square", SQUARES.values(), ids=SQUARES)
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("door", ["TRNLP", "minimize"])
def test_awkward_code(square, batched, door, qp):
    x = variable([[1.0, 0.5], [0.2, 2]] if batched else [1.0, 0.5])

    def both(x):
        return -(x * tensor([3, 4])).sum(-1), [le(square(x).sum(-1), 1), le(square(x), 4)]

    with warnings.catch_warnings(record=True, action="always") as caught:
        if door == "TRNLP":
            result = TRNLP([x], batched=batched, qp=qp).solve(lambda: both(x))
        else:
            x = (result := minimize(both, x, batched=batched, qp=qp)).x
    assert len(caught) == (batched and door == "minimize")
    assert_near(x, [0.6, 0.8])
    assert_near(result.multipliers[0], 2.5)


def test_exact_is_refused_without_second_derivatives():
    x = variable([1.0, 2])
    with pytest.raises(ValueError, match="second derivatives.*bfgs"):
        TRNLP([x], hessian="exact").solve(lambda: ThroughNumpy.apply(x).sum())


def test_auto_copes_with_a_missing_or_infinite_hessian(qp):
    points = tensor([[0, 0], [2, 0], [1, 3**0.5]])
    result = minimize(lambda x: torch.cdist(x[None], points).sum(), tensor([0.3, 0.1]), qp=qp)
    assert_near(result.x, points.mean(0))
    result = minimize(lambda x: x**1.5 - 3 * x, tensor(0.0), lower=0, qp=qp)
    assert_near(result.x, 4)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_many_rows_take_a_pass_for_each_variable(hessian, qp):
    """The best uniform fit of t³ by a parabola errs by ¼ (Chebyshev)."""
    t, passes = torch.linspace(-1, 1, 2001, dtype=torch.float64), []

    def constraints(x):
        error = x[0] + x[1] * t + x[2] * t**2 - t**3
        error.register_hook(lambda _: passes.append(None))
        return [le(error, x[3]), ge(error, -x[3])]

    result = minimize(lambda x: x[3], tensor([0, 0, 0, 0]), constraints, hessian=hessian, qp=qp)
    assert_near(result.x, [0, 0.75, 0, 0.25])
    assert len(passes) <= 3 * result.evaluations


def test_complex_equality():
    result = minimize(lambda z: 0, torch.tensor(1 + 1j, dtype=torch.complex128), lambda z: eq(z * z, -4))
    assert_near(torch.view_as_real(result.x), [0, 2])


def test_the_rounding_of_a_singular_hessian_in_float32_fails_no_subproblem():
    weights, data = torch.tensor([1.1, 1.7, 2.3]), torch.tensor([1.5, -0.3, -2.2])
    result = minimize(lambda x: (x @ weights - data).cosh().sum(), torch.zeros(3, 3), compile=False)
    assert result.success and result.iterations <= 8 and not result.qp_rescues
    assert_near(result.x @ weights, data, 1e-4)
