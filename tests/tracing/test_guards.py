"""Functions with side effects are called at every point, and others only at the ends of a solve."""

import itertools
import time
from time import perf_counter
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from torchtr import TRNLP, minimize
from torchtr.tracing.guards import Guards


class Tally:
    calls = 0

    def count(self):
        self.calls += 1


def list_effects():
    points, tally, numbers, array, calls = [], Tally(), itertools.count(), np.zeros(1), 0

    def count():
        nonlocal calls
        calls += 1

    return {
        "list": lambda: points.append(None),
        "attribute": tally.count,
        "variable": count,
        "array": lambda: np.add(array, 1, out=array),
        "iterator": lambda: next(numbers),
        "module": lambda: time.sleep(0),
        "function of a module": lambda: perf_counter(),
        "print": lambda: print(end=""),
    }


def is_program(result):
    assert result.success
    return "one compiled program" in result.plan.place.reason


@pytest.mark.parametrize("name", list_effects())
def test_a_side_effect_keeps_a_small_problem_in_python(name):
    effect, x = list_effects()[name], torch.ones(2, dtype=torch.float64, requires_grad=True)

    def loss(x):
        effect()
        return x.cosh().sum()

    assert (
        not is_program(result := minimize(loss, [1.0, 2.0]))
        and "side effects" in result.plan.evaluator.reason
    )
    assert not is_program(TRNLP([x]).solve(lambda: loss(x)))
    assert is_program(minimize(loss, [1.0, 2.0], compile=True))


def test_an_object_in_args_counts_every_point():
    tally = Tally()
    result = minimize(lambda x, own: own.count() or x.cosh().sum(), [3.0], args=(tally,))
    assert tally.calls == result.evaluations


def test_the_usual_closure_has_no_side_effects():
    model, inputs = torch.nn.Linear(2, 1).double(), torch.eye(2, dtype=torch.float64)
    optimizer = TRNLP(model.parameters())

    def closure():
        optimizer.zero_grad()
        loss = model(inputs).cosh().sum() + model.bias.square().sum()
        loss.backward()
        return loss

    assert is_program(optimizer.solve(closure))


def test_guards_do_not_hold_for_what_they_cannot_follow():
    tally, name, large = Tally(), "calls", torch.zeros(2**21)
    assert Guards([lambda: torch.tensor(tally.calls).exp()]).hold()
    for function in (lambda: getattr(tally, name), lambda: large.sum(), lambda: np.random.rand()):
        assert not Guards([function]).hold()


def test_an_attribute_is_not_taken_for_the_global_of_its_name():
    data = SimpleNamespace(time=torch.ones(2), input=torch.ones(2))
    guards = Guards([lambda: data.time * data.input])
    assert guards.hold()
    data.time = torch.zeros(2)
    assert not guards.hold()
