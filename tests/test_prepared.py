"""`prepare`, against `minimize` and against answers in closed form."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchtr.prepared
from benchmarks.families import FAMILIES
from tests.common import assert_near, tensor
from torchtr import Result, Status, eq, ge, le, minimize, prepare


@pytest.fixture
def detours(monkeypatch):
    """The calls that have taken the usual way, and not one launch."""
    calls, solve = [], torchtr.prepared.solve_functions
    monkeypatch.setattr(
        torchtr.prepared, "solve_functions", lambda *given: calls.append(None) or solve(*given)
    )
    return calls


def distance(x, point):
    return (x - point).cosh().sum()


def in_plane(x, point):
    return {"sum": eq(x.sum(), 0)}


def project(point):
    return point - point.mean(-1, keepdim=True)


def assert_same(found, wanted):
    for field in fields(Result):
        if field.name not in ("seconds", "plan", "status", "_layout", "_warm"):
            torch.testing.assert_close(
                getattr(found, field.name), getattr(wanted, field.name), rtol=1e-9, atol=1e-9
            )
    assert torch.equal(torch.as_tensor(found.status), torch.as_tensor(wanted.status))
    assert found._layout == wanted._layout and found.message == wanted.message


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}], ids=str)
@pytest.mark.parametrize("members", [1, 20])
@pytest.mark.parametrize("name", FAMILIES)
def test_a_call_gives_the_result_of_minimize(name, members, options, detours):
    family, batched = FAMILIES[name](2 * members), members > 1
    solve, other = family[:members].prepare(batched, **options), family[members:]
    x0, p = (other.tensor(part if batched else part[0]) for part in (other.x0, other.p))
    cold = solve(x0, args=(p,))
    assert_same(cold, other.solve(batched=batched, **options))
    moved = other.solve(1.01 * other.tensor(other.p), batched, warm_start=cold, **options)
    assert_same(solve(x0, args=(1.01 * p,), warm_start=cold), moved)
    assert detours == []


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_dicts_nested_args_and_the_args_of_prepare(dtype, detours):
    def loss(x, data, power):
        return (x["a"] - data["at"]).pow(power).sum() + (x["b"] - 1) ** 2

    x0, at = (
        {"a": torch.zeros(2, dtype=dtype), "b": torch.tensor(0.0, dtype=dtype)},
        torch.ones(2, dtype=dtype),
    )
    solve = prepare(loss, x0, lambda x, *_: ge(x["b"], 2), args=({"at": at}, 2), upper={"a": 5})
    assert_near(solve(x0).x["a"], [1, 1], 1e-4)
    result = solve(x0, args=({"at": torch.tensor([3, 9], dtype=dtype)}, 2))
    assert_near(result.x["a"], [3, 5], 1e-4)
    assert result.x["b"].dtype == result.loss.dtype == dtype and float(result.loss) == pytest.approx(17)
    assert float(solve(x0, args=({"at": 7 * at}, 4)).loss) == pytest.approx(33)
    assert detours == []


def test_another_shape_or_dtype_is_prepared_anew():
    solve = prepare(
        distance, torch.zeros(3, 2).double(), in_plane, args=(torch.ones(3, 2).double(),), batched=True
    )
    for shape, dtype in ((5, 2), torch.float64), ((2, 4), torch.float32), ((3, 2), torch.float64):
        points = torch.arange(math.prod(shape), dtype=dtype).view(shape).sin()
        result = solve(torch.zeros_like(points), args=(points,))
        torch.testing.assert_close(result.x, project(points), atol=1e-4, rtol=0)


TARGET = tensor([1.0, 2.0])


class Model(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("at", tensor([1.0, 2.0]))

    def forward(self, x):
        return distance(x, self.at)


class Scaled:
    factor = 1.0

    def __mul__(self, other):
        return self.factor * other


def list_captures():
    """Ways to capture the target (1, 2), each with a way to make it (3, 6)."""
    at, array, number, box = tensor([1.0, 2.0]), np.array([1.0, 2.0]), 1.0, {"at": [tensor([1.0, 2.0])]}
    space, model, scaled, shared = (
        SimpleNamespace(at=tensor([1.0, 2.0])),
        Model(),
        Scaled(),
        np.array([1.0, 2.0]),
    )
    view, name = torch.from_numpy(shared), "at"

    def replace():
        nonlocal at, number
        at, number = 3 * at, 3.0

    return {
        "in place": (lambda x: distance(x, at), lambda: at.mul_(3)),
        "through .data": (lambda x: distance(x, at), lambda: setattr(at, "data", 3 * at)),
        "replaced": (lambda x: distance(x, at), replace),
        "before an operation": (lambda x: distance(x, at.square().sqrt()), lambda: at.mul_(3)),
        "number": (lambda x: distance(x, number * tensor([1.0, 2.0])), replace),
        "array": (lambda x: distance(x, torch.tensor(array + 0)), lambda: np.multiply(array, 3, out=array)),
        "memory of an array": (lambda x: distance(x, view), lambda: np.multiply(shared, 3, out=shared)),
        "container": (lambda x: distance(x, box["at"][-1]), lambda: box["at"].append(3 * at)),
        "attribute": (lambda x: distance(x, space.at), lambda: setattr(space, "at", 3 * at)),
        "by name": (lambda x: distance(x, getattr(space, name)), lambda: setattr(space, "at", 3 * at)),
        "module": (model, lambda: setattr(model, "at", 3 * at)),
        "operator": (lambda x: distance(x, scaled * at), lambda: setattr(scaled, "factor", 3.0)),
        "global": (lambda x: distance(x, TARGET), lambda: globals().update(TARGET=3 * at)),
    }


@pytest.mark.parametrize("compile", [None, True])
@pytest.mark.parametrize("way", list_captures())
def test_a_change_in_what_is_captured_is_never_missed(way, compile, monkeypatch, detours):
    monkeypatch.setitem(globals(), "TARGET", tensor([1.0, 2.0]))
    loss, change = list_captures()[way]
    solve = prepare(loss, [0.0, 0.0], compile=compile)
    assert_near(solve([0.0, 0.0]).x, [1, 2])
    change()
    assert_near(solve([0.0, 0.0]).x, [3, 6])
    assert detours == []


def test_a_change_that_leaves_the_values_at_the_old_solution_is_not_missed():
    prices = tensor([1.0, 2.0])
    solve = prepare(lambda x: prices @ x, [0.5, 0.5], lambda x: eq(x.sum(), 1), lower=0)
    assert_near(solve([0.5, 0.5]).x, [1, 0])
    prices[1] = 0.5
    assert_near(solve([0.5, 0.5]).x, [0, 1])


def test_bounds_indices_and_aliases_are_read_at_each_call():
    upper, first = tensor([5.0, 5.0]), tensor([1.0, 2.0])

    def loss(x, a, b, order):
        return distance(x, (a + b - first)[order])

    solve = prepare(loss, [0.0, 0.0], args=(first, first, torch.tensor([0, 1])), upper=upper)
    assert_near(solve([0.0, 0.0], args=(2 * first, 0 * first, torch.tensor([1, 0]))).x, [2, 1])
    upper[1] = 0.5
    assert_near(solve([0.0, 0.0]).x, [1, 0.5])


def test_the_functions_are_called_once_for_their_values_or_not_at_all(monkeypatch):
    calls, call = [], torchtr.problem.plain.call_function
    solves = [
        prepare(distance, [0.0, 0.0], in_plane, args=(TARGET,), compile=compile) for compile in (None, True)
    ]
    monkeypatch.setattr(
        torchtr.problem.plain, "call_function", lambda *given: calls.append(None) or call(*given)
    )
    assert_near(solves[1]([0.0, 0.0]).x, [-0.5, 0.5])
    assert len(calls) == 0
    result = solves[0]([0.0, 0.0])
    assert len(calls) == 1 and torch.equal(result.loss, distance(result.x, TARGET))


@pytest.mark.parametrize("shape", [(3,), (4, 3)])
def test_gradients_reach_args_and_captured_tensors(shape):
    points, shift = torch.arange(math.prod(shape)).view(shape).double().sin(), tensor([0.0, 0.0, 0.0])
    solve = prepare(
        lambda x, p: distance(x, p + shift), 0 * points, in_plane, args=(points,), batched=len(shape) > 1
    )
    assert not solve(0 * points).x.requires_grad
    wanted = project(tensor([1.0, 0.0, 0.0]))
    (gradient,) = torch.autograd.grad(
        solve(0 * points.detach(), args=(points.requires_grad_(),)).x[..., 0].sum(), points
    )
    torch.testing.assert_close(gradient, wanted.expand(shape))
    shift.requires_grad_()
    (gradient,) = torch.autograd.grad(
        solve(0 * points.detach(), args=(points.detach(),)).x[..., 0].mean(), shift
    )
    torch.testing.assert_close(gradient, wanted)


def test_threads_share_one_solver():
    family = FAMILIES["arm"](120)
    solve, x0, p = (
        family.prepare(batched=False, max_iter=999),
        family.tensor(family.x0),
        family.tensor(family.p),
    )
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda member: solve(x0[member], args=(p[member],)), range(len(p))))
    wanted = family.solve()
    assert [result.status for result in found] == wanted.status.tolist()
    torch.testing.assert_close(torch.stack([result.x for result in found]), wanted.x, atol=1e-9, rtol=0)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, point: (x - point).abs().sum(),
        lambda x, point: (torch.matrix_exp(x.diag() ** 2) @ (x - point)).square().sum(),
        lambda x, point: distance(x, point) if point[0] > 0 else x.sum(),
    ],
    ids=["kinks", "no trace", "a branch on the data"],
)
def test_what_one_launch_cannot_do_takes_the_usual_way(loss, detours):
    solve = prepare(loss, [0.0, 0.0], args=(TARGET,))
    assert_near(solve([0.0, 0.0], args=(tensor([0.2, 0.1]),)).x, [0.2, 0.1])
    assert len(detours) == 1


def test_options_and_failures_are_those_of_minimize(detours):
    seen = []
    assert prepare(distance, [0.0, 9.0], args=(TARGET,), callback=seen.append)([0.0, 9.0]).iterations == len(
        seen
    )
    assert prepare(distance, [0.0, 9.0], args=(TARGET,), max_iter=2)([0.0, 9.0]).status == Status.MAX_ITER
    solve = prepare(distance, [0.0, 0.0], lambda x, point: [le(x @ x, 1), ge(x[0], point[0])], args=(TARGET,))
    result = solve([0.0, 0.0], args=(2 * TARGET,))
    assert result.status == Status.INFEASIBLE and "constraints[1]" in result.message
    assert solve([0.0, 0.0], args=(math.nan * TARGET,)).status == Status.NON_FINITE
    with torch.inference_mode():
        assert solve([0.0, 0.0], args=(0.1 * TARGET,)).success


def test_max_time_ends_a_call_at_its_best_point(detours):
    family = FAMILIES["control"](200)
    solve, x0 = family.prepare(max_time=1e-3), family.tensor(family.x0)
    result = solve(x0)
    assert (result.status == Status.MAX_TIME).any() and result.loss.isfinite().all() and detours == []


def test_bad_input_is_refused_by_name():
    with pytest.raises(ValueError, match="must be a scalar"):
        prepare(lambda x: x, [1.0, 2.0])
    with pytest.raises(TypeError, match="maxiter"):
        prepare(distance, [1.0, 2.0], args=(TARGET,), maxiter=3)
    solve = prepare(distance, [1.0, 2.0], args=(TARGET,))
    with pytest.raises(ValueError, match="x0 holds NaN"):
        solve([math.nan, 0.0])
    with pytest.raises(TypeError, match="`warm_start` must be a Result"):
        solve([0.0, 0.0], warm_start=TARGET)
    with pytest.raises(ValueError, match="`warm_start` comes from another problem"):
        solve([0.0, 0.0], warm_start=minimize(lambda x: x @ x, [1.0, 2.0, 3.0]))


def test_a_result_is_whole_whenever_its_fields_are_first_read(tmp_path):
    limit = tensor(0.5)
    solve = prepare(distance, [0.0, 0.0], lambda x, _: le(x, limit), args=(TARGET,))
    wanted, results = solve([0.0, 0.0]), [solve([0.0, 0.0]) for _ in range(3)]
    assert wanted.message
    results[0].x.add_(1)
    limit.fill_(0.0)
    assert results[0].violation == wanted.violation == 0 and results[0].loss == wanted.loss
    torch.save(results[1], tmp_path / "result.pt")
    assert_same(torch.load(tmp_path / "result.pt"), wanted)
    assert_same(copy.copy(results[2]), wanted)
    assert_near(solve([0.0, 0.0], warm_start=torch.load(tmp_path / "result.pt")).x, 0)
    assert (
        minimize(
            distance, [9.0, 9.0], lambda x, _: le(x, 0.5), args=(TARGET,), warm_start=results[0]
        ).iterations
        == 0
    )
    with pytest.raises(AttributeError, match="fun"):
        results[0].fun  # noqa: B018


class Layer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(tensor([1.0, 2.0]))
        self.solve = prepare(distance, [0.0, 0.0], in_plane, args=(2 * self.weight,))

    def forward(self):
        return self.solve([0.0, 0.0], args=(self.weight,)).x


@pytest.mark.parametrize("way", ["deepcopy", "pickle"])
def test_a_module_is_copied_with_its_solver(way):
    layer = Layer()
    layer()
    twin = copy.deepcopy(layer) if way == "deepcopy" else pickle.loads(pickle.dumps(layer))
    with torch.no_grad():
        twin.weight *= 3
    twin()[0].backward()
    assert_near(twin(), project(tensor([3.0, 6.0])))
    assert_near(layer(), project(tensor([1.0, 2.0])))
    assert_near(twin.weight.grad, [0.5, -0.5])
    assert layer.weight.grad is None
