"""The tools that people use around an optimizer, and the forms in which they hold their data."""

import inspect
import io
import itertools
import math
import subprocess
import sys
import time
import warnings
from dataclasses import fields
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchtr
from tests.common import HS71_X, assert_near, hs71, rosenbrock, tensor, variable
from torchtr import TRNLP, Result, Status, between, ge, le, minimize
from torchtr.options import KeywordOptions, Options


def test_state_dict_hooks():
    x, old, closure = hs71()
    old.step(closure)
    old.register_state_dict_post_hook(lambda _, stored: {"inner": stored})
    y, new, closure = hs71()
    y.data.copy_(x)
    seen = []
    new.register_load_state_dict_pre_hook(lambda _, stored: stored["inner"])
    new.register_load_state_dict_post_hook(lambda loaded: seen.append(loaded.result.iterations), prepend=True)
    new.load_state_dict(old.state_dict())
    assert seen == [1]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("way", ["plain", "by name"])
def test_distributed_checkpoint(way, tmp_path):
    import torch.distributed.checkpoint as dcp
    from torch.distributed.checkpoint import state_dict as tools

    def build():
        model = nn.ParameterDict({"x": tensor([-1.2, 1]), "y": tensor(2.0)})
        optimizer = TRNLP(model.parameters(), lambda: le(model.x.sum(), model.y), lower=-3, hessian="bfgs")
        return model, optimizer, lambda: rosenbrock(model.x) + model.y**2

    def state(model, optimizer):
        named = way != "plain" and tools.get_optimizer_state_dict(model, optimizer)
        return {"model": model.state_dict(), "optimizer": named or optimizer.state_dict()}

    first, second = build(), build()
    first[1].solve(first[2], max_iter=5)
    dcp.save(state(*first[:2]), checkpoint_id=tmp_path)
    dcp.load(loaded := state(*second[:2]), checkpoint_id=tmp_path)
    if way == "plain":
        second[1].load_state_dict(loaded["optimizer"])
    else:
        tools.set_optimizer_state_dict(*second[:2], loaded["optimizer"])
    results = [optimizer.solve(closure) for _, optimizer, closure in (first, second)]
    assert torch.equal(first[0].x, second[0].x)
    assert results[0].iterations == results[1].iterations


def test_a_scheduler_gets_one_warning():
    x, optimizer, closure = hs71()
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    with pytest.warns(UserWarning, match="no learning rate") as caught:
        for _ in range(10):
            optimizer.step(closure)
            scheduler.step()
    assert len(caught) == 1
    assert_near(x, HS71_X)


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({}, None),
        ({"gradient_clip_val": 0.01}, "clips"),
        ({"gradient_clip_val": 0.01, "gradient_clip_algorithm": "value"}, "clips"),
        ({"accumulate_grad_batches": 2}, "accumulated"),
    ],
)
def test_lightning_options(options, word, tmp_path):
    import lightning
    from lightning.pytorch import callbacks, loggers

    class Valley(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.x = nn.Parameter(tensor([-1.2, 1]))

        def training_step(self, _):
            return rosenbrock(self.x)

        def configure_optimizers(self):
            return TRNLP(self.parameters(), lambda: le(self.x.sum(), 1))

    module = Valley()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        logging = {
            "logger": loggers.CSVLogger(tmp_path),
            "callbacks": [callbacks.LearningRateMonitor("step")],
        }
        quiet = {"enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}
        lightning.Trainer(max_steps=60, accelerator="cpu", **logging, **quiet, **options).fit(
            module, itertools.repeat(0)
        )
    ours = [str(item.message) for item in caught if "TRNLP" in str(item.message)]
    assert [word in message for message in ours] == [True] * (word is not None)
    assert_near(module.x, [0.618796, 0.381204], 1e-5)


@pytest.mark.parametrize("door", ["minimize", "batch", "solve", "argument", "step"])
def test_max_time(door, monkeypatch):
    clock, x = [0.0], variable([30.0, 30])
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def loss(x):
        clock[0] += 1
        return x.cosh().sum()

    if door in ("minimize", "batch"):
        result = minimize(loss, x, max_time=3.5, batched=door == "batch")
    elif door == "step":
        optimizer = TRNLP([x], max_time=3.5)
        for _ in range(20):
            optimizer.step(lambda: loss(x))
        result = optimizer.result
    elif door == "argument":
        result = TRNLP([x]).solve(lambda: loss(x), max_time=3.5)
    else:
        result = TRNLP([x], max_time=3.5).solve(lambda: loss(x))
    assert (torch.as_tensor(result.status) == Status.MAX_TIME).all()
    assert "`max_time`" in str(result.message)
    assert 1 <= torch.as_tensor(result.iterations).max() <= 4
    assert result.loss.sum() < math.cosh(30)


@pytest.mark.parametrize("value", [0, -1, "1", True, math.nan])
def test_bad_max_time(value):
    with pytest.raises(ValueError, match="max_time"):
        minimize(torch.square, 1.0, max_time=value)


@pytest.mark.parametrize(
    "upper",
    [
        [0.5, None],
        (0.5, None),
        np.array([0.5, None]),
        np.array([2, 0.5])[::-1],
        pd.Series([0.5, 2.0], index=["a", "b"]),
        pd.Series([0.5, None], index=[1, 0]),
        pd.Series([0.5, None], dtype="Float64"),
        pd.Index([0.5, 2.0]),
        pd.DataFrame({"limit": [0.5, 2.0]})["limit"],
    ],
    ids=repr,
)
def test_limits_as_people_hold_them(upper):
    def loss(x):
        return (x - 1).square().sum()

    x = variable([0.0, 0])
    optimizer, file = TRNLP([x], upper=upper), io.BytesIO()
    optimizer.solve(lambda: loss(x))
    torch.save(optimizer.state_dict(), file)
    optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    rows = (lambda x: le(x, upper), lambda x: ge(upper, x), lambda x: [between(x, None, upper), ge(x, None)])
    found = [minimize(loss, [0, 0], upper=upper).x, *(minimize(loss, [0, 0], row).x for row in rows)]
    assert_near(torch.stack([x, *found]), [0.5, 1])


def test_a_table_bounds_a_batch():
    table = pd.DataFrame({"a": [0.5, None], "b": [None, 0.25]})
    result = minimize(lambda x: (x - 1).square().sum(), table.fillna(0), upper=table, batched=True)
    assert_near(result.x, [[0.5, 1], [1, 0.25]])


def test_a_large_bound_has_a_short_repr():
    text = repr(TRNLP([torch.zeros(900, requires_grad=True)], lower=list(range(-900, 0)), upper=1))
    assert "(900,) from -900 to -1" in text
    assert len(text) < 150


def test_version_and_docstrings():
    assert torchtr.__version__ == version("torchtr")
    assert set(KeywordOptions.__annotations__) == {field.name for field in fields(Options)}
    for door in (TRNLP, minimize):
        assert all(field.name in inspect.getdoc(door) for field in fields(Options))
    assert all(field.name in Result.__doc__ for field in fields(Result) if field.name[0] != "_")


def test_a_type_checker_sees_options_and_fields(tmp_path):
    (program := tmp_path / "program.py").write_text("""
import torch
from torchtr import TRNLP, minimize
result = minimize(lambda x: x @ x, torch.ones(2), tol=1e-3, hessian="bfgs", upper=[1, None])
print(result.x.sum(), result.multipliers["cap"].item(), minimize(len, {"a": [1.0]}).x["a"].sum())
minimize(len, [1.0], hessian="newton")
TRNLP([torch.ones(2)], max_iter="many")
result.x.no_such_method()
result.message + 1
""")
    command = [sys.executable, "-m", "mypy", str(program)]
    said = subprocess.run(
        command, cwd=Path(torchtr.__file__).parents[1], capture_output=True, text=True
    ).stdout
    assert {line.split(":")[1] for line in said.splitlines() if ": error" in line} == {"6", "7", "8", "9"}, (
        said
    )
