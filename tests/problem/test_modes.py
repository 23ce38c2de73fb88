"""Solves under autocast, torch.compile and inference_mode, and beside other threads."""

import copy
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss
from torch.nn.utils import parametrizations
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from tests.common import assert_near, tensor, variable
from torchtr import TRNLP, eq, le, minimize

INPUTS = torch.randn(64, 2, generator=torch.Generator().manual_seed(0))
TARGETS = INPUTS @ torch.tensor([[1.0], [-2.0]])


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.mark.parametrize(("around", "inside"), [(True, False), (False, True), (True, True)])
def test_autocast(around, inside):
    model = nn.Linear(2, 1)

    def closure():
        with torch.autocast("cpu", enabled=around or inside):
            return mse_loss(model(INPUTS), TARGETS)

    with torch.autocast("cpu", enabled=around):
        result = TRNLP(model.parameters(), lambda: le(model.weight[0, 0], 0.5), max_iter=60).solve(closure)
        assert_near(closure(), result.loss, 0.0)
    assert_near(model.weight, [[0.5, -2]], 0.1)
    assert result.violation <= 1e-4
    assert result.success or "half precision" in result.message


@pytest.mark.parametrize("calls_backward", [False, True])
def test_compiled_model_that_adam_has_trained(calls_backward):
    model = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 1))
    graphs = []
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)

    def closure(module=compiled, backward=calls_backward):
        loss = mse_loss(module(INPUTS), TARGETS)
        if backward:
            loss.backward()
        return loss

    closure(backward=True)
    torch.optim.Adam(model.parameters()).step()
    twin = copy.deepcopy(model)
    for module, called in ((model, compiled), (twin, twin)):
        optimizer = TRNLP(module.parameters(), lambda module=module: le(module[0].weight.square().sum(), 1))
        optimizer.solve(lambda called=called: closure(called), max_iter=15)
    assert all(map(torch.equal, model.state_dict().values(), twin.state_dict().values()))
    assert closure(model, False) < 0.5
    torch.compile(lambda x: x + 1, backend=lambda graph, _: graphs.append(graph) or graph)(INPUTS)
    assert graphs  # Compiling is switched on again.


def test_solves_that_overlap_in_two_threads_leave_no_dispatch_mode_on():
    """The first to begin its recording is also the first to end, which torch's own flags do not allow for."""
    begun, ended = [threading.Event(), threading.Event()], threading.Event()

    def solve(number, awaited):
        def loss(x):
            begun[number].set()
            assert awaited.wait(30)
            return (x - number).cosh().sum()

        return minimize(loss, [0.5, 2.0])

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(solve, 0, begun[1])
        assert begun[0].wait(30)
        second = pool.submit(solve, 1, ended)
        assert first.result().success
        ended.set()
        assert second.result().success
    assert not is_in_torch_dispatch_mode()


def test_doors_called_from_compiled_code():
    @torch.compile(backend="aot_eager")
    def layer(point):
        return 2 * minimize(lambda x: (x - 3 * point).square().sum(), 0 * point, lambda x: eq(x.sum(), 1)).x

    point = variable([1.0, 0])
    layer(point)[0].backward()
    assert_near(point.grad, [3, -3])
    optimizer = TRNLP([point])
    torch.compile(lambda: optimizer.solve(lambda: (point - 2).cosh().sum()), backend="eager")()
    assert_near(point, 2.0)


@pytest.mark.parametrize("size", [None, 3, 300])
def test_minimize_in_inference_mode(size):
    with torch.inference_mode():
        matrix, leading = torch.eye(2, dtype=torch.float64), () if size is None else (size,)
        target, upper = tensor([2.0, 1]).expand(*leading, 2).clone(), tensor([0.75, 9])
        result = minimize(
            lambda x, target: (matrix @ x - target).square().sum(),
            0 * target,
            lambda x, _: eq(matrix.sum(0) @ x, matrix[0, 0]),
            args=(target,),
            upper=upper,
            batched=size is not None,
        )
    assert_near(result.x, [0.75, 0.25])


@pytest.mark.parametrize("made_inside", [False, True])
def test_optimizer_in_inference_mode(made_inside):
    x = variable([0.0, 0])
    with torch.inference_mode():
        x, weights = variable([0.0, 0]) if made_inside else x, tensor([1.0, 3])
        assert TRNLP([x], lambda: eq(weights @ x, 10)).solve(lambda: x @ x).success
    assert_near(x, [1, 3])


@pytest.mark.parametrize("parametrize", [parametrizations.orthogonal, parametrizations.weight_norm])
def test_parametrizations(parametrize):
    model = parametrize(nn.Linear(2, 2).double())
    rotation = tensor([[0.6, -0.8], [0.8, 0.6]])
    target = model.weight.detach() @ rotation
    result = TRNLP(model.parameters(), lambda: eq(model.bias, 1)).solve(
        lambda: mse_loss(model.weight, target)
    )
    assert result.success or result.loss > 0.1  # Householder reflections need not reach every matrix.
    assert_near(result.loss, mse_loss(model.weight, target), 1e-12)
    assert_near(model.bias, 1.0)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("scripted", [False, True])
def test_buffers_are_found_with_no_global_hook(scripted):
    model = nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3), nn.Linear(3, 1))
    model = torch.jit.script(model) if scripted else model

    def closure():
        assert not nn.modules.module._global_forward_pre_hooks
        return mse_loss(model(INPUTS), TARGETS)

    optimizer = TRNLP(model.parameters(), hessian="bfgs")
    for _ in range(3):
        optimizer.step(closure)
    assert model.state_dict()["1.num_batches_tracked"] == 3


@pytest.mark.parametrize("draws", [False, True])
def test_another_thread_draws_no_number_twice(draws):
    drawn, stop, seen = [], threading.Event(), []

    def load():
        while not stop.wait(0.0002):
            drawn.append(float(torch.rand((), dtype=torch.float64)))

    x, thread = variable([3.0, 3]), threading.Thread(target=load)

    def closure():
        time.sleep(0.003)
        noise = torch.randn(2) + nn.functional.dropout(torch.ones(2)) if draws else torch.zeros(2)
        seen[-1].add(tuple(noise.tolist()))
        return (x - 0.1 * noise).cosh().sum()

    optimizer = TRNLP([x])
    thread.start()
    try:
        for _ in range(10):
            seen.append(set())
            optimizer.step(closure)
    finally:
        stop.set()
        thread.join()
    assert len(set(drawn)) == len(drawn) > 20
    assert [len(step) for step in seen[1:]] == [1] * 9
    assert len(set().union(*seen[1:])) == (9 if draws else 1)


def test_a_closure_may_set_the_seed_beside_an_idle_thread():
    stop, x = threading.Event(), variable([3.0, 3])

    def closure():
        torch.manual_seed(5)
        return (x - torch.randn(2)).square().sum()

    thread = threading.Thread(target=stop.wait)
    thread.start()
    try:
        assert TRNLP([x]).solve(closure).success
    finally:
        stop.set()
        thread.join()
    assert_near(x, torch.randn(2, generator=torch.Generator().manual_seed(5)))
