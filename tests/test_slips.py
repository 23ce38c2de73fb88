"""The slips that newcomers make are named, with their mend."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
import torch

from tests.common import assert_near, variable
from torchtr import TRNLP, Status, eq, ge, le, minimize


def distance(x):
    return (x - 1).square().sum()


def test_and_between_constraints():
    with pytest.warns(UserWarning, match="`and` and `or` only drop one"):
        minimize(distance, [0.0, 0.0], lambda x: le(x[0]) and le(x[1]))


def test_constraints_with_no_return():
    with pytest.warns(UserWarning, match="add the missing `return`"):
        minimize(distance, [0.0], lambda x: None)
    with warnings.catch_warnings(action="error"):
        assert minimize(distance, [0.0], lambda x: []).success


def test_a_column_against_a_row():
    column, row = torch.ones(3, 1), torch.ones(3)
    for sides in [(column, row), (row, column)]:
        with pytest.warns(UserWarning, match="a row for each pair") as caught:
            eq(*sides)
        assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert le(column, row[None]).value.shape == (3, 3)
        assert le(column, torch.ones(2)).value.shape == (3, 2)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("name", ["loss", "constraints"])
def test_a_function_that_lacks_the_args(name, batched):
    functions = {"loss": lambda x, a: distance(x), "constraints": lambda x, a: le(x, a), name: lambda x: x}
    with pytest.raises(TypeError, match=f"calls `{name}` with x and 1 more.*it takes \\(x\\)"):
        minimize(x0=[0.0, 0.0], args=(torch.ones(2),), batched=batched, **functions)


def test_a_closure_that_takes_an_argument():
    x = variable([0.0])
    with pytest.raises(TypeError, match="calls `closure` with no arguments"):
        TRNLP([x]).step(distance)
    with pytest.raises(TypeError, match="calls `constraints` with no arguments"):
        TRNLP([x], [lambda x: le(x)]).step(lambda: distance(x))
    with pytest.raises(TypeError, match="missing 1 required"):  # This one is from inside the closure.
        TRNLP([x]).step(lambda: distance())


def test_a_forward_pass_outside_the_closure():
    x = variable([0.0, 2.0])
    early = distance(x.tanh())
    with pytest.raises(ValueError, match="the loss was computed outside the closure"):
        TRNLP([x]).step(lambda: early)
    with pytest.raises(ValueError, match='constraint "cap" was computed outside'):
        TRNLP([x]).step(lambda: (distance(x), {"cap": le(early, 1)}))
    part = x * x  # Its graph holds x itself, so autograd is the first to object.
    with pytest.raises(RuntimeError, match="move the forward pass into the closure"):
        TRNLP([x]).step(lambda: distance(part))
    assert_near(x, [0, 2], 0.0)


def test_a_cached_forward_pass_is_no_slip():
    x = variable([0.0, 2.0])
    forward = cache(lambda *point: (distance(x), x.sum()))
    forward(*x.tolist())
    optimizer = TRNLP([x], lambda: le(forward(*x.tolist())[1], 1))
    assert optimizer.solve(lambda: forward(*x.tolist())[0]).success
    assert_near(x, [0.5, 0.5])


def test_a_result_from_outside_is_no_slip_if_bounds_fix_its_parameter():
    x, fixed = variable([0.0, 2.0]), variable([0.5])
    limit, groups = 2 * fixed, [{"params": [x]}, {"params": [fixed], "lower": 0.5, "upper": 0.5}]
    assert TRNLP(groups, lambda: ge(limit, x.sum())).solve(lambda: distance(x)).success
    assert_near(x, [0.5, 0.5])


def test_a_view_from_outside_and_a_forward_pass_in_another_thread_are_no_slips():
    x = variable([0.0, 2.0])
    first = x[:1]
    with ThreadPoolExecutor(1) as pool:
        optimizer = TRNLP([x], lambda: le(first, 0.5), compile=False)
        assert optimizer.solve(lambda: pool.submit(distance, x).result()).success
    assert_near(x, [0.5, 1])


def test_a_list_as_the_start_for_float32_data():
    with pytest.raises(RuntimeError, match="a list or an array counts as float64"):
        minimize(lambda x: distance(torch.ones(3, 2) @ x), [0.0, 0.0])


@pytest.mark.parametrize(("option", "words"), [("lr", "no learning rate"), ("bounds", "`lower` and `upper`")])
def test_an_option_of_another_library(option, words):
    with pytest.raises(TypeError, match=words):
        TRNLP([variable([0.0])], **{option: 1})


@pytest.mark.parametrize(("dtype", "is_named"), [(torch.float32, False), (torch.float64, True)])
def test_the_message_and_the_summary_agree_on_what_is_violated(dtype, is_named):
    result = minimize(distance, torch.tensor([2e-5], dtype=dtype), lambda x: {"cap": le(x)}, max_iter=0)
    assert result.status is Status.MAX_ITER
    assert ('"cap"' in result.message) == ("cap         violated" in str(result)) == is_named


def test_numpy_on_the_variables_is_not_mended_by_detaching():
    with pytest.raises(RuntimeError) as caught:
        minimize(lambda x: np.sin(x).sum(), [1.0])
    assert "torch.as_tensor" in caught.value.__notes__[0]
