"""Two and three real processes, which talk through gloo on the loopback address.

Run as a script, this file starts them. Each plays every case, and saves what came of each.
"""

import importlib
import math
import os
import subprocess
import sys
from datetime import timedelta
from functools import cache, partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.testing import assert_close

from torchtr import TRNLP, Status, between, eq, le, minimize

RANKS = (2, 3)
LOOPS = ("solve", "closure", "backward")
DATA = torch.randn(24, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def place():
    """This process's rank, the number of ranks and their group."""
    return (
        (dist.get_rank(), dist.get_world_size(), dist.group.WORLD) if dist.is_initialized() else (0, 1, None)
    )


def is_last():
    rank, ranks, _ = place()
    return rank == ranks - 1


def fit(spoil=lambda loss, call: loss, more=lambda weights: {}, steps=0, **options):
    """A regression on shards. On the last rank, `spoil` changes the loss and `more` adds constraints."""
    rank, ranks, group = place()
    shard, calls = DATA[rank::ranks], []
    weights = torch.full((3,), 0.1 + rank, dtype=torch.float64, requires_grad=True)
    spare = torch.zeros(1, dtype=torch.float64, requires_grad=True)

    def closure():
        calls.append(None)
        errors = shard[:, :3] @ weights - shard[:, 3]
        loss = errors.cosh().mean() + (ranks * (spare - 2).square().sum() if rank == 0 else 0)
        constraints = {
            "level": eq(shard[:, :3].square().mean(0) @ weights, 0.3 * shard[:, 0].abs().mean()),
            "size": between(weights @ weights, -math.inf, 0.025 * shard.square().mean()),
        }
        return (spoil(loss, len(calls)), constraints | more(weights)) if is_last() else (loss, constraints)

    optimizer = TRNLP([weights, spare], process_group=group, lower=-1, **options)
    outcome = {}
    try:
        outcome["losses"] = [optimizer.step(closure) for _ in range(steps)]
        optimizer.solve(closure)
    except (Exception, KeyboardInterrupt) as error:
        outcome = {"error": f"{type(error).__name__}: {error}", "held": weights.detach().clone()}
        spoil, more = (lambda loss, call: loss), (lambda weights: {})
        optimizer.solve(closure)
    result = optimizer.result
    return outcome | {"x": torch.cat([weights, spare]).detach(), "status": int(result.status)}


def raising(error, at=3):
    def spoil(loss, call):
        if call == at:
            raise error
        return loss

    return spoil


class Opaque(torch.autograd.Function):
    """The identity, with a backward that may fail."""

    @staticmethod
    def forward(ctx, loss, fails):
        ctx.fails = fails
        return loss.clone()

    @staticmethod
    def backward(ctx, seed):
        if ctx.fails:
            raise OSError("no backward")
        return seed, None


def without_graph(loss, call):
    loss.backward()
    return loss.detach()


def drawing(loss, call):
    return loss + 0 * torch.rand(())


def watched_fit(callback):
    return fit(callback=callback if is_last() else None)


def once(error):
    """A callback that raises at its first call."""
    errors = [error]

    def callback(result):
        if errors:
            raise errors.pop()

    return callback


def batched_fit():
    rank, ranks, group = place()
    x = torch.zeros(4, 2, dtype=torch.float64, requires_grad=True)
    sites = DATA.view(6, 4, 4)[rank::ranks, :, :2] * torch.tensor([[1], [9], [0.1], [3]])

    def closure():
        return (x - sites).square().sum(2).mean(0), le(x.square().sum(1), 0.2)

    result = TRNLP([x], batched=True, process_group=group).solve(closure)
    return {"x": x.detach(), "status": result.status}


def minibatches():
    rank, ranks, group = place()
    weights = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = TRNLP([weights], lambda: le(weights @ weights, 0.05), process_group=group)
    for batch in DATA.split(6) * 10:
        optimizer.step(lambda rows=batch[rank::ranks]: (rows[:, :3] @ weights - rows[:, 3]).square().mean())
    return weights.detach()


def lacking_a_group():
    """In some steps only the last rank has the row, and in others no rank has."""
    rank, ranks, group = place()
    weights = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = TRNLP([weights], process_group=group, minibatch=True)
    for step, batch in enumerate(DATA.split(6) * 50):
        count = torch.tensor(float(step % 3 == 0 or (step % 3 == 1 and is_last())))

        def closure(rows=batch[rank::ranks], count=count):
            return (rows[:, :3] @ weights - 9).square().mean(), eq(weights.sum() * count / count, 2)

        optimizer.step(closure)
    return weights.detach()


def wrapped(loop):
    """A network with a cap, in DistributedDataParallel and with no `process_group`."""
    rank, ranks, _ = place()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        module = nn.Linear(3, 1).double()
    model = nn.parallel.DistributedDataParallel(module) if ranks > 1 else module
    optimizer = TRNLP(model.parameters(), minibatch=None if loop in ("solve", "closure") else True)

    def closure(rows=DATA):
        outputs = model(rows[rank::ranks, :3])[:, 0]
        return (outputs - rows[rank::ranks, 3] - 1).square().mean(), le(outputs.square().mean(), 0.3)

    for batch in DATA.split(12) * (0 if loop == "solve" else 25):
        if loop == "closure":
            optimizer.step(partial(closure, batch))
            continue
        optimizer.zero_grad()
        for part in batch.split(6):
            optimizer.backward(*closure(part))
        optimizer.step()
    if loop == "solve":
        optimizer.solve(closure)
    return torch.cat([module.weight[0], module.bias]).detach()


def sharded():
    from torch.distributed.fsdp import fully_shard

    TRNLP(fully_shard(nn.Linear(3, 6)).parameters(), minibatch=True)


def logged(folder):
    folder = Path(folder, f"log{place()[0]}")
    fit(log_dir=folder)
    project(5, log_dir=folder)
    return len(list(folder.rglob("events*")))


def project(size, targets=None, loss=lambda x, target: (x - target).square().sum(), **options):
    targets = DATA[:size] if targets is None else targets
    return minimize(
        loss,
        torch.zeros_like(targets),
        lambda x, _: {"ball": le(x @ x, 1)},
        args=(targets,),
        upper=torch.linspace(0.2, 1, size).unsqueeze(1),
        batched=True,
        process_group=place()[2],
        **options,
    )


def with_nan():
    return project(7, DATA[:7].index_fill(0, torch.tensor(1), math.nan))


def warm():
    return project(7, 1.001 * DATA[:7], hessian="bfgs", warm_start=project(7, hessian="bfgs"))


def stopped():
    seen = []
    return project(
        7, callback=(lambda result: seen.append(result.x) or len(seen) == 2) if is_last() else None
    )


def gradient():
    targets, scale = DATA[:7].clone().requires_grad_(), torch.ones(4, dtype=torch.float64, requires_grad=True)
    result = project(7, targets, lambda x, target: (scale * x - target).square().sum())
    return torch.autograd.grad(result.x.sum() + result.loss.sum(), [targets, scale])


def failing_loss(x, target):
    if is_last():
        raise OSError("no data")
    return x @ x


def on_meta():
    x0, group = DATA[:5].clone(), place()[2]
    x = x0[0].clone().requires_grad_()
    with torch.device("meta"):
        TRNLP([x], process_group=group).solve(lambda: x.cosh().sum())
        return x.detach(), minimize(lambda x: x.cosh().sum(), x0, batched=True, process_group=group).x


FITS = {
    "exact": fit,
    "steps": partial(fit, steps=3),
    "bfgs": partial(fit, hessian="bfgs"),
    "lbfgs": partial(fit, hessian="lbfgs"),
    "a NaN": partial(fit, lambda loss, call: loss * math.nan if call == 2 else loss),
    "a domain error": partial(fit, raising(torch.linalg.LinAlgError("singular"), 2)),
    "a time limit": partial(fit, max_time=1e3),
    "a custom function": partial(fit, lambda loss, call: Opaque.apply(loss, False)),
    "no Hessian": partial(fit, without_graph),
    "random draws": partial(fit, drawing),
    "a callback that watches": partial(watched_fit, lambda result: False),
    "batched": batched_fit,
}
# What the last rank does, the error that it gets, and the words in every rank's.
FAULTS = {
    "forward": (partial(fit, raising(OSError("no data"))), "OSError", "no data"),
    "first call": (partial(fit, raising(OSError("no data"), 1)), "OSError", "no data"),
    "interrupt": (partial(fit, raising(KeyboardInterrupt("halt"))), "KeyboardInterrupt", "halt"),
    "backward": (partial(fit, lambda loss, call: Opaque.apply(loss, call > 2)), "OSError", "no backward"),
    "cut graph": (partial(fit, lambda loss, call: loss.item()), "ValueError", "has no gradient"),
    "constraints": (partial(fit, more=lambda weights: {"extra": le(weights, 9)}), "ValueError", "extra"),
    "a callback that raises": (lambda: watched_fit(once(OSError("no disk"))), "OSError", "no disk"),
}
BATCHES = {
    "uneven": partial(project, 7),
    "one member": partial(project, 1),
    "no member": partial(project, 0),
    "a NaN member": with_nan,
    "warm": warm,
    "stopped": stopped,
}
REFUSALS = {
    "sharded": (sharded, "shard"),
    "options": (lambda: fit(max_iter=10 + place()[0]), "option `max_iter`: rank 0 has 10"),
    "unbatched": (lambda: minimize(torch.sum, [0.0], process_group=place()[2]), "use TRNLP"),
    "other args": (lambda: project(5, DATA[place()[0] :][:5]), "different `args`"),
    "other bounds": (lambda: project(5, lower=-9.0 - place()[0]), "different `args` or bounds"),
    "other size": (lambda: project(5 + place()[0]), "batch size"),
    "loss raises": (lambda: project(5, loss=failing_loss), "no data"),
    "bad loss": (lambda: project(5, loss=3 if is_last() else torch.dot), "must be a function"),
    "callback raises": (
        lambda: project(5, callback=once(OSError("no disk")) if is_last() else None),
        "no disk",
    ),
}


def play(rank, ranks, folder):
    meeting_place = Path(folder, "store").as_uri()
    dist.init_process_group("gloo", meeting_place, timedelta(seconds=60), world_size=ranks, rank=rank)
    cases = {name: case[0] for name, case in (FAULTS | REFUSALS).items()} | FITS | BATCHES
    cases |= {
        "minibatches": minibatches,
        "lacking a group": lacking_a_group,
        "gradient": gradient,
        "meta": on_meta,
        "logged": partial(logged, folder),
    }
    cases |= {f"wrapped {loop}": partial(wrapped, loop) for loop in LOOPS}
    cases["a callback that stops"] = partial(watched_fit, lambda result: result.iterations == 2)
    outcomes = {}
    for name, case in cases.items():
        try:
            outcomes[name] = case()
        except Exception as error:
            outcomes[name] = f"{type(error).__name__}: {error}"
    torch.save(outcomes, Path(folder, f"{rank}.pt"))
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    environment = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    subprocess.run([sys.executable, "-P", __file__, folder], env=environment, check=True, timeout=600)
    return folder


@pytest.fixture(scope="module", params=RANKS)
def outcomes(request, played):
    """For each case, what each rank made of it."""
    by_rank = [torch.load(played / str(request.param) / f"{rank}.pt") for rank in range(request.param)]
    return {name: [own[name] for own in by_rank] for name in by_rank[0]}


@cache
def in_one_process(case):
    return case()


def near(actual, expected):
    assert not isinstance(actual, str), actual
    assert_close(actual, expected, atol=1e-6, rtol=0, equal_nan=True)


@pytest.mark.parametrize("name", FITS)
def test_shards_give_the_answer_of_one_process_and_identical_parameters(outcomes, name):
    alone = in_one_process(FITS[name])
    assert torch.as_tensor(alone["status"] == Status.OPTIMAL).all()
    for outcome in outcomes[name]:
        near(outcome, alone)
        assert torch.equal(outcome["x"], outcomes[name][0]["x"])


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_on_one_rank_raises_on_all_and_the_run_can_go_on(outcomes, name):
    _, kind, words = FAULTS[name]
    last, alone = outcomes[name][-1], in_one_process(fit)
    assert last["error"].startswith(kind)
    for outcome in outcomes[name]:
        assert words in outcome["error"]
        assert torch.equal(outcome["held"], last["held"])
        near(outcome["x"], alone["x"])


def test_minibatch_steps_are_those_of_one_process(outcomes):
    for outcome in outcomes["minibatches"]:
        near(outcome, minibatches())


@pytest.mark.parametrize("loop", LOOPS)
def test_a_wrapped_model_trains_as_in_one_process(outcomes, loop):
    alone = wrapped(loop)
    for weights in outcomes[f"wrapped {loop}"]:
        near(weights, alone)
        assert torch.equal(weights, outcomes[f"wrapped {loop}"][0])


def test_a_row_that_some_ranks_lack_is_met_on_all(outcomes):
    for weights in outcomes["lacking a group"]:
        assert torch.equal(weights, outcomes["lacking a group"][0])
        assert abs(weights.sum() - 2) < 0.05


def test_a_callback_that_stops_one_rank_stops_all(outcomes):
    for outcome in outcomes["a callback that stops"]:
        near(outcome, watched_fit(lambda result: result.iterations == 2))
        assert outcome["status"] == Status.STOPPED


@pytest.mark.parametrize("name", BATCHES)
def test_every_rank_gets_the_whole_result(outcomes, name):
    alone = in_one_process(BATCHES[name])
    for result in outcomes[name]:
        assert not isinstance(result, str), result
        for field in ("x", "loss", "status", "multipliers", "bound_multipliers", "iterations"):
            near(getattr(result, field), getattr(alone, field))
        assert len(result.message) == len(alone.x)


def test_every_rank_gets_the_whole_gradient(outcomes):
    for outcome in outcomes["gradient"]:
        near(outcome, gradient())


@pytest.mark.parametrize("name", REFUSALS)
def test_all_ranks_get_the_error(outcomes, name):
    for outcome in outcomes[name]:
        assert REFUSALS[name][1] in outcome


def test_only_rank_zero_logs(outcomes):
    first, *others = outcomes["logged"]
    assert first > 0 and others == [0] * len(others)


def test_every_tensor_is_made_on_a_named_device(outcomes):
    for outcome in outcomes["meta"]:
        near(outcome, (0 * DATA[0], 0 * DATA[:5]))


if __name__ == "__main__":
    # Forked ranks share the slow imports.
    for module in ("torch._dynamo", "torch.utils.tensorboard", "numba"):
        importlib.import_module(module)
    for count in RANKS:
        own_folder = Path(sys.argv[1], str(count))
        own_folder.mkdir()
        torch.multiprocessing.start_processes(play, (count, own_folder), count, start_method="fork")
