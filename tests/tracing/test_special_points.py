"""Every traced operation at its special points: each route must give the gradient of plain backward()."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.utils._python_dispatch import TorchDispatchMode

from tests.common import build_problem
from torchtr import le
from torchtr.tracing.elementwise import ARITHMETIC
from torchtr.tracing.reductions import REDUCTIONS

pytestmark = pytest.mark.filterwarnings(
    "error:compile=True", "ignore:torch.func.vmap", "ignore:There is a perf", "ignore:constraint"
)

# Zeros of both signs, the ends of domains, the thresholds of activations, and ordinary numbers.
SPECIAL = torch.tensor([0.0, -0.0, 1, -1, 2, -2, 0.5, 20, -800], dtype=torch.float64)
UNARY = """abs sqrt exp log sin cos tanh expm1 log1p erf asin acos asinh floor neg reciprocal rsqrt exp2 log2
    log10 tan atan sinh cosh atanh ceil sign sgn relu sigmoid""".split()  # noqa: SIM905
BINARY = "atan2 add sub rsub mul div pow hypot xlogy logaddexp maximum minimum clamp_min clamp_max".split()  # noqa: SIM905
ACTIVATIONS = "leaky_relu hardtanh logsigmoid silu softplus mish elu selu gelu".split()  # noqa: SIM905
WHOLE = "sum mean prod var std amax amin max min norm".split()  # noqa: SIM905
ALONG = "cumsum cumprod softmax log_softmax logsumexp prod".split()  # noqa: SIM905
OPERATIONS = {
    **{name: lambda x, name=name: getattr(torch, name)(x[0]) for name in UNARY},
    **{name: lambda x, name=name: getattr(torch, name)(x[0], x[1]) for name in BINARY},
    **{f"{name} by itself": lambda x, name=name: getattr(torch, name)(x[0], x[0]) for name in BINARY},
    **{name: lambda x, name=name: getattr(F, name)(x[0]) for name in ACTIVATIONS},
    **{name: lambda x, name=name: getattr(torch, name)(x) for name in WHOLE},
    **{f"{name} along": lambda x, name=name: getattr(torch, name)(x, 0) for name in ALONG},
    **{f"power {k}": lambda x, k=k: x[0] ** k for k in (0, 1, 2, 3, -1, -2, 0.5, -0.5, 1.5, 20)},
    **{f"base {k}": lambda x, k=k: k ** x[0] for k in (0, 1, 2)},
    **{f"norm {k}": lambda x, k=k: x.norm(k) for k in (1, 1.5, 3, math.inf)},
    "powers": lambda x: x[0] ** torch.arange(3.0, dtype=x.dtype),
    "xlogy of constants": lambda x: torch.xlogy(0, x[0]) + torch.xlogy(x[1], 2),
    "ternary": lambda x: torch.stack([x[0].addcmul(x[1], x[2]), x[0].lerp(x[1], x[2])]),
    "nan_to_num": lambda x: (x[0] / x[1].detach()).nan_to_num(3, 4, -5),
    "addcdiv": lambda x: x[0].addcdiv(x[1], x[2]),
    "clamp": lambda x: torch.stack([x[0].clamp(-1, 1), x[0].clamp(x[1], x[2]), x[0].clamp(1, 1)]),
    "extremes along": lambda x: torch.stack([x.max(0).values, x.min(0).values]),
    "layer norm": lambda x: F.layer_norm(x, [3]),
    "products": lambda x: (x.outer(x) @ x.outer(x)).trace() + x @ x + (x.outer(x) @ x).sum(),
    "added products": lambda x: x.addmv(x.outer(x), x) + x.addmm(x[None], x.outer(x))[0],
    "batched products": lambda x: x.baddbmm(x.view(1, 3, 1), x.view(1, 1, 3)).bmm(x.view(1, 3, 1)),
    "cross": lambda x: torch.linalg.cross(x, x.roll(1)),
    "losses": lambda x: torch.stack(
        [loss(x[0], x[1]) for loss in (F.mse_loss, F.huber_loss, F.smooth_l1_loss)]
    ),
    "guarded logarithm": lambda x: torch.where(x[0] > 0, x[0] * x[0].log(), 0),
    "clamped arccosine": lambda x: x[0].clamp(-1, 1).acos(),
    "root of relu": lambda x: x[0].relu().sqrt(),
    "root of a sum": lambda x: x.square().sum().sqrt(),
    "root of a kink": lambda x: torch.stack([x[0].abs().sqrt(), x[1].maximum(x[2]).sqrt()]).sum(),
    "root of a norm": lambda x: x.norm().sqrt(),
}


def backward(operation, point):
    """The value and the Jacobian, one plain backward() at a time."""
    x = point.clone().requires_grad_()
    values = operation(x).reshape(-1)
    rows = [torch.autograd.grad(value, x, retain_graph=True)[0] for value in values]
    return values.detach(), torch.stack(rows)


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_route_agrees_with_backward(name):
    operation, draw = OPERATIONS[name], torch.Generator().manual_seed(0)
    pairs = torch.cartesian_prod(SPECIAL, SPECIAL)
    points = torch.column_stack([pairs, SPECIAL[torch.randint(len(SPECIAL), (len(pairs),), generator=draw)]])
    points = torch.cat([points, SPECIAL.outer(torch.ones(3)), pairs[:, [0, 1, 1]]])
    values, jacobians = map(torch.stack, zip(*(backward(operation, point) for point in points), strict=True))
    defined, smooth = values.isfinite().all(1), jacobians.isfinite().all(2).all(1)

    members, parts = torch.arange(len(points)), (points, lambda x: x @ x, lambda x: le(operation(x)))
    routes = {
        "eager": build_problem(*parts, mapped=False),
        "batched": build_problem(*parts),
        "traced": build_problem(*parts, traced=True),
        "traced singly": build_problem(*parts, traced=True, mapped=False),
    }
    for route, problem in routes.items():
        problem.values(points, members)
        for weight in (1.0, 0.0, None):
            weights = None if weight is None else points.new_full((len(points), 1 + values.shape[1]), weight)
            found, derivatives = problem.derivatives(points, members, weights)
            usable = found.finite() & derivatives.jacobian.to_dense().isfinite().all(2).all(1)
            wrong = usable != (defined & smooth)
            wrong |= usable & ~torch.isclose(derivatives.jacobian.to_dense(), jacobians, 1e-9, 1e-12).all(
                2
            ).all(1)
            wrong |= usable & ~torch.isclose(-found.high, values, 1e-9, 1e-12).all(1)
            assert not wrong.any(), (route, weight, points[wrong][:3].tolist())


def test_the_operations_cover_every_rule():
    seen = set()

    class Names(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            seen.add(func.overloadpacket.__name__)
            return func(*args, **(kwargs or {}))

    with Names():
        for operation in OPERATIONS.values():
            operation(SPECIAL[4:7].clone())
    assert {*ARITHMETIC, *REDUCTIONS} - seen == set()
