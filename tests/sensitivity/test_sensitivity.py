"""Gradients through a solution, against finite differences, qpth and formulas."""

import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import grad, gradcheck
from torch.testing import assert_close

from tests.common import pass_once
from torchtr import Status, between, eq, ge, le, minimize

pytestmark = pytest.mark.filterwarnings("error:the gradient of")


def tensor(*entries, dtype=torch.float64):
    return torch.tensor(entries, dtype=dtype)


def live(*entries, dtype=torch.float64):
    return tensor(*entries, dtype=dtype).requires_grad_()


def random(*shape, seed=0):
    return torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def distance(x, target, *_):
    return (x - target).square().sum()


def onto_ball(target, **options):
    start = torch.zeros_like(target)
    return minimize(distance, start, lambda x, _: le(x @ x, 1), args=(target,), **options)


def ball_gradient(target):
    """Of the sum of the entries of `onto_ball`, by the formula for a projection."""
    target = target.detach().requires_grad_()
    return grad((target / target.norm(dim=-1, keepdim=True).clamp_min(1)).sum(), target)[0]


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"hessian": "lbfgs"}, {"qp": "qpth"}], ids=str)
def test_gradcheck_with_an_equality_an_inequality_and_a_bound_active(options):
    def layer(limits, weight, lower):
        result = minimize(
            lambda x, limits, weight: x[0] * x[3] * x[:3].sum() + weight[0] * x[2],
            tensor(1, 5, 5, 1),
            lambda x, limits, weight: [ge(x.prod(), limits[0]), eq(x @ x, limits[1]), le(x[1], limits[1])],
            args=(limits, weight),
            lower=lower,
            upper=5,
            **options,
        )
        assert result.success
        return result.x, result.loss

    assert gradcheck(layer, (live(25, 40), live(1), live(1)))


@pytest.mark.parametrize("hessian", ["auto", "bfgs"])
def test_gradcheck_of_a_batch_of_dicts_with_two_sided_limits(hessian):
    def constraints(x, target, limits):
        return {
            "fixed sides": between(x["u"][0] + x["v"], limits[0], limits[1]),
            "moving sides": between(x["u"][1], x["v"] ** 2 - limits[1], x["v"] ** 2 + limits[1]),
        }

    def layer(target, limits, upper):
        result = minimize(
            lambda x, target, _: distance(x["u"], target[:2]) + (x["v"] - target[2]).cosh(),
            {"u": torch.zeros(3, 2).double(), "v": torch.zeros(3).double()},
            constraints,
            args=(target, limits),
            upper={"v": upper},
            batched=True,
            hessian=hessian,
        )
        assert result.success.all()
        return result.x["u"], result.x["v"], result.loss

    target = live([2, 3, 1], [-2, -3, 0.1], [0.1, 0.1, 0.1])
    assert gradcheck(layer, (target, live([-0.5, 0.6], [-0.4, 0.7], [-1, 1]), live(0.3, 2, 1)))


def test_quadratic_programs_agree_with_qpth():
    qp = pytest.importorskip("qpth.qp")
    root, inside = random(4, 5, 5), random(4, 5, 1, seed=1)
    rows, equalities = random(4, 6, 5, seed=2), random(4, 2, 5, seed=3)
    data = [
        root @ root.mT + torch.eye(5),
        3 * random(4, 5, seed=4),
        rows,
        (rows @ inside)[..., 0] + 0.5,
        equalities,
        (equalities @ inside)[..., 0],
    ]
    data = [part.requires_grad_() for part in data]
    result = minimize(
        lambda x, Q, p, *_: 0.5 * x @ Q @ x + p @ x,
        torch.zeros(4, 5).double(),
        lambda x, Q, p, G, h, A, b: [le(G @ x, h), eq(A @ x, b)],
        args=data,
        batched=True,
    )
    expected, seed = qp.QPFunction(verbose=-1)(*data), random(4, 5, seed=5)
    assert (result.multipliers[0] > 0).any()
    assert_close(grad(result.x, data, seed), grad(expected, data, seed), atol=1e-5, rtol=1e-4)


def test_a_captured_module_gets_its_gradient_beside_a_failed_member():
    torch.manual_seed(0)
    model, inputs = nn.Linear(2, 3).double(), 3 * random(4, 2)
    inputs[1] = math.nan
    result = minimize(
        lambda x, row: distance(x, model(row)),
        torch.zeros(4, 3).double(),
        lambda x, _: le(x @ x, 1),
        args=(inputs,),
        batched=True,
    )
    with pytest.warns(UserWarning, match="1 of 4") as caught:
        (result.x.sum() + result.loss.sum()).backward()
    assert len(caught) == 1
    targets = model(inputs[[0, 2, 3]])
    points = targets / targets.norm(dim=1, keepdim=True).clamp_min(1)
    expected = grad(points.sum() + distance(points, targets), [model.weight, model.bias])
    assert_close((model.weight.grad, model.bias.grad), expected, atol=1e-6, rtol=1e-6)


def test_a_tensor_that_only_the_last_branch_reads_gets_its_gradient():
    shift = live(3)

    def loss(x):
        return distance(x, shift if x.item() > 1 else 3.0)

    assert_close(grad(minimize(loss, tensor(0)).x, shift)[0], tensor(1))


def test_failed_members_give_zero_and_the_others_are_untouched():
    target, radius = 2 * random(4, 3), live(1, -1, 1, 1)
    target[2] = math.nan
    target.requires_grad_()
    result = minimize(
        distance, torch.ones(4, 3).double(), lambda x, _, r: le(x @ x, r), args=(target, radius), batched=True
    )
    assert result.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.NON_FINITE, Status.OPTIMAL]
    with pytest.warns(UserWarning, match="2 of 4"):
        result.x.sum().backward()
    assert not target.grad[1:3].any() and not radius.grad[1:3].any()
    assert_close(target.grad[[0, 3]], ball_gradient(target[[0, 3]]), atol=1e-6, rtol=0)


@pytest.mark.parametrize("captured", [False, True])
def test_a_lone_failure_gives_zero(captured):
    radius = live(-1)
    args = () if captured else (radius,)
    result = minimize(lambda x, *_: x.sum(), tensor(1), lambda x, r=radius: le(x * x, r), args=args)
    with pytest.warns(UserWarning, match="did not succeed"):
        result.x.backward()
    assert radius.grad.tolist() == [0]


def test_nothing_live_means_no_graph_and_no_further_call():
    calls = []

    def loss(x, target):
        calls.append(x)
        return distance(x, target)

    result = minimize(loss, live(0, 0), args=(tensor(1, 2),))
    assert not result.x.requires_grad and not result.loss.requires_grad
    assert len(calls) == result.evaluations
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            result = onto_ball(live(3, 4) * 1)
        assert not result.x.requires_grad
        assert_close(result.x, tensor(0.6, 0.8))


def test_a_solve_inside_the_loss_is_differentiated_and_leaves_no_graph():
    result = minimize(lambda t: distance(onto_ball(t).x, tensor(0, 1)) + (t @ t - 4) ** 2, tensor(3, 1))
    assert not result.x.requires_grad
    assert_close(result.x, tensor(0, 2), atol=1e-6, rtol=0)


@pytest.mark.parametrize("field", ["x", "loss"])
def test_second_order_raises(field):
    target = live(3, 4)
    (gradient,) = grad(getattr(onto_ball(target), field).sum(), target, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        grad(gradient[0], target)


class Product(torch.autograd.Function):
    """a·b², with a backward that can be differentiated."""

    @staticmethod
    def forward(ctx, a, b):
        ctx.save_for_backward(a, b)
        return a * b * b

    @staticmethod
    def backward(ctx, seed):
        a, b = ctx.saved_tensors
        return seed * b * b, 2 * seed * a * b


class BackwardOnce(Product):
    backward = staticmethod(torch.autograd.function.once_differentiable(Product.backward))


class InNumPy(Product):
    @staticmethod
    def backward(ctx, seed):
        a, b, seed = (part.detach().numpy() for part in (*ctx.saved_tensors, seed))
        return torch.from_numpy(seed * b * b), torch.from_numpy(2 * seed * a * b)


class Reusing(Product):
    @staticmethod
    def backward(ctx, seed):
        a, b = (part.detach() for part in ctx.saved_tensors)
        return seed * b * b, 2 * seed * a * b


def through(function, data):
    """x = -data²/2, and the loss is -data⁴/4. Only a mixed second derivative passes through `function`."""
    return minimize(lambda x, data: (x * x + function.apply(x, data)).sum(), tensor(1), args=(data,))


def test_a_custom_function_with_second_derivatives_works():
    data = live(3)
    assert_close(grad(through(Product, data).x, data)[0], tensor(-3))


@pytest.mark.parametrize("function", [BackwardOnce, InNumPy, Reusing])
def test_missing_second_derivatives_are_refused_but_the_loss_needs_none(function):
    data = live(3)
    with pytest.raises(RuntimeError, match=f"second derivatives.*{function.__name__}"):
        through(function, data).x.backward()
    assert_close(grad(through(function, data).loss, data)[0], tensor(-27))


def test_an_operation_without_a_second_derivative_is_refused():
    sites = live([0, 0], [2, 0], [1, 3])
    result = minimize(lambda x, sites: (pass_once(x) - sites).square().sum(), tensor(1, 2), args=(sites,))
    assert result.success
    with pytest.raises(RuntimeError, match="second derivatives"):
        result.x.sum().backward()


def test_layers_stack_and_data_needs_only_first_derivatives():
    data = live(1.5, 2)
    second = onto_ball(3 * onto_ball(BackwardOnce.apply(torch.ones_like(data), data)).x)
    assert_close(grad(second.x.sum(), data)[0], 2 * data * ball_gradient(data**2), atol=1e-6, rtol=0)


def test_redundant_equalities_share_their_gradient():
    limits = live(1, 1)
    result = minimize(lambda x, _: x @ x, tensor(3, 0), lambda x, b: eq(x.sum().expand(2), b), args=(limits,))
    assert_close(grad(result.x[0], limits)[0], tensor(0.25, 0.25))


def test_a_repeated_inequality_counts_once():
    target = live(3, 4)
    result = minimize(distance, tensor(0, 0), lambda x, _: le((x @ x).expand(3), 1), args=(target,))
    assert_close(grad(result.x.sum(), target)[0], ball_gradient(target), atol=1e-6, rtol=0)


def test_a_limit_that_is_only_touched_is_let_go():
    target = live(0, 1)
    result = minimize(distance, tensor(1, 0), lambda x, _: le(x[1], 1), args=(target,), lower=tensor(0, -5))
    with pytest.warns(UserWarning, match="one side only"):
        assert_close(grad(result.x.sum(), target)[0], tensor(1, 1))


@pytest.mark.parametrize(("size", "hessian"), [(2, "auto"), (500, "lbfgs")])
def test_a_flat_direction_does_not_move(size, hessian):
    total = live(2)
    result = minimize(
        lambda x, t: distance(x.sum(), t), torch.zeros(size).double(), args=total, hessian=hessian
    )
    assert_close(grad(result.x.sum(), total, retain_graph=True)[0], tensor(1))
    with pytest.warns(UserWarning, match="flat along a direction"):
        assert_close(grad(result.x[0], total)[0], tensor(1 / size))


def test_a_vertex_of_a_linear_program_follows_its_limits():
    def layer(limits):
        rows = tensor([1, 2], [3, 1])
        return minimize(
            lambda x, _: -x.sum(), tensor(0, 0), lambda x, b: le(rows @ x, b), args=limits, lower=0
        ).x

    assert gradcheck(layer, live(4, 5))


def test_units_do_not_make_a_problem_singular():
    target, weights = live(1, 2), tensor(1e7, 1e-7)
    result = minimize(lambda x, t: weights @ (x - t).square(), target.detach(), args=(target,))
    assert_close(grad(result.x.sum(), target)[0], tensor(1, 1))


def test_infinite_curvature_on_a_bound_is_harmless():
    slopes = live(-1, 3)
    result = minimize(lambda x, s: (x**1.5 - s * x).sum(), tensor(1, 1), args=(slopes,), lower=0)
    assert result.x[0] == 0
    assert_close(grad(result.x.sum(), slopes)[0], tensor(0, 8 / 3), atol=1e-6, rtol=0)


def test_many_variables_go_without_a_matrix():
    n = 20_000
    target, weights = random(n).requires_grad_(), 1 + random(n, seed=1).square()
    total, lower = live(0.5), live(0)

    result = minimize(
        lambda x, target, _: weights @ (x - target).square(),
        torch.ones(n).double(),
        lambda x, _, total: eq(x.mean(), total),
        args=(target, total),
        lower=lower,
    )
    assert result.success
    # On a known face the solution is linear in the data.
    free, seed = result.x > 0, random(n, seed=2)
    shift = (n * total - target[free].sum() - lower * (~free).sum()) / (1 / weights[free]).sum()
    expected, data = torch.where(free, target + shift / weights, lower), (target, total, lower)
    assert_close(grad(result.x, data, seed), grad(expected, data, seed), atol=1e-5, rtol=1e-5)


def test_a_batch_in_chunks(monkeypatch):
    monkeypatch.setattr("torchtr.planning.place.CHUNK_MEMBERS", 7)
    target = random(20, 3).requires_grad_()
    onto_ball(target, batched=True).x.sum().backward()
    assert_close(target.grad, ball_gradient(target), atol=1e-6, rtol=0)


def test_a_hessian_that_is_not_finite_gives_zero_and_a_warning():
    slopes = live([0], [3])
    result = minimize(
        lambda x, s: (x.abs() ** 1.5 - s * x).sum(), tensor([0], [1]), args=slopes, batched=True
    )
    with pytest.warns(UserWarning, match=r"member 0 \(1 of 2.*NaN or infinite"):
        assert_close(grad(result.x.sum(), slopes)[0], tensor([0], [8 / 3]), atol=1e-6, rtol=0)


def test_float32():
    target = random(8, 3).float().requires_grad_()
    result = onto_ball(target, batched=True)
    assert result.x.dtype == result.loss.dtype == torch.float32
    assert_close(grad(result.x.sum(), target)[0], ball_gradient(target), atol=1e-3, rtol=0)


def test_complex_variables():
    def layer(target):
        start = torch.ones_like(target.detach())
        return minimize(
            lambda z, t: (z - t).abs().square().sum(), start, lambda z, _: le(z.abs(), 1), args=target
        ).x

    assert gradcheck(layer, live(2 + 1j, dtype=torch.complex128))


def test_best_keeps_the_graph():
    tilt = live(0.1)
    best = minimize(lambda x: ((x * x - 1) ** 2 + tilt * x).sum(), tensor([1], [-1]), batched=True).best()
    x = np.roots([4, 0, -4, 0.1]).min()
    assert_close(grad(best.x + best.loss, tilt)[0], tensor(x - 1 / (12 * x * x - 4)))


def test_the_vmap_fallback_has_gradients_too():
    target = (3 * random(3, 2)).requires_grad_()

    def constraints(x, target):
        return le(x @ x, 1 if target[0].item() < 100 else 2)

    with pytest.warns(UserWarning, match="one by one"):
        result = minimize(distance, torch.zeros(3, 2).double(), constraints, args=(target,), batched=True)
    assert_close(grad(result.x.sum(), target)[0], ball_gradient(target), atol=1e-6, rtol=0)


def test_a_constraint_on_captured_tensors_alone_is_reported_and_gets_no_gradient():
    target = live(1, 2)
    with pytest.warns(UserWarning, match="no gradient with respect to the parameters"):
        result = minimize(lambda x: distance(x, target), tensor(0, 0), lambda x: eq(target.sum(), 3))
    assert_close(grad(result.x.sum(), target)[0], tensor(1, 1))


def test_a_captured_tensor_does_not_hide_a_cut_graph():
    target = live(1, 2)
    with pytest.raises(ValueError, match="has no gradient"):
        minimize(lambda x: distance(x.detach(), target), tensor(0, 0))


def test_every_tensor_is_made_on_the_device_of_the_data():
    target, lower = (2 * random(3, 2)).requires_grad_(), live(-5)
    with torch.device("meta"), warnings.catch_warnings(action="error"):
        onto_ball(target, batched=True, lower=lower).x.sum().backward()
    assert_close(target.grad, ball_gradient(target), atol=1e-6, rtol=0)
