"""A gradient is right or says that it is not, against formulas."""

import pytest
import torch
from torch.autograd import grad
from torch.testing import assert_close

from tests.common import tensor
from torchtr import TRNLP, between, eq, le, minimize

pytestmark = pytest.mark.filterwarnings("error:the gradient of")
DOUBLE = torch.float64


def random(*shape, seed=0):
    return torch.randn(*shape, dtype=DOUBLE, generator=torch.Generator().manual_seed(seed))


def share(scores, **options):
    start = torch.full_like(scores.detach(), 1 / scores.shape[-1])
    return minimize(
        lambda p: (p * p.log() - scores * p).sum(), start, lambda p: eq(p.sum(-1), 1), lower=0, **options
    )


@pytest.mark.parametrize("traces", [None, False])
@pytest.mark.parametrize(("least", "dtype", "accuracy"), [(-29, DOUBLE, 1e-6), (-16, torch.float32, 1e-3)])
def test_a_tiny_share_leaves_the_others_their_gradient(least, dtype, accuracy, traces):
    scores = torch.tensor([1.0, 0.5, least], dtype=dtype, requires_grad=True)
    found, exact = (grad(p[0], scores)[0] for p in (share(scores, compile=traces).x, scores.softmax(0)))
    assert_close(found, exact, atol=accuracy, rtol=0)


@pytest.mark.parametrize("options", [{}, {"hessian": "lbfgs"}], ids=str)
def test_optimal_transport_with_its_redundant_row(options):
    costs, probe = random(22, 22).abs().requires_grad_(), random(22, 22, seed=1)
    result = minimize(
        lambda p: (costs * p + 0.3 * p * p.log()).sum(),
        torch.full_like(probe, 1 / 22),
        lambda p: [eq(p.sum(0), 1), eq(p.sum(1), 1)],
        lower=0,
        **options,
    )
    plan = -costs / 0.3
    for _ in range(200):
        plan = plan.log_softmax(0).log_softmax(1)
    assert_close(grad(result.x, costs, probe), grad(plan.exp(), costs, probe), atol=1e-4, rtol=0)


def fit_polynomial(degree, dtype):
    powers = torch.linspace(1, 2, 60, dtype=dtype).unsqueeze(1) ** torch.arange(degree + 1)
    data = powers.sum(1).requires_grad_()
    result = minimize(lambda c: (powers @ c - data).square().sum(), torch.ones_like(powers[0]))
    return grad(result.x[0], data)[0].double(), torch.linalg.pinv(powers.double(), rtol=0)[0]


@pytest.mark.parametrize(("degree", "dtype"), [(5, DOUBLE), (3, torch.float32)])
def test_an_ill_conditioned_fit_is_right(degree, dtype):
    found, exact = fit_polynomial(degree, dtype)
    assert (found - exact).norm() < 1e-2 * exact.norm()


@pytest.mark.parametrize(("degree", "dtype"), [(9, DOUBLE), (7, torch.float32)])
def test_one_beyond_its_precision_says_so(degree, dtype):
    with pytest.warns(UserWarning, match="is inexact"):
        fit_polynomial(degree, dtype)


@pytest.mark.parametrize("traces", [None, False])
def test_a_degenerate_minimum_names_its_member(traces):
    slopes = tensor([[4.0], [0.0], [-32.0]]).requires_grad_()
    result = minimize(
        lambda x, s: (x**4 - s * x).sum(), 1.5 + 0 * slopes, args=slopes, batched=True, compile=traces
    )
    with pytest.warns(UserWarning, match=r"member 1 \(1 of 3.*curvature changes"):
        assert_close(grad(result.x.sum(), slopes)[0][::2, 0], tensor([1 / 12, 1 / 48]))


def test_a_touched_bound_is_told_only_where_it_matters():
    target = tensor([[0.0, 1], [1, 1], [0, 2]]).requires_grad_()
    result = minimize(lambda x, t: (x - t).square().sum(), 1 + target, args=target, lower=0, batched=True)
    assert_close(grad(result.x[:, 1].sum(), target, retain_graph=True)[0], tensor([[0.0, 1]] * 3))
    with pytest.warns(UserWarning, match="members 0, 2 .*one side only"):
        result.x.sum().backward()


def test_two_limits_that_meet_have_no_derivative():
    limits = tensor([1.0, 1.0]).requires_grad_()
    result = minimize(lambda x: (x - 3) ** 2, 0.0, lambda x: le(x.expand(2), limits))
    with pytest.warns(UserWarning, match="one side only"):
        result.x.backward()


def test_multipliers_of_dependent_rows_are_not_unique():
    total = tensor(2.0).requires_grad_()
    result = minimize(lambda x: x @ x, [0.0, 0], lambda x: eq(x.sum().expand(2), total), multiplier_grad=True)
    assert_close(grad(result.multipliers.sum(), total, retain_graph=True)[0], tensor(-1.0))
    with pytest.warns(UserWarning, match="depend on each other"):
        result.multipliers[0].backward()


@pytest.mark.parametrize("has_matrix", [True, False])
def test_too_few_products_are_made_up_for_or_told(monkeypatch, has_matrix):
    target, matrix = random(500).requires_grad_(), torch.eye(500) + random(500, 500, seed=1) / 60
    result = minimize(lambda x: (matrix @ x - target).cosh().sum(), 0 * target, hessian="lbfgs")
    monkeypatch.setattr("torchtr.sensitivity.matrix_free.MAX_HESSIAN_PRODUCTS", 2)
    if has_matrix:
        assert_close(grad(result.x[0], target)[0], matrix.inverse()[0], atol=1e-6, rtol=0)
        return
    monkeypatch.setattr("torchtr.planning.hessian.MAX_ADJOINT_ENTRIES", 0)
    with pytest.warns(UserWarning, match="inexact"):
        result.x[0].backward()


def test_multipliers_have_gradients_only_on_request():
    def prices(target, limits, upper, **options):
        result = minimize(
            lambda x, target, _: (x - target).cosh().sum(),
            torch.zeros(2, 3, dtype=DOUBLE),
            lambda x, _, limits: {
                "band": between(x[0], x[1] - limits[0], x[1] + limits[1]),
                "far": le(x[0], 9),
            },
            args=(target, limits),
            upper=upper,
            batched=True,
            **options,
        )
        return *result.multipliers.values(), result.bound_multipliers

    given = [
        tensor(part).requires_grad_() for part in ([[2, -1, 3], [-2, 1, 0]], [[0.5, 0.4], [0.3, 0.2]], 2.0)
    ]
    assert not any(part.requires_grad for part in prices(*given))
    assert torch.autograd.gradcheck(lambda *data: prices(*data, multiplier_grad=True), given)
    with pytest.raises(ValueError, match="multiplier_grad"):
        TRNLP(given[:1], multiplier_grad=True)


@pytest.mark.parametrize(
    "kink, point",
    [(lambda x: x.abs().sum(), [1, 0.3, 3]), (torch.max, [2, 1, 0]), (torch.norm, [0.6, 0.8, 0])],
)
def test_a_solution_that_is_about_to_leave_its_kink_has_no_derivative(kink, point):
    point = tensor(point).requires_grad_()
    x = minimize(lambda x: (x - point).square().sum() + 2 * kink(x), torch.full_like(point, 1.7)).x
    with pytest.warns(UserWarning, match="one side only"):
        grad(x[0], point)


def test_a_flat_patch_of_an_image_moves_with_its_mean_and_no_warning():
    """Its kinks depend on each other, so many of their subgradients may be at their limits."""
    image = torch.rand(6, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).requires_grad_()

    def loss(x):
        return (x - image).square().sum() + 0.3 * (x.diff(dim=0).abs().sum() + x.diff(dim=1).abs().sum())

    x = minimize(loss, torch.zeros_like(image)).x
    patch = ((x - x[2, 2]).abs() < 1e-6).double()
    assert patch.sum() > 4
    assert_close(grad(x[2, 2], image)[0], patch / patch.sum(), atol=1e-6, rtol=0)


# The variables, and the options. The last is too large for a dense matrix to make up for its products.
PATHS = {
    "traced": (9, {}),
    "autograd": (9, {"compile": False}),
    "sparse": (240, {}),
    "products": (4200, {"hessian": "lbfgs"}),
}
PRECISIONS = pytest.mark.parametrize(("dtype", "accuracy"), [(DOUBLE, 1e-5), (torch.float32, 1e-2)])


@pytest.mark.parametrize("path", PATHS)
@PRECISIONS
def test_rows_that_depend_on_each_other_only_where_they_hold(path, dtype, accuracy):
    def rows(x):
        circle, plane = x[:2] @ x[:2] - 1, x[2] - 0.5
        return eq(torch.stack([circle, plane, circle * (2 + x[3]) + plane]))

    n, options = PATHS[path]
    target, probe = random(n).to(dtype).requires_grad_(), random(n, seed=5).to(dtype)
    found = minimize(lambda x: (x - target).square().sum(), target.detach() / 2, rows, **options).x
    exact = torch.cat([target[:2] / target[:2].norm(), 0 * target[2:3], target[3:]])
    assert_close(grad(found, target, probe), grad(exact, target, probe), atol=accuracy, rtol=0)


def match_triples(data, options):
    weights = 1 + random(3, seed=9).abs().to(data)
    start = data.new_zeros(len(data), 3)
    return minimize(lambda x: (x @ weights - data).cosh().sum(), start, **options).x, weights


@pytest.mark.parametrize(("path", "dtype"), [("autograd", torch.float32), ("sparse", DOUBLE)])
def test_flat_directions_are_told_only_where_they_matter(path, dtype):
    n, options = PATHS[path]
    data, probe = random(n // 3).to(dtype).requires_grad_(), random(n // 3, seed=5).to(dtype)
    x, weights = match_triples(data, options)
    assert_close(grad(x @ weights, data, probe, retain_graph=True)[0], probe, atol=1e-4, rtol=0)
    with pytest.warns(UserWarning, match="flat along a direction|ill-conditioned"):
        grad(x, data, random(n // 3, 3, seed=5).to(dtype))


def test_a_row_that_is_touched_at_zero_is_told():
    target = random(9, seed=1).index_fill(0, torch.arange(2), 0.0).requires_grad_()
    result = minimize(
        lambda x: (x - target).cosh().sum() + (x - target).diff().square().sum(),
        random(9, seed=1) - 1,
        lambda x: le(x[:2].sinh().sum()),
    )
    with pytest.warns(UserWarning, match="one side only"):
        grad(result.x, target, random(9, seed=6))


def test_the_logarithm_of_a_share_that_the_solver_has_left_undecided_is_told():
    scores = tensor([1.0, 0.5, -60.0]).requires_grad_()
    with pytest.warns(UserWarning, match="the gradient of"):
        grad(share(scores, hessian="bfgs").x[2].log(), scores)


def test_a_kink_beside_the_solution_is_no_fault_of_a_custom_function():
    class SquaredHinge(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x.relu().square()

        @staticmethod
        def backward(ctx, seed):
            return 2 * seed * ctx.saved_tensors[0].relu()

    target = tensor([2e-6, -1e-6, -1e-6, 2e-6]).requires_grad_()
    result = minimize(lambda x: ((x - target).square() + SquaredHinge.apply(x)).sum(), target.detach() + 1)
    assert_close(grad(result.x.sum(), target)[0], tensor([0.5, 1, 1, 0.5]))
