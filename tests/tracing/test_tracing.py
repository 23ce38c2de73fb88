"""Traced values and derivatives against autograd's, and the ways back to autograd."""

# ruff: noqa: SIM905
import math
import warnings

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.common import build_problem
from torchtr import between, ge, le, minimize
from torchtr.planning.evaluator import MIN_TRUSTED_MEMBERS
from torchtr.tracing import graph
from torchtr.tracing.program import TracedProgram
from torchtr.tracing.trace import FIRST_ORDER, SECOND_ORDER, VALUES

pytestmark = pytest.mark.filterwarnings(
    "error:compile=True", "ignore:torch.func.vmap", "ignore:There is a perf"
)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


MATRIX, ORDER = normal(4, 4, seed=1), torch.tensor([2, 0, 3, 3])
with torch.random.fork_rng():
    torch.manual_seed(0)
    NETWORK = nn.Sequential(nn.Linear(4, 5), nn.LayerNorm(5), nn.Tanh(), nn.Linear(5, 2)).double()


def written(x, p):
    out = torch.ones(2, 4, dtype=torch.float64)
    out[0, 1:3] = x[:2] * p[:2]
    row = out[1]
    row += x.sin()
    out[0, 0] = 3.0
    out[1, ORDER[:2]] = x[2:] ** 2
    return out.clone().mul_(x).unsqueeze_(0)


def without_grad(x, p):
    with torch.no_grad():
        scale = x.square().sum()
    return x * scale + x.detach() * x + x.data.exp()


UNARY = """sin cos tan exp expm1 exp2 tanh sinh cosh atan asinh erf sigmoid neg reciprocal square floor ceil
""".split()
ON_FRACTIONS = "sqrt rsqrt log log2 log10 log1p asin acos atanh".split()
SMOOTH = {
    **{name: lambda x, p, name=name: getattr(torch, name)(x * p) for name in UNARY},
    **{name: lambda x, p, name=name: getattr(torch, name)(x.sigmoid()) for name in ON_FRACTIONS},
    **{
        name: lambda x, p, name=name: getattr(torch, name)(x, x.flip(0).exp())
        for name in "add sub rsub mul div atan2 hypot logaddexp xlogy dot outer".split()
    },
    **{
        name: lambda x, p, name=name: getattr(F, name)(30 * x * p)
        for name in "silu gelu mish softplus logsigmoid".split()
    },
    **{
        name: lambda x, p, name=name: getattr(torch, name)(x.outer(x + p), 0)
        for name in "cumsum cumprod softmax log_softmax logsumexp sum mean prod var std".split()
    },
    "whole reductions": lambda x, p: x.sum() * x.mean() + x.prod() + x.var() + x.std(),
    "same operands": lambda x, p: (x + x) * (x / x) + (x - x) + torch.atan2(x, x) + x.exp() ** x.exp(),
    "powers": lambda x, p: x**3 + x**-2 + x**0 + x.exp() ** 1.7 + 2**x + x.exp() ** p + p.exp() ** x,
    "scaled": lambda x, p: torch.add(x, x * x, alpha=3).addcmul(x, p, value=2).addcdiv(x, p).lerp(p, x),
    "gelu by tanh": lambda x, p: F.gelu(x, approximate="tanh"),
    "matrices": lambda x, p: (x @ MATRIX @ x) * (MATRIX @ x).addmv(x.outer(p), x, beta=2, alpha=3),
    "einsum": lambda x, p: torch.einsum("i,ij,jk->k", x, MATRIX, x.outer(p)) + x.outer(x).trace(),
    "baddbmm": lambda x, p: torch.baddbmm(p[:2], x.view(1, 2, 2), x.view(1, 2, 2)),
    "cross": lambda x, p: torch.linalg.cross(x[:3], x[1:] * p[1:]),
    "network": lambda x, p: NETWORK(x * p),
    "losses": lambda x, p: F.mse_loss(x, p) + F.huber_loss(x, p, reduction="none") + F.smooth_l1_loss(x, p),
    "norms": lambda x, p: x.norm() + x.norm(3) + x.view(2, 2).norm(dim=1) + F.normalize(x, dim=0)[:2],
    "views": lambda x, p: x.view(2, 2).T.reshape(4)[1:].expand(2, 3).diff() * x.view(2, 2).diagonal(),
    "joins": lambda x, p: torch.cat([x.roll(1), torch.stack(p.unbind()), F.pad(x, (1, 1), value=2.5)]) ** 2,
    "indices": lambda x, p: x[ORDER] * x.gather(0, ORDER.flip(0)) * x.index_select(0, ORDER) * x.take(ORDER),
    "triangles": lambda x, p: x.outer(p).tril() @ x.diag() + x.repeat(4, 1).triu(1),
    "scatters": lambda x, p: x.scatter(0, ORDER[:2], x[1:3] ** 2).index_fill(0, ORDER[:1], 2.0) * x,
    "constant mask": lambda x, p: x[ORDER > 0] ** 2,
    "writes": written,
    "no grad": without_grad,
    "float32 constant": lambda x, p: x * x * torch.linspace(0.1, 1, 4) + torch.ones_like(x),
}
KINKED = {
    **{
        name: lambda x, p, name=name: getattr(torch, name)(x) for name in "abs sign max min amax amin".split()
    },
    **{
        name: lambda x, p, name=name: getattr(F, name)(x)
        for name in "relu leaky_relu hardtanh elu selu".split()
    },
    "maximum": lambda x, p: torch.maximum(x, x.flip(0)) + 3 * torch.minimum(x, p),
    "along": lambda x, p: x.view(2, 2).max(0).values + x.view(2, 2).min(1)[0] * x.max(0).indices,
    "clamp": lambda x, p: x.clamp(-1, 1) + 2 * x.clamp_min(0) + 4 * x.clamp_max(0) + 8 * x.clamp(min=0),
    "clamp by tensors": lambda x, p: x.clamp(min=x.flip(0)) + 2 * x.clamp(p, p + 1) + 4 * x.clamp_max(x[0]),
    "crossed clamp": lambda x, p: x.clamp(x.flip(0), x.roll(1)),
    "norms": lambda x, p: x.norm() + x.norm(1) + x.norm(math.inf) + x.std(),
    "where": lambda x, p: torch.where((x > 0) & (x <= p) | ~(x != 1), x * x, 0.5).masked_fill(x < p - 1, 2),
    "masks": lambda x, p: x * (x >= 0).float() * (x > p).sum() + (x > 0).any() * x + (x == p).all() * x,
    "finite": lambda x, p: x * x.isfinite() + x * (x.isinf() ^ x.isnan()),
    "root of relu": lambda x, p: x.relu().sqrt() + x.clamp_min(0).pow(2.5),
    "power at zero": lambda x, p: x.abs() ** (2 + x.flip(0).abs()),
}


def problems(rows, x, p, mapped):
    """The traced and the ordinary problem, after their first evaluations."""

    def constraints(x, p):
        return le(rows(x, p), 1)

    pair = [
        build_problem(x, lambda x, p: (x * x) @ p, constraints, (p,), traced=traced, mapped=mapped)
        for traced in (True, False)
    ]
    for problem in pair:
        problem.values(x, torch.arange(len(x)))
    return pair


def list_derivatives(found):
    matrices = [found.jacobian] if found.hessian is None else [found.jacobian, found.hessian]
    return [found.gradient, *(matrix.to_dense() for matrix in matrices)]


def assert_like_autograd(rows, x, p, mapped):
    """vmap rewrites operations, so a mapped function meets other rules than a plain one."""
    traced, plain = problems(rows, x, p, mapped)
    members = torch.arange(len(x)).flip(0)
    for weights in (normal(len(x), 1 + plain.rows.count, seed=5), None):
        (values, found), (wanted_values, wanted) = (
            problem.derivatives(x.flip(0), members, weights) for problem in (traced, plain)
        )
        for own in (values, traced.values(x.flip(0), members)):
            torch.testing.assert_close(own, wanted_values, rtol=1e-11, atol=1e-11, equal_nan=True)
        sound = wanted_values.finite()
        for own, exact in zip(*map(list_derivatives, (found, wanted)), strict=True):
            assert own.is_contiguous()
            known = exact[sound].isfinite()
            torch.testing.assert_close(own[sound][known], exact[sound][known], rtol=1e-9, atol=1e-9)
    assert set(traced.evaluator._programs) == {VALUES, FIRST_ORDER, SECOND_ORDER}


@pytest.mark.filterwarnings("ignore:constraint .* has no gradient")
@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.parametrize("mapped", [True, False])
def test_smooth_operations(name, mapped):
    x, p = normal(12, 4), normal(12, 4, seed=2)
    x[5, 1] = p[7, 2] = math.nan
    assert_like_autograd(SMOOTH[name], x, p, mapped)


@pytest.mark.parametrize("name", KINKED)
@pytest.mark.parametrize("mapped", [True, False])
def test_kinks_and_ties(name, mapped):
    grid = torch.cartesian_prod(*[torch.tensor([-1.0, 0, 1], dtype=torch.float64)] * 4)
    x, p = torch.cat([normal(20, 4), grid]), normal(101, 4, seed=2).round()
    x[5, 1] = p[7, 2] = math.nan
    assert_like_autograd(KINKED[name], x, p, mapped)


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos", "tanh"])
def test_series_are_accurate_over_the_whole_range(name):
    sizes = np.r_[np.logspace(-320, 308, 5000), np.linspace(0, 800, 20001), np.arange(999) * np.pi / 2]
    points = np.r_[sizes, -sizes, 1 + np.linspace(-1e-3, 1e-3, 101), np.inf, -np.inf, np.nan]
    nodes = graph.Graph(100)
    program = TracedProgram(
        nodes, [[nodes.apply(getattr(graph, name.upper()), nodes.input(graph.VARIABLES))]], [graph.VARIABLES]
    )
    with np.errstate(all="ignore"):
        wanted = getattr(np, name)(points)
    found = program(program.bind(torch.empty(1, 0)), {graph.VARIABLES: torch.from_numpy(points)[:, None]})[0][
        :, 0
    ]
    np.testing.assert_allclose(found, wanted, rtol=1e-15, atol=1e-323)


class Doubled(torch.autograd.Function):
    generate_vmap_rule = True
    forward = staticmethod(lambda x: 2 * x)
    setup_context = staticmethod(lambda context, inputs, output: None)
    backward = staticmethod(lambda context, gradient: 2 * gradient)


def hooked(x):
    y = 1 * x
    y.register_hook(lambda gradient: gradient.clamp(-1e6, 1e6))
    return y


def unseen(x):
    y = 1 * x
    y.data.clamp_(-1e6, 1e6)
    return y


def swallowing(x):
    try:
        return x + 0 * x.lgamma()
    except Exception:
        return x


COUNTER, IMAGINARY = torch.zeros(()), torch.tensor(1j)
UNTRACEABLE = {
    "lgamma": swallowing,
    "__bool__": lambda x: x if x[0] < 1e6 else -x,
    "tolist": lambda x: x if x.tolist()[0] < 1e6 else -x,
    "numpy": lambda x: x if x.detach().numpy()[0] < 1e6 else -x,
    "`tensor`": lambda x: x + (torch.tensor([x[0].detach()]) > 1e6),
    "__(float|index)__": lambda x: x + (torch.Tensor([x[0].detach()]) > 1e6),
    "random": lambda x: x + 0 * torch.rand(3),
    "custom": Doubled.apply,
    "register_hook": hooked,
    "in place": unseen,
    "did not make": lambda x: x + 0 * COUNTER.add_(1),
    "index by": lambda x: x + 0 * x[x > 1e6].sum(),
    "dtype": lambda x: x + 0 * x.float().double(),
    "on complex numbers": lambda x: x + 0 * (x * IMAGINARY).tanh().imag,
    "new leaf": lambda x: x + 0 * x.detach().requires_grad_(),
    "more than": lambda x: x + 0 * (x.new_ones(400, 400) @ x[0].expand(400, 2)).mean(),
}


@pytest.mark.parametrize("reason", UNTRACEABLE)
def test_what_cannot_be_traced_stays_with_autograd(reason, monkeypatch):
    monkeypatch.setattr("torchtr.planning.evaluator.MAX_NODES", 2**18)

    def solve(compile):
        return minimize(lambda x: (UNTRACEABLE[reason](x) - 2).square().sum(), x0, compile=compile)

    x0 = torch.ones(3, dtype=torch.float64)
    with pytest.warns(UserWarning, match=f"compile=True cannot.*{reason}") as caught:
        result = solve(True)
    assert len(caught) == 1 and result.success and torch.equal(result.x, solve(False).x)


def test_a_trace_that_disagrees_with_autograd_is_dropped():
    def loss(x):
        y = 1 * x
        y.grad_fn.register_hook(lambda inputs, outputs: (1.01 * inputs[0], None))
        return (y - 2).square().sum()

    with pytest.warns(UserWarning, match="disagrees"):
        assert minimize(loss, torch.ones(3, dtype=torch.float64), compile=True).success


def projections(points, calls=None, scale=1.0, **options):
    def loss(x, point):
        if calls is not None:
            calls.append(None)
        return (x["used"] - scale * point["at"]).square().sum() + x["used"][0] ** 4

    def constraints(x, point):
        x = x["used"]
        return {
            "ball": le(x @ x, point["size"]),
            "wedge": between(x[0], -x[1] - 2, x[2] + 2),
            "cut": ge(x, -1),
        }

    x0 = {"used": torch.zeros_like(points), "idle": torch.ones_like(points)}
    args = ({"at": points, "size": 1 + torch.arange(len(points)) % 2},)
    return minimize(loss, x0, constraints, args=args, batched=True, **options)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_large_batches_are_traced_to_the_same_answers(hessian):
    points, traced_calls, plain_calls = 2 * normal(MIN_TRUSTED_MEMBERS + 7, 3), [], []
    points[0] = math.nan
    traced = projections(points, traced_calls, hessian=hessian)
    plain = projections(points, plain_calls, hessian=hessian, compile=False)
    assert len(traced_calls) <= 4 < len(plain_calls)
    assert torch.equal(traced.status, plain.status) and traced.success[1:].all()
    torch.testing.assert_close(traced.x, plain.x, atol=1e-6, rtol=0)


def test_small_batches_and_callbacks_keep_autograd():
    for size, callback in ((8, None), (MIN_TRUSTED_MEMBERS, lambda result: False)):
        calls = []
        result = projections(2 * normal(size, 3), calls, callback=callback)
        assert len(calls) > result.iterations.max()


@pytest.mark.parametrize("size", [1, 8])
def test_a_small_batch_has_the_values_of_its_own_functions(size):
    """In float32 those differ from the trace's, which is in float64."""

    def loss(x, point):
        return (x - point).cosh().sum() / 3

    points = normal(size, 5).float()
    result = minimize(loss, 0 * points, lambda x, _: le(x.exp().sum(), 2), args=(points,), batched=True)
    assert result.success.all() and result.plan.evaluator.name == "trace"
    assert torch.equal(result.loss, torch.vmap(loss)(result.x, points))
    assert torch.equal(result.violation, (result.x.exp().sum(1) - 2).relu())


def test_the_default_falls_back_silently():
    x0 = torch.ones(MIN_TRUSTED_MEMBERS, dtype=torch.float64)
    with warnings.catch_warnings(action="error"):
        result = minimize(torch.lgamma, x0, lower=0.5, batched=True)
    torch.testing.assert_close(result.x, 1.4616321449683623 * x0)


def test_gradients_pass_through_a_traced_solve():
    found = []
    for compile in (True, False):
        points, scale = (
            normal(5, 3).requires_grad_(),
            torch.tensor(1.5, dtype=torch.float64, requires_grad=True),
        )
        found.append(
            torch.autograd.grad(projections(points, compile=compile).x["used"].sum(), points)
            + torch.autograd.grad(
                projections(points.detach(), None, scale, compile=compile).loss.sum(), scale
            )
        )
    torch.testing.assert_close(*found, atol=1e-6, rtol=0)


def test_bad_uses_of_the_option():
    with pytest.raises(TypeError, match="`compile` must be True, False or None"):
        minimize(torch.square, [1.0], compile="yes")


def test_a_trace_is_limited_by_its_work(monkeypatch):
    """Each pass of the loop repeats the same nodes."""
    monkeypatch.setattr("torchtr.planning.evaluator.MAX_NODES", 2**18)

    def loss(x):
        with torch.no_grad():
            for _ in range(3):
                products = [(x * x.flip(0)).amax() for _ in range(200)]
        return (x - 1).square().sum() + 0 * products[0]

    with pytest.warns(UserWarning, match="more than"):
        assert minimize(loss, torch.zeros(100, dtype=torch.float64), compile=True, max_iter=3).success
