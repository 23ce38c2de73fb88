"""Problems whose eigenvalues or singular values meet, against closed forms from NumPy's decompositions."""

import io

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch import nn
from torch.linalg import cond, eigh, eigvals, eigvalsh, matrix_norm, svdvals

from tests.common import assert_near, tensor, variable
from torchtr import TRNLP, Status, between, eq, ge, le, minimize

RANDOM = np.random.default_rng(0)
SQUARE, TALL, STACK = RANDOM.normal(size=(5, 5)), RANDOM.normal(size=(5, 3)), RANDOM.normal(size=(3, 4, 4))


def symmetric(matrix):
    return (matrix + matrix.swapaxes(-1, -2).conj()) / 2


def map_eigenvalues(matrix, function):
    values, vectors = np.linalg.eigh(symmetric(matrix))
    return vectors * function(values)[..., None, :] @ vectors.swapaxes(-1, -2).conj()


def map_singular_values(matrix, function):
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    return left * function(values)[..., None, :] @ right


def floor(matrix, level=0.2):
    return map_eigenvalues(matrix, lambda values: values.clip(level))


def spectrum(x):
    return eigvalsh(symmetric(x))


def distance(x, target):
    return (x - torch.as_tensor(target).to(x)).abs().square().sum()


def project(target, constraints, start=None, **options):
    start = np.eye(*target.shape[-2:]) + 0 * target if start is None else start
    return minimize(lambda x: (x - x.new_tensor(target)).square().sum(), start, constraints, **options)


FLOORS = {
    "all": lambda x: ge(spectrum(x), 0.2),
    "as written": lambda x: ge(eigvalsh(x), 0.2),
    "first": lambda x: ge(eigh(symmetric(x)).eigenvalues[0], 0.2),
    "min": lambda x: ge(spectrum(x).min(), 0.2),
    "on the right": lambda x: le(0.2, spectrum(x)),
    "slice": lambda x: ge(spectrum(x)[:-1], 0.2),
    "mapped": lambda x: le((0.2 - spectrum(x)) / 3),
    "between": lambda x: between(spectrum(x), torch.full((5,), 0.2).double(), 50),
    "joined": lambda x: ge(torch.cat([spectrum(x), spectrum(x[:2, :2]) + 5]), 0.2),
}


@pytest.mark.parametrize("name", FLOORS)
def test_a_floor_that_three_eigenvalues_reach(name):
    result = project(symmetric(SQUARE), FLOORS[name])
    assert result.success
    assert_near(result.x, floor(SQUARE))
    assert "eigenvalues" in result.plan.kinks.reason


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_the_multipliers_add_up_to_the_price_of_the_limit(dtype, device):
    result = project(symmetric(SQUARE), FLOORS["all"], torch.eye(5, dtype=dtype))
    price = 2 * (0.2 - np.linalg.eigvalsh(symmetric(SQUARE))).clip(0).sum()
    assert result.success and result.plan.kinks.name == "smoothed"
    assert_near(result.multipliers, [-price, 0, 0, 0, 0], 1e-6 if dtype == torch.float64 else 1e-3)


def test_limits_that_differ_by_value_stay_separate_rows():
    limits = np.array([-3.0, 0.5, 1.0, 1.5, 4.0])
    result = project(symmetric(SQUARE), lambda x: ge(spectrum(x), tensor(limits)), symmetric(SQUARE))
    assert result.success
    assert_near(result.x, map_eigenvalues(SQUARE, lambda values: np.maximum(values, limits)))


@pytest.mark.parametrize("target", [TALL, TALL.T, 3 * SQUARE[:3, :3]], ids=["tall", "wide", "all at the cap"])
@pytest.mark.parametrize("measure", [svdvals, lambda x: matrix_norm(x, 2)], ids=["svdvals", "norm"])
def test_a_cap_on_the_spectral_norm(target, measure):
    result = project(target, lambda x: le(measure(x), 0.8))
    assert result.success
    assert_near(result.x, map_singular_values(target, lambda values: values.clip(max=0.8)))


@pytest.mark.parametrize("hessian", ["auto", "lbfgs"])
def test_the_nuclear_norm_lowers_the_rank(hessian, device):
    result = minimize(lambda x: distance(x, TALL) / 2 + 2 * x.norm("nuc"), tensor(0 * TALL), hessian=hessian)
    expected = map_singular_values(TALL, lambda values: (values - 2).clip(0))
    assert result.success and np.linalg.matrix_rank(expected) < 3
    assert_near(result.x, expected, 1e-5)


def test_a_start_of_low_rank_does_not_spoil_the_scales():
    """The singular values of a matrix of ones have no finite curvature. Its outlier is all that goes."""
    data = torch.ones(8, 8, dtype=torch.float64)
    data[2, 5] += 5
    result = minimize(lambda x: matrix_norm(x, "nuc") + (x - data).abs().sum() / 8**0.5, data)
    assert result.success
    assert_near(result.loss, 8 + 5 / 8**0.5)


def test_singular_values_that_are_always_zero():
    """Orthonormal columns change no singular value, and add two that are zero."""
    basis = tensor(np.linalg.qr(SQUARE)[0][:, :3])
    result = minimize(lambda x: distance(x, TALL.T) / 2 + 2 * matrix_norm(basis @ x, "nuc"), SQUARE[:3])
    assert result.success and result.iterations < 40
    assert_near(result.x, map_singular_values(TALL.T, lambda values: (values - 2).clip(0)))


def test_eigenvalues_that_are_always_zero():
    target, basis = symmetric(SQUARE[:3, :3]), tensor(TALL)
    result = project(target, lambda x: ge(spectrum(basis @ x @ basis.T)))
    assert result.success
    assert_near(result.x, floor(target, 0))


@pytest.mark.parametrize("total", [lambda values: values.abs().sum(), lambda values: values.norm(1)])
def test_other_spellings_of_the_nuclear_norm_take_the_same_steps(total):
    plain, other = (
        minimize(lambda x, total=total: distance(x, TALL) / 2 + 2 * total(svdvals(x)), TALL[::-1].copy())
        for total in (torch.sum, total)
    )
    assert other.success and other.iterations == plain.iterations
    assert_near(other.x, map_singular_values(TALL, lambda values: (values - 2).clip(0)))


def test_the_sum_of_the_largest_eigenvalues():
    """With a fixed trace they are least when all are equal."""
    result = minimize(lambda x: spectrum(x).topk(2).values.sum(), SQUARE, lambda x: eq(x.trace(), 5))
    assert result.success
    assert_near(symmetric(result.x), np.eye(5))


def test_the_magnitudes_of_eigenvalues():
    result = minimize(lambda x: distance(x, symmetric(SQUARE)) / 2 + spectrum(x).abs().sum(), np.eye(5))
    assert result.success
    assert_near(result.x, map_eigenvalues(SQUARE, lambda values: values - values.clip(-1, 1)))


def test_a_cap_on_the_condition_number():
    values = np.linalg.svd(SQUARE)[1]
    best = minimize_scalar(lambda least: np.square(values.clip(least, 2 * least) - values).sum(), (0.5, 2))
    result = project(SQUARE, lambda x: le(cond(x), 2), SQUARE)
    assert result.success
    assert_near(result.loss, best.fun)


def find_capped_roots(matrix):
    return map_eigenvalues(matrix, lambda values: ((values + np.hypot(values, 2)) / 2).clip(max=1.1))


def capped_determinant(x, target):
    values = spectrum(x)
    return (x - symmetric(target)).square().sum() / 2 - values.log().sum(), le(values, 1.1)


def test_a_determinant_of_the_values_that_are_capped():
    result = minimize(capped_determinant, np.eye(5) / 2, args=(tensor(SQUARE),))
    assert result.success
    assert_near(result.x, find_capped_roots(SQUARE))


def test_a_hermitian_matrix():
    target = symmetric(STACK[0] + 1j * STACK[1])
    result = minimize(lambda x: distance(x, target), torch.eye(4, dtype=torch.complex128), FLOORS["all"])
    assert result.success
    assert np.abs(result.x.numpy() - floor(target)).max() < 1e-6


def test_several_matrices_at_once():
    result = project(symmetric(STACK), FLOORS["all"])
    assert result.success
    assert_near(result.x, floor(STACK))


def test_a_covariance_in_mixed_units():
    scales = np.outer(*[np.logspace(-1, 1.5, 4)] * 2)
    target = tensor(symmetric(STACK[0]) * scales)
    result = minimize(
        lambda x: ((x - target) / tensor(scales)).square().sum(), target, lambda x: ge(spectrum(x))
    )
    assert result.success
    assert_near(result.x / tensor(scales), floor(STACK[0], 0), 1e-5)


def test_a_matrix_that_is_nonlinear_in_the_variables():
    """Five unit vectors in three dimensions are at best a tight frame, whose eigenvalues are all 5/3."""

    def loss(vectors):
        units = vectors / vectors.norm(dim=1, keepdim=True)
        return eigvalsh(units.T @ units)[-1]

    result = minimize(loss, TALL)
    assert result.success
    assert_near(result.loss, 5 / 3)


def test_each_member_of_a_batch_has_its_own_limit(device):
    levels = tensor([[0.2], [-9.0], [0.5]])
    result = minimize(
        lambda x, target, level: ((x - target).square().sum(), ge(spectrum(x), level)),
        torch.eye(4, dtype=torch.float64).expand(3, 4, 4),
        args=(tensor(symmetric(STACK)), levels),
        batched=True,
    )
    assert result.success.all()
    assert_near(result.x, floor(STACK, levels.cpu().numpy()))


def test_a_batched_closure_goes_on_from_a_checkpoint():
    def build():
        x = variable(np.eye(4) + 0 * STACK)
        optimizer = TRNLP([x], lambda: FLOORS["all"](x), batched=True)
        return x, optimizer, lambda: (x - tensor(symmetric(STACK))).square().sum((1, 2))

    (x, first, closure), (copy, second, other), file = build(), build(), io.BytesIO()
    for _ in range(20):
        first.step(closure)
    assert first.result.plan.kinks.name == "smoothed"
    torch.save(first.state_dict(), file)
    copy.data.copy_(x)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert first.solve(closure).success.all() and second.solve(other).success.all()
    assert torch.equal(x, copy)
    assert_near(x, floor(STACK))


def test_a_matrix_constraint_that_cannot_hold():
    result = project(symmetric(SQUARE), lambda x: [ge(spectrum(x)), le(x.sum(), -1)])
    assert result.status == Status.INFEASIBLE


def test_values_that_stay_apart_are_never_smoothed():
    result = project(symmetric(SQUARE), lambda x: le(spectrum(x).max(), 2), symmetric(SQUARE))
    assert result.success and result.plan.kinks.name == "watched" and result.iterations < 10


def test_a_network_that_ends_by_its_budget_meets_its_caps():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model, inputs = (
            nn.Sequential(nn.Linear(4, 40), nn.Tanh(), nn.Linear(40, 4)).double(),
            torch.randn(60, 4).double(),
        )
    optimizer = TRNLP(
        model.parameters(), lambda: [le(matrix_norm(layer.weight, 2), 1) for layer in model[::2]]
    )
    result = optimizer.solve(lambda: (model(inputs) - 3 * inputs).square().mean(), max_iter=200)
    assert result.plan.kinks.name == "smoothed" and result.violation < 1e-4
    assert result.loss < 1.1 * 4 * inputs.square().mean()  # The identity has that loss, and needs no more.


def project_on_the_cone(x, target):
    return (x - symmetric(target)).square().sum(), ge(spectrum(x))


LAYERS = {
    "cone": (project_on_the_cone, SQUARE, lambda target: floor(target, 0)),
    "cone at exact ties": (project_on_the_cone, np.diag([2.0, 2, -1, -1]), lambda target: floor(target, 0)),
    "ball": (
        lambda x, target: ((x - target).square().sum(), le(svdvals(x), 1.5)),
        TALL.T,
        lambda target: map_singular_values(target, lambda values: values.clip(max=1.5)),
    ),
    "nuclear norm": (
        lambda x, target: (x - target).square().sum() / 2 + 2 * matrix_norm(x, "nuc"),
        TALL,
        lambda target: map_singular_values(target, lambda values: (values - 2).clip(0)),
    ),
    "cone twice": (
        lambda x, target: ((x - symmetric(target)).square().sum(), [ge(spectrum(x)), ge(spectrum(x)[0])]),
        SQUARE,
        lambda target: floor(target, 0),
    ),
    "nuclear norm in the cone": (
        lambda x, target: (
            (x - symmetric(target)).square().sum() / 2 + 0.3 * matrix_norm(symmetric(x), "nuc"),
            ge(spectrum(x)),
        ),
        SQUARE,
        lambda target: map_eigenvalues(target, lambda values: (values - 0.3).clip(0)),
    ),
    "values that are always in pairs": (
        lambda x, target: ((x - target).square().sum(), le(matrix_norm(x - x.T, 2), 2)),
        SQUARE,
        lambda target: (
            symmetric(target)
            + map_singular_values((target - target.T) / 2, lambda values: values.clip(max=1))
        ),
    ),
    "squares at a low rank": (
        lambda x, target: (x - target).square().sum() / 2 + svdvals(x).square().sum(),
        TALL[:, :1] @ SQUARE[:1, :4],
        lambda target: target / 3,
    ),
    "determinant": (capped_determinant, SQUARE, find_capped_roots),
    "determinant at a free tie": (capped_determinant, -np.eye(3), find_capped_roots),
}


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.filterwarnings("error")
def test_the_gradient_of_a_solution(name, device):
    problem, data, solve = LAYERS[name]
    target, (weights, change) = variable(data), np.random.default_rng(1).normal(size=(2, *data.shape))
    result = minimize(problem, tensor(np.eye(*data.shape) / 2), args=(target,))
    (result.x * tensor(weights)).sum().backward()
    expected = (weights * (solve(data + 1e-6 * change) - solve(data - 1e-6 * change))).sum() / 2e-6
    assert result.success
    assert_near((target.grad * tensor(change)).sum(), expected)


def use_a_vector(x):
    values, vectors = eigh(torch.stack([x, torch.stack([x[1], -x[0]])]))
    return values[1] + 0.1 * (x - 1).square().sum() + 0.1 * vectors[0, 0] ** 2


@pytest.mark.parametrize(
    ("loss", "start", "cause"),
    [
        (use_a_vector, [1.0, 2.0], "eigenvectors"),
        (lambda x: 9 * eigvals(x).real.max() + distance(x, SQUARE[:3, :3]), SQUARE[:3, :3], "eig or eigvals"),
        (lambda x: eigvalsh(x)[-1] + distance(x, STACK[0]), STACK[0], "not symmetric"),
    ],
)
def test_what_is_not_covered_is_named(loss, start, cause):
    result = minimize(loss, start)
    assert result.status == Status.STALLED
    assert cause in result.message


def test_a_short_budget_is_not_blamed_on_the_vectors():
    result = minimize(use_a_vector, [1.0, 2.0], max_iter=1)
    assert result.status == Status.MAX_ITER and "eigenvectors" not in result.message


def test_the_fastest_mixing_chain_as_the_larger_end_of_a_spectrum():
    generator, n = np.random.default_rng([0, 6]), 12
    edges = [(i, i + 1) for i in range(n - 1)] + [generator.choice(n, 2, replace=False) for _ in range(n)]
    identity, (tails, heads) = torch.eye(n, dtype=torch.float64), torch.tensor(np.array(edges)).T
    incidence = identity[:, tails] - identity[:, heads]

    def problem(weights):
        values = torch.linalg.eigvalsh(identity - 1 / n - (incidence * weights) @ incidence.T)
        return torch.maximum(values[-1], -values[0]), [ge(weights), le(incidence.abs() @ weights, 1)]

    result = minimize(problem, [0.1] * len(edges), max_iter=600)
    assert result.success and abs(result.loss - 0.645814) < 1e-5  # as Clarabel finds it
