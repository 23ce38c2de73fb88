"""Small problems of the kinds that break other solvers."""

import math
from dataclasses import dataclass, field

import pytest
import torch

from tests.common import HS71_X, assert_near, hs71_loss, rosenbrock, tensor
from torchtr import Status, between, eq, ge, le, minimize

TIMES = torch.linspace(1, 2, 100, dtype=torch.float64)


def square(x):
    return (x * x).sum()


def bell(x):
    return x[0] * torch.exp(-((TIMES.to(x.device) - x[1]) ** 2) / (2 * x[2] ** 2))


@dataclass
class Case:
    """`rows(x)` lists triples of a constraint's kind, its value and its limits."""

    loss: object
    start: list
    answers: list
    rows: object = lambda x: []
    bounds: dict = field(default_factory=dict)
    tolerance: float = 1e-6

    def solve(self, loss_factor=1.0, row_factor=1.0, copies=1, **options):
        def constraints(x):
            return [
                kind(*(side * (row_factor if place == 0 else 1.0) for side in sides))
                for place, (kind, *sides) in enumerate(self.rows(x))
            ] * copies

        start = tensor(self.start)
        return minimize(lambda x: loss_factor * self.loss(x), start, constraints, **self.bounds, **options)

    def check(self, result):
        assert result.status == Status.OPTIMAL, result.message
        assert_near(result.x, min(self.answers, key=lambda x: (tensor(x) - result.x).norm()), self.tolerance)


ENTROPY = [share / (2 + 1 / math.e) for share in (1 / math.e, 1, 1)]
CASES = {
    "hs71": Case(
        hs71_loss,
        [1, 5, 5, 1],
        [HS71_X],
        lambda x: [(ge, x.prod(), 25), (eq, x @ x, 40)],
        {"lower": 1, "upper": 5},
    ),
    "far away and linear": Case(
        lambda x: x[0] + 2 * x[1],
        [0, 0],
        [[1000, 0]],
        lambda x: [(between, 0.01 * x[0] + 0.02 * x[1], 0, 50), (between, x.sum(), 1000, 2000)],
        {"lower": 0},
    ),
    "very far away": Case(square, [0, 0], [[1e9, 0]], lambda x: [(ge, x[0], 1e9)], tolerance=1e-12 * 1e9),
    "no curvature": Case(
        lambda x: x[0] + 2 * x[1] + 3 * x[2],
        [1 / 3] * 3,
        [[1, 0, 0]],
        lambda x: [(eq, x.sum(), 1)],
        {"lower": 0},
    ),
    "start outside the bounds": Case(
        lambda x: x[0] ** 2 + 4 * x[1] ** 2 - 32 * x[1], [-1, 1.1], [[0, 1]], bounds={"lower": 0, "upper": 1}
    ),
    "start on a bound": Case(square, [0, 0.5], [[0, 0]], bounds={"lower": 0, "upper": 1}),
    "fixed variable": Case(
        lambda x: 0.4 * x[0] ** 2 + 0.6 * x[0] * x[1] + 0.85 * x[1] ** 2 - 5 * x[1],
        [0, 0],
        [[0, 50 / 17]],
        bounds={"lower": [0, -math.inf], "upper": [0, math.inf]},
    ),
    "all fixed": Case(square, [0, 0], [[1, 2]], bounds={"lower": [1, 2], "upper": [1, 2]}),
    "overshooting a bound": Case(
        lambda x: 285.9 * x[0], [0.5], [[0.1]], lambda x: [(ge, 1 - x, 0)], {"lower": 0.1, "upper": 1}, 0.0
    ),
    "more active rows than variables": Case(
        square, [1, 2], [[0, 0]], lambda x: [(eq, x, 0), (le, x, 0), (le, x.sum(), 0)]
    ),
    "zero rows": Case(
        lambda x: x[0] ** 2 / 2 + x[0], [3], [[-1]], lambda x: [(eq, 0 * x, 0), (le, 0 * x, 0)]
    ),
    "rosenbrock": Case(rosenbrock, [-1.2, 1], [[1, 1]]),
    "linear row": Case(rosenbrock, [1, 8], [[0.618796, 0.381204]], lambda x: [(le, x.sum(), 1)]),
    "vanishing gradients": Case(
        square, [0, 0], [[0, 4], [0, -4]], lambda x: [(eq, 1 + x[0] ** 2 / 9 - x[1] ** 2 / 16, 0)]
    ),
    "symmetric start": Case(
        lambda x: square(x - 1), [0, 0], [[1, 2], [2, 1]], lambda x: [(eq, x.sum(), 3), (eq, x.prod(), 2)]
    ),
    "nan slope at the start": Case(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
        [0, 0],
        [[0, 2], [1, 0]],
        lambda x: [(eq, square(x).sqrt(), x.sum())],
    ),
    "nan on a bound": Case(
        lambda x: (x * x.log()).sum() + x[0], [1, 0, 0], [ENTROPY], lambda x: [(eq, x.sum(), 1)], {"lower": 0}
    ),
    "infinite slope on a bound": Case(
        lambda x: torch.xlogy(x, x).sum() + x[0],
        [1, 0, 0],
        [ENTROPY],
        lambda x: [(eq, x.sum(), 1)],
        {"lower": 0},
    ),
    "nan at a trial point": Case(lambda x: (x - x.log()).sum(), [5], [[1]], bounds={"radius": 100}),
    "one steep variable": Case(
        lambda x: rosenbrock(x) + 1e9 * x[2], [-1.2, 1, 1e-9], [[1, 1, 0]], bounds={"lower": [-5, -5, 0]}
    ),
    "huge variables": Case(lambda x: rosenbrock(x / 1e8), [-1.2e8, 1e8], [[1e8, 1e8]], tolerance=100),
    "tiny variables": Case(lambda x: rosenbrock(x * 1e8), [-1.2e-8, 1e-8], [[1e-8, 1e-8]], tolerance=1e-14),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@each_case
@pytest.mark.parametrize(
    "options", [{}, {"hessian": "bfgs"}, {"hessian": "lbfgs"}, {"norm": "l1"}, {"copies": 2}], ids=str
)
def test_reaches_the_answer(case, options, qp):
    case.check(case.solve(qp=qp, **options))


@each_case
@pytest.mark.parametrize(
    "scale",
    [{"loss_factor": 1e-12}, {"loss_factor": 1e12}, {"row_factor": 1e-8}, {"row_factor": 1e8}],
    ids=str,
)
def test_scale_leaves_the_answer_alone(case, scale, qp):
    case.check(case.solve(qp=qp, **scale))


def test_multipliers_of_twins_add_up(qp):
    multipliers = CASES["hs71"].solve(copies=2, qp=qp).multipliers
    assert_near(multipliers[0] + multipliers[2], -0.55229366)
    assert_near(multipliers[1] + multipliers[3], 0.16146857)


@pytest.mark.parametrize("hessian", ["auto", "bfgs"])
def test_variables_of_very_different_sizes(hessian, qp):
    truth = tensor([1.2e-8, 1.4, 0.11])
    result = minimize(
        lambda x: square(bell(x) - bell(truth)), tensor([1.5e-8, 1.6, 0.2]), hessian=hessian, qp=qp
    )
    assert result.success
    assert_near(result.x.abs() / truth, 1.0, 1e-5)


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"norm": "l1"}, {"variant": "paper"}], ids=str)
@pytest.mark.parametrize("factor", [1e-12, 1.0, 1e12])
def test_infeasible_names_the_constraints(options, factor, qp):
    result = minimize(
        lambda x: factor * square(x),
        tensor([1, 2]),
        lambda x: {"budget": eq(x.sum(), 1), "floor": ge(x[0], 2), "harmless": le(x[1], 9)},
        lower=0,
        qp=qp,
        **options,
    )
    assert result.status == Status.INFEASIBLE
    assert "floor" in result.message or "budget" in result.message
    assert "harmless" not in result.message
    assert result.violation <= 1 + 1e-6


def test_infeasible_start_that_is_the_least_bad_point(qp):
    result = minimize(square, tensor([0, 0]), lambda x: [ge(x, 1), ge(-x, 1)], qp=qp)
    assert result.status == Status.INFEASIBLE
    assert_near(result.x, 0.0)


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"variant": "paper"}], ids=str)
def test_infeasible_curved_rows_end_at_the_least_violation(options, qp):
    def apart(x):
        return [le(square(x - tensor([2, 0])), 1), le(square(x + tensor([2, 0])), 1)]

    result = minimize(lambda x: x[1], tensor([0, 3]), apart, qp=qp, **options)
    assert result.status == Status.INFEASIBLE
    assert_near(result.x, 0.0, 1e-4)


@pytest.mark.parametrize("loss", [lambda x: 0, lambda x: torch.zeros(())])
def test_no_loss(loss, qp):
    start = torch.randn(2, 3, dtype=torch.float64, device="cpu", generator=torch.Generator().manual_seed(0))
    result = minimize(loss, tensor(start.tolist()), lambda x: eq(square(x), 1), qp=qp)
    assert result.success
    assert_near(square(result.x), 1.0, 1e-8)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-6), (torch.float32, 1e-4)])
def test_linear_row_has_its_multiplier(dtype, tolerance, qp):
    result = minimize(rosenbrock, tensor([1, 8], dtype), lambda x: le(x.sum(), 1), hessian="exact", qp=qp)
    assert result.success
    assert_near(result.x, [0.618796, 0.381204], tolerance)
    assert_near(result.multipliers, 0.340727, tolerance)


def test_starts_beside_a_maximum(qp):
    starts = torch.cat([torch.linspace(20.41, 20.43, 99, dtype=torch.float64), tensor([6.5 * math.pi])])
    result = minimize(torch.sin, starts, batched=True, qp=qp)
    assert result.success.all()
    assert_near(result.loss, -1.0, 1e-10)


@pytest.mark.parametrize(
    ("loss", "start", "constraints", "bounds", "least"),
    [
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], None, {}, 0),
        (lambda x: x[1], [0, 1], lambda x: eq(square(x), 1), {}, -1),
        (lambda x: -square(x), [0, 0], None, {"lower": 0, "upper": 1}, -2),
        (lambda x: x[0] * x[1], [0, 0], lambda x: le(square(x), 2), {}, -1),
        (lambda x: x[0] * x[1], [0, 0], None, {"lower": 0}, 0),
    ],
)
def test_leaves_saddles_and_maxima(loss, start, constraints, bounds, least, qp):
    result = minimize(loss, tensor(start), constraints, qp=qp, **bounds)
    assert result.success
    assert_near(result.loss, least)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_rounding_in_the_ratio(hessian, qp):
    result = minimize(torch.cos, tensor(3.0), tol=1e-14, hessian=hessian, qp=qp)
    assert result.success
    assert_near(result.x, math.pi, 1e-13)


def test_every_evaluated_point_is_within_the_bounds(qp):
    seen = []

    def loss(x):
        seen.append(x.item())
        return 285.9 * x

    for dtype in (torch.float64, torch.float32):
        assert minimize(loss, tensor(0.5, dtype), lambda x: ge(1 - x), lower=0.7, upper=1.1, qp=qp).success
    assert 0.7 <= min(seen) <= max(seen) <= 1.1


@pytest.mark.parametrize("culprit", ["the loss", '"broken"'])
def test_nan_everywhere(culprit, qp):
    factors = (math.nan, 1.0) if culprit == "the loss" else (1.0, math.nan)
    result = minimize(
        lambda x: square(x) * factors[0],
        tensor([1, 2]),
        lambda x: {"fine": ge(x[0]), "broken": le(x[1] * factors[1], 1)},
        qp=qp,
    )
    assert result.status == Status.NON_FINITE
    assert culprit in result.message
    assert "fine" not in result.message
    assert_near(result.x, [1, 2], 0.0)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_unbounded(hessian, qp):
    options = {"hessian": hessian, "qp": qp}
    assert minimize(lambda x: x, tensor(0.0), **options).status == Status.UNBOUNDED
    along_a_row = minimize(lambda x: x[0], tensor([0, 1]), lambda x: eq(x[0], 2 * x[1]), **options)
    assert along_a_row.status == Status.UNBOUNDED
    assert not minimize(lambda x: (x - 3).log(), tensor(3.1), lambda x: ge(x, 3), **options).success


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"variant": "paper"}], ids=str)
def test_no_multipliers_exist(options, qp):
    result = minimize(lambda x: x, tensor(1.0), lambda x: le(x * x), qp=qp, **options)
    assert result.status == Status.FRITZ_JOHN
    assert_near(result.x, 0.0, 1e-3)


def test_cusp_is_a_fritz_john_point(qp):
    """Hock and Schittkowski's problem 13."""
    result = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        tensor([-2, -2]),
        lambda x: {"cusp": ge((1 - x[0]) ** 3, x[1])},
        lower=0,
        qp=qp,
    )
    assert result.status == Status.FRITZ_JOHN
    assert "cusp" in result.message
    assert_near(result.x, [1, 0], 1e-4)


def test_a_cusp_between_two_rows_is_named_from_every_start():
    starts = torch.randn(40, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    result = minimize(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
        starts,
        lambda x: [le(x[1], (1 - x[0]) ** 3), ge(x[1], 0)],
        batched=True,
    )
    assert result.status.tolist() == [Status.FRITZ_JOHN] * 40
    assert_near(result.x, [[1, 0]] * 40, 1e-3)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_an_unseen_kink_is_no_success(hessian, qp):
    def loss(x):
        return torch.where(x[0] > 0.3, x[0] - 0.3, 0.3 - x[0]) + 0.5 * x[0] + x[1] ** 2

    result = minimize(loss, tensor([1, 1]), hessian=hessian, qp=qp)
    assert result.status == Status.STALLED
    assert_near(result.x[0], 0.3, 1e-4)


def test_a_stall_without_constraints_has_a_message():
    result = minimize(lambda x: torch.where(x > 0.3, x - 0.3, 0.6 - 2 * x).sum(), [1.0], hessian="bfgs")
    assert result.status == Status.STALLED
    assert "No step makes progress" in result.message
