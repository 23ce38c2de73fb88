"""What `result.plan` tells of real runs, and that it is kept."""

import dataclasses
import io
import pickle
import textwrap
from pathlib import Path

import pytest
import torch
from scipy.optimize import nnls

from tests.common import hs71, hs71_constraints, hs71_loss, pass_once, variable
from tests.report.helpers import texts
from tests.stochastic.tasks import Fit, batches
from tests.storage import runs
from torchtr import TRNLP, eq, le, minimize

FIXTURES = Path(__file__).parent / "fixtures"


def list_names(plan):
    return [getattr(plan, part.name).name for part in dataclasses.fields(plan)]


def through_a_file(content):
    torch.save(content, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def solve_chain(n, **options):
    def loss(x):
        return (x[1:] - x[:-1].square()).square().sum() + (x - 1).square().sum()

    return minimize(loss, torch.full((n,), 0.5).double(), lambda x: le(x[::7], 0.9), **options)


def test_the_size_shows_in_the_plan_and_in_the_summary():
    dense, sparse = solve_chain(20), solve_chain(2000)
    assert list_names(dense.plan) == ["trust region", "dense", "exact", "trace", "none", "native", "cpu"]
    assert list_names(sparse.plan) == [
        "trust region",
        "sparse",
        "exact",
        "sparse products",
        "none",
        "sparse",
        "cpu",
    ]
    assert list_names(solve_chain(200).plan)[1:4] == ["sparse", "exact", "trace"]
    assert "plan: trust region, dense rules, exact Hessian, trace" in str(dense)
    assert "plan: trust region, sparse rules" in str(sparse)
    lines = str(sparse.plan).splitlines()
    assert len(lines) == 8 and max(map(len, lines)) <= 110
    assert "found sparse" in lines[2] and "not traced" in lines[4]


def test_a_plan_cannot_be_changed():
    with pytest.raises(dataclasses.FrozenInstanceError):
        solve_chain(3).plan.rules = None


def test_a_branch_is_named_as_the_reason_for_no_trace():
    plan = minimize(lambda x: x @ x if x[0] < 9 else x.sum(), [1.0, 2.0]).plan
    assert plan.evaluator.name == "autograd" and "`if`" in plan.evaluator.reason


def test_a_missing_second_derivative_is_named():
    points = torch.eye(3).double()
    plan = minimize(lambda x: (pass_once(x) - points).cosh().sum(), [2.0, 1, 3]).plan
    assert plan.hessian.name == "bfgs" and "embedding_bag" in plan.hessian.reason


def test_a_closure_that_keeps_its_graph_back_has_no_exact_hessian():
    x = variable([1.0, 2])

    def closure():
        (loss := x.cosh().sum()).backward()
        return loss.detach()

    plan = TRNLP([x]).solve(closure).plan
    assert plan.hessian.name == "bfgs" and "no graph" in plan.hessian.reason


def test_kinks_that_are_met_make_a_new_plan():
    plans, target = [], torch.linspace(-2, 2, 9).double()

    def loss(x):
        return (x - target).square().sum() + 3 * x.diff().abs().sum()

    result = minimize(loss, target.flip(0), callback=lambda result: plans.append(result.plan))
    assert (plans[0].kinks.name, plans[0].evaluator.name) == ("watched", "trace")
    assert (result.plan.kinks.name, result.plan.evaluator.name) == ("smoothed", "trace")
    assert "seldom called" in result.plan.evaluator.reason


def blur(n=410):
    """A deconvolution, which limited memory does not finish in 2,000 iterations."""
    places = torch.linspace(0, 1, n).double()
    matrix = torch.exp(-(((torch.linspace(0, 1, 2 * n).double()[:, None] - places) * n / 3) ** 2))
    return matrix, matrix @ (torch.arange(n).double().square().sin() - 0.7).relu() + 0.01 * places.repeat(2)


def test_a_long_run_with_limited_memory_ends_with_exact_hessians():
    (matrix, seen), plans = blur(), []
    result = minimize(
        lambda x: (matrix @ x - seen).square().sum(),
        torch.ones(410).double(),
        lower=0,
        callback=lambda result: plans.append(result.plan.hessian.name),
    )
    assert (plans[0], plans[-1]) == ("lbfgs", "exact")
    assert result.success and result.iterations < 430
    assert float(result.loss) == pytest.approx(
        nnls(matrix.numpy(), seen.numpy(), maxiter=10**5)[1] ** 2, 1e-7
    )


def test_a_long_run_without_second_derivatives_keeps_limited_memory():
    matrix, seen = blur()

    def loss(x):
        return pass_once(matrix @ x - seen).square().sum()

    result = minimize(loss, torch.ones(410).double(), lower=0, max_iter=415)
    assert (result.iterations, result.plan.hessian.name) == (415, "lbfgs")


def test_a_limit_that_moves_is_not_taken_for_a_kink():
    assert minimize(lambda x: x @ x, [1.0, 2.0], lambda x: eq(x[0], 1 - x[1])).plan.kinks.name == "none"
    assert minimize(lambda x: x.where(x > 0, x * x).cosh().sum(), [1.0]).plan.kinks.name == "ignored"


def test_the_plan_follows_the_method():
    fit, stream = Fit(), batches(12)
    assert str(fit.optimizer.result.plan) == "Plan: undecided, since it is made at the first step"
    assert fit.train(stream[:1]).optimizer.result.plan.method.name == "trust region"
    method = fit.train(stream[1:]).optimizer.result.plan.method
    assert method.name == "minibatch" and "bring minibatches" in method.reason
    assert fit.optimizer.solve(lambda: fit.weights.square().sum()).plan.method.name == "trust region"


def test_a_plan_survives_torch_save_and_best():
    result = minimize(
        hs71_loss, [[1, 5, 5, 1], [2, 2, 2, 2]], hs71_constraints, lower=1, upper=5, batched=True
    )
    assert through_a_file(result).plan == through_a_file(result.plan) == result.best().plan == result.plan


@pytest.mark.parametrize("kind", runs.KINDS | runs.SINCE_SECOND)
def test_a_plan_survives_a_state_dict(kind):
    first, second = (runs.Run(**(runs.KINDS | runs.SINCE_SECOND)[kind]) for _ in range(2))
    first.steps(range(runs.LONG_PAUSE if kind in ("minibatch", "kinks") else runs.PAUSE))
    second.load(through_a_file({"x": first.x.detach(), "state": first.optimizer.state_dict()}))
    assert second.optimizer.result.plan == first.optimizer.result.plan
    if kind in ("exact", "bfgs", "paper", "minibatch", "sparse", "stabilised"):
        assert kind in list_names(first.optimizer.result.plan)
    for run in first, second:
        run.steps([runs.LONG_PAUSE])
    assert second.optimizer.result.plan.rules.name == first.optimizer.result.plan.rules.name


def test_a_plan_survives_a_pickled_optimizer():
    x = variable([1.0, 2])
    optimizer = TRNLP([x])
    optimizer.step(lambda: x.cosh().sum())
    assert pickle.loads(pickle.dumps(optimizer)).result.plan == optimizer.result.plan


@pytest.mark.parametrize("version", [1, 2])
def test_what_an_earlier_release_stored_has_no_recorded_plan(version):
    stored = torch.load(FIXTURES / f"runs_{version}.pt", weights_only=True)
    run = runs.Run()
    run.load(stored["exact"])
    for result in stored["result"], through_a_file(stored["result"]), run.optimizer.result:
        assert set(list_names(result.plan)) == {"not recorded"}
        assert str(result.plan).startswith("Plan: not recorded") and "plan: not recorded" in str(result)
    run.steps([0])
    assert run.optimizer.result.plan.hessian.name == "exact"


def test_the_log_gets_each_plan_once(tmp_path):
    _, optimizer, closure = hs71(log_dir=tmp_path / "solve")
    result = optimizer.solve(closure)
    assert list(map(textwrap.dedent, texts(tmp_path / "solve", "plan"))) == [str(result.plan)]
    Fit(log_dir=tmp_path / "steps").train(batches(12))
    assert ["minibatch: " in text for text in texts(tmp_path / "steps", "plan")] == [False, True]
