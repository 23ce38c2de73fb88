"""Solves under torch.func and forward-mode autograd, against the same transform of a formula."""

from functools import partial

import pytest
import torch
from torch import func, nn
from torch.autograd.functional import jacobian
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torchtr.transforms
from tests.common import tensor
from torchtr import Status, between, le, minimize, prepare

pytestmark = pytest.mark.filterwarnings("error:the gradient of", "error:torch.func.vmap")
assert_near = partial(assert_close, atol=1e-6, rtol=0)


def random(*shape, seed=0):
    return 2 * torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def distance(x, point):
    return (x - point).square().sum()


def in_ball(x, *_):
    return le(x @ x, 1)


def outputs(result):
    return torch.cat([result.x, result.loss[None], result.multipliers[None]])


def by_formula(point):
    length = point.norm().clamp_min(1)
    return torch.cat([point / length, (length - 1).square()[None], (length - 1)[None]])


PREPARED = prepare(distance, [0.0] * 3, in_ball, args=(random(3),), multiplier_grad=True)
LAYERS = {
    "args": lambda point: outputs(
        minimize(distance, [0.0] * 3, in_ball, args=(point,), multiplier_grad=True)
    ),
    "captured": lambda point: outputs(
        minimize(lambda x: distance(x, point), 0 * point, in_ball, multiplier_grad=True)
    ),
    "prepared": lambda point: outputs(PREPARED([0.0] * 3, args=(point,))),
}


def total(layer):
    return lambda point: layer(point) @ torch.arange(5.0).double()


TRANSFORMS = {
    "grad": lambda layer: func.grad(total(layer))(random(3)),
    "jacrev": lambda layer: func.jacrev(layer)(random(3)),
    "jacfwd": lambda layer: func.jacfwd(layer)(random(3)),
    "jvp": lambda layer: func.jvp(layer, (random(3),), (random(3, seed=1),)),
    "vmap": lambda layer: func.vmap(layer, 1)(random(3, 4)),
    "vmap of vmap": lambda layer: func.vmap(func.vmap(layer))(random(2, 4, 3)),
    "vmap of grad": lambda layer: func.vmap(func.grad(total(layer)))(random(4, 3)),
    "grad of vmap": lambda layer: func.grad(lambda points: func.vmap(total(layer))(points).sum())(
        random(4, 3)
    ),
    "vmap of jacrev": lambda layer: func.vmap(func.jacrev(layer))(random(4, 3)),
    "vmap of jacfwd": lambda layer: func.vmap(func.jacfwd(layer))(random(4, 3)),
    "jacrev of vmap": lambda layer: func.jacrev(func.vmap(layer))(random(2, 3)),
    "backward of vmap": lambda layer: jacobian(func.vmap(total(layer)), random(4, 3)),
    "vectorised": lambda layer: jacobian(layer, random(3), vectorize=True),
    "forward mode": lambda layer: jacobian(layer, random(3), vectorize=True, strategy="forward-mode"),
}


@pytest.mark.parametrize("layer", LAYERS)
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_each_transform(layer, transform):
    assert_near(TRANSFORMS[transform](LAYERS[layer]), TRANSFORMS[transform](by_formula))


def test_the_gradient_is_differentiable_by_its_seed():
    arguments = random(3), random(3, seed=1)
    assert_near(*(torch.autograd.functional.jvp(layer, *arguments) for layer in (LAYERS["args"], by_formula)))


@pytest.mark.parametrize("outer", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("inner", [func.jacrev, func.jacfwd])
@pytest.mark.parametrize("place", [0, 3], ids=["x", "loss"])
def test_second_derivatives_are_refused(outer, inner, place):
    with pytest.raises(RuntimeError, match="first derivatives only"):
        outer(inner(lambda point: LAYERS["args"](point)[place]))(random(3))


def test_vmap_solves_one_batch_and_gives_each_its_status(monkeypatch):
    sizes, solve = [], torchtr.transforms.solve_functions
    monkeypatch.setattr(
        torchtr.transforms, "solve_functions", lambda *given: sizes.append(len(given[1])) or solve(*given)
    )

    def layer(radius):
        result = minimize(lambda x: distance(x, 3), [0.5], lambda x: le(x @ x, radius))
        assert len(result.message) == 3
        return result.x, result.status, result.success

    x, status, success = func.vmap(layer)(tensor([1.0, -1, 4]))
    assert sizes == [3] and status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL]
    assert_near(x[success], tensor([[1.0], [2.0]]))


def test_a_batch_with_bounds_limits_and_dicts_under_vmap():
    def layer(points, limit, lower):
        return minimize(
            lambda x, point, factor: distance(x["u"], factor * point) + (x["v"] - 9) ** 2,
            {"u": torch.zeros_like(points), "v": torch.zeros(len(points), dtype=torch.float64)},
            {"band": lambda x, *_: between(x["v"], 0, limit)},
            args=(points, 2.0),
            lower={"u": lower},
            batched=True,
        ).x

    def formula(points, limit, lower):
        return {"u": (2 * points).maximum(lower), "v": limit.expand(len(points))}

    given = random(4, 2, 3), random(4, seed=1).abs(), random(3, seed=2)
    assert_near(*(func.vmap(func.jacrev(own, (0, 1, 2)), (0, 0, None))(*given) for own in (layer, formula)))


def test_per_sample_gradients_of_a_module_inside_the_loss():
    torch.manual_seed(0)
    model = nn.Linear(2, 3).double()
    weights = {name: part.detach() for name, part in model.named_parameters()}

    def by_solver(weights, row):
        return minimize(
            lambda x: distance(x, func.functional_call(model, weights, row)), [0.0] * 3, in_ball
        ).x[0]

    def exactly(weights, row):
        return by_formula(func.functional_call(model, weights, row))[0]

    assert_near(
        *(func.vmap(func.grad(own), (None, 0))(weights, 2 * random(5, 2)) for own in (by_solver, exactly))
    )


def test_kinks_and_a_warm_start_under_vmap():
    def shrink(point, earlier=None):
        return minimize(lambda x: distance(x, point) / 2 + x.abs().sum(), [1.0] * 3, warm_start=earlier)

    points, earlier = random(4, 3), shrink(random(3, seed=1))
    found = func.vmap(func.jacfwd(lambda point: shrink(point, shrink(point, earlier)).x))(points)
    assert_near(found, (points.abs() > 1).double().diag_embed())


def test_no_call_leaves_the_bounds():
    def loss(x, weight):
        assert bool((x >= 1).all())
        return weight * x.log().sum()

    assert_near(
        func.grad(lambda weight: minimize(loss, [-1.0], args=weight, lower=1, compile=False).loss)(
            tensor(2.0)
        ),
        tensor(0.0),
    )


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch does not tell its hooks for saved tensors")
@pytest.mark.parametrize("is_prepared", [False, True])
def test_a_layer_inside_nested_checkpoints(is_prepared):
    solve = PREPARED if is_prepared else partial(minimize, distance, constraints=in_ball)
    nested = partial(checkpoint, use_reentrant=False)

    def block(point):
        return solve(x0=torch.zeros_like(point), args=(point.sinh(),)).x.sin()

    point = random(3).requires_grad_()
    found = torch.autograd.grad(nested(lambda point: nested(block, point).exp(), point).sum(), point)
    assert_near(found, torch.autograd.grad(by_formula(point.sinh())[:3].sin().exp().sum(), point))
    assert func.grad(torch.sin)(tensor(0.0)) == 1  # It refuses to run under hooks that were left behind.
