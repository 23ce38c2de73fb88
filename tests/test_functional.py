"""`minimize`: its inputs, batches and warm starts."""

import io
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchtr import Result, Status, eq, ge, le, minimize

ORIGIN = torch.zeros(3, dtype=torch.float64)
TARGETS = 2 * torch.randn(12, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
PROJECTIONS = TARGETS / TARGETS.norm(dim=1, keepdim=True).clamp_min(1)


def distance(x, target, *_):
    return (x - target).square().sum()


def ball(x, target, radius=1):
    return {"ball": le(x @ x, radius)}


def project(targets=TARGETS, *more, loss=distance, **options):
    start = torch.full_like(targets, 0.1)
    return minimize(loss, start, ball, args=(targets, *more), batched=targets.dim() > 1, **options)


def hs71(data, **options):
    start = data.new_tensor([1, 5, 5, 1]).expand(*data.shape[:-1], 4)
    return minimize(
        lambda x, data: x[0] * x[3] * x[:3].sum() + data[2] * x[2],
        start,
        lambda x, data: {"volume": ge(x.prod(), data[0]), "sphere": eq(x @ x, data[1])},
        args=(data,),
        lower=1,
        upper=5,
        batched=data.dim() > 1,
        **options,
    )


def near(actual, expected):
    assert_close(actual, torch.as_tensor(expected, dtype=actual.dtype), atol=1e-6, rtol=0)


def saved(result):
    stream = io.BytesIO()
    torch.save(result, stream)
    return torch.load(io.BytesIO(stream.getvalue()))


@pytest.mark.parametrize(
    "x0", [[0, 0], (0.0, 0.0), np.zeros(2, "float32"), torch.zeros(2, dtype=torch.int64)]
)
def test_lists_arrays_and_integers_are_float64(x0):
    result = minimize(distance, x0, args=(1.5,))
    assert result.x.dtype == torch.float64
    near(result.x, [1.5, 1.5])


def test_a_number_is_a_start_and_a_lone_arg_needs_no_tuple():
    near(minimize(distance, 0, args=torch.tensor(2.0)).x, 2)


def test_x0_is_left_alone():
    x0 = torch.full((3,), 9.0, dtype=torch.float64, requires_grad=True)
    for result in (minimize(distance, x0, args=(9.0,)), minimize(distance, x0, args=(0.0,), upper=1)):
        result.x.zero_()
        assert x0.tolist() == [9, 9, 9] and x0.grad is None


def test_a_dict_keeps_its_keys_shapes_and_dtypes_and_takes_bounds_by_key():
    x0 = {"matrix": torch.zeros(2, 2), "number": torch.tensor(0.0, dtype=torch.float64)}
    result = minimize(lambda x: distance(x["matrix"], 3) + distance(x["number"], 3), x0, upper={"matrix": 1})
    assert_close(result.x, {"matrix": x0["matrix"] + 1, "number": x0["number"] + 3}, atol=1e-4, rtol=0)
    assert_close(result.bound_multipliers["matrix"], torch.full((2, 2), 4.0), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"loss": 3}, TypeError, "`loss` must be a function"),
        ({"x0": "far"}, TypeError, "x0 must be a tensor"),
        ({"lower": {"y": 0}}, ValueError, "`lower` has the keys"),
        ({"batched": True, "args": (torch.zeros(2),)}, ValueError, "leading dimension 3"),
        ({"warm_start": ORIGIN}, TypeError, "a point goes in `x0`"),
    ],
)
def test_bad_input(changes, error, words):
    with pytest.raises(error, match=words):
        minimize(**{"loss": distance, "x0": ORIGIN, "args": (1.0,), **changes})


def test_bounds_by_member_and_args_as_arrays():
    upper = torch.linspace(-1, 1, 12, dtype=torch.float64).unsqueeze(1)
    result = minimize(distance, np.zeros((12, 3)), args=(TARGETS.numpy(),), upper=upper, batched=True)
    near(result.x, TARGETS.minimum(upper))


@pytest.mark.parametrize("qp", ["native", "qpth"])
def test_failed_members_change_no_other(qp):
    targets, radii = TARGETS.clone(), torch.ones(12, dtype=torch.float64)
    clean = project(targets, radii, qp=qp)
    targets[2], radii[5] = math.nan, -1
    result = project(targets, radii, qp=qp)
    assert result.status[[2, 5]].tolist() == [Status.NON_FINITE, Status.INFEASIBLE]
    others = result.success
    assert others.sum() == 10
    near(result.x[others], PROJECTIONS[others])
    assert_close(result.x[others], clean.x[others], atol=1e-10, rtol=0)
    assert torch.equal(result.iterations[others], clean.iterations[others])


def test_what_vmap_rejects_works_with_one_warning():
    with pytest.warns(UserWarning, match="one by one.*item") as caught:
        result = project(loss=lambda x, target: distance(x, target) * (1 + abs(target[0].item())))
    assert len(caught) == 1
    near(result.x, PROJECTIONS)


def test_chunks_keep_the_order(monkeypatch):
    monkeypatch.setattr("torchtr.planning.place.CHUNK_MEMBERS", 5)
    monkeypatch.setattr("torchtr.planning.place.FIRST_MEMBERS", 3)
    near(project().x, PROJECTIONS)


def test_a_batch_of_one():
    result = project(TARGETS[:1])
    near(result.x, PROJECTIONS[:1])
    assert result.status.tolist() == [Status.OPTIMAL] and result.multipliers["ball"].shape == (1,)


@pytest.mark.parametrize(
    "loss",
    [
        distance,
        lambda x, target: (x - target).reshape(-1).max(),
        lambda x, target: x.sum() * target[0].item(),
    ],
)
def test_a_batch_of_none(loss):
    targets = TARGETS[:0].clone().requires_grad_()
    result = project(targets, loss=loss, lower=torch.zeros(0, 3))
    assert result.x.shape == (0, 3) and result.message == []
    assert result.loss.shape == result.status.shape == result.multipliers["ball"].shape == (0,)
    assert torch.autograd.grad(result.x.sum(), targets)[0].shape == (0, 3)
    assert project(targets.detach(), loss=loss, warm_start=result).x.shape == (0, 3)


def test_multi_start_finds_the_lowest_minimum():
    def loss(x):
        return (x * x - 1).square() + 0.3 * x

    starts = torch.tensor([2, -2, math.nan, 0.8], dtype=torch.float64)
    best = minimize(loss, starts, batched=True).best()
    near(best.x, np.roots([4, 0, -4, 0.3]).min())
    assert best.status is Status.OPTIMAL
    assert minimize(loss, 5.0, warm_start=best).iterations == 0


def test_a_callback_stops_a_batch():
    seen = []
    result = hs71(TARGETS.abs() + 30, callback=lambda so_far: seen.append(so_far) or len(seen) == 2)
    assert len(seen) == 2 and (result.status == Status.STOPPED).all()


@pytest.mark.parametrize("hessian", ["auto", "bfgs"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_warm_start_halves_the_iterations(hessian, batched):
    data = torch.tensor([25, 40, 1]) * (1 + 0.02 * (TARGETS if batched else TARGETS[0]))
    earlier = saved(hs71(data, hessian=hessian))
    data = data * (1 + 1e-3 * TARGETS[1].sign())
    cold, warm = hs71(data, hessian=hessian), hs71(data, hessian=hessian, warm_start=earlier)
    near(warm.x, cold.x)
    assert torch.as_tensor((warm.iterations <= 2) | (2 * warm.iterations <= cold.iterations)).all()


def test_a_warm_start_may_come_from_another_hessian_or_a_failure():
    targets = TARGETS.clone()
    targets[0] = math.nan
    near(project(warm_start=project(targets, hessian="bfgs"), hessian="lbfgs").x, PROJECTIONS)


def test_a_warm_start_that_does_not_fit_is_refused_with_the_cause():
    earlier = project()
    with pytest.raises(ValueError, match="batch size 12, but this one has 5"):
        project(TARGETS[:5], warm_start=earlier)
    with pytest.raises(ValueError, match="parameter shapes"):
        project(TARGETS[:, :2], warm_start=earlier)
    with pytest.raises(ValueError, match="constraints.*ball"):
        minimize(distance, TARGETS, args=(TARGETS,), batched=True, warm_start=earlier)

    def loss(x):
        return distance(x["a"], 1) + distance(x["b"], 2)

    with pytest.raises(ValueError, match="keys"):
        minimize(loss, {"b": 0, "a": 0}, warm_start=minimize(loss, {"a": 0, "b": 0}))


def test_warm_starts_continue_the_curves(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from torch.utils.tensorboard import SummaryWriter

    result = None
    with SummaryWriter(tmp_path) as writer:
        for target in TARGETS[:3]:
            result = project(target, warm_start=result, writer=writer)
    steps = [event.step for event in EventAccumulator(str(tmp_path)).Reload().Scalars("trnlp/loss")]
    assert len(steps) > 3 and steps == list(range(len(steps)))


def test_a_saved_result_is_whole_and_has_no_graph():
    result = project(TARGETS.clone().requires_grad_())
    loaded = saved(result)
    assert not loaded.x.requires_grad and loaded.message == result.message
    for name in ("x", "loss", "status", "multipliers", "bound_multipliers", "iterations"):
        assert_close(getattr(loaded, name), getattr(result, name), atol=0, rtol=0)


def test_a_result_of_a_newer_format_is_refused():
    stored = project().__getstate__() | {"format_version": 1000}
    with pytest.raises(ValueError, match="format version 1000"):
        Result.__new__(Result).__setstate__(stored)


def test_members_of_a_batch_are_results_of_their_own(tmp_path):
    def solve(radius, **options):
        start = {"u": torch.ones(*radius.shape, 2, dtype=torch.float64)}
        return minimize(
            lambda x, _: (x["u"] - 3).square().sum(),
            start,
            lambda x, r: {"disc": le(x["u"] @ x["u"], r)},
            args=radius,
            batched=radius.dim() > 0,
            **options,
        )

    radii = torch.tensor([2.0, -1, 8, 50], dtype=torch.float64, requires_grad=True)
    result = solve(radii)
    assert [member.status for member in result] == [
        Status.OPTIMAL,
        Status.INFEASIBLE,
        Status.OPTIMAL,
        Status.OPTIMAL,
    ]
    assert result[1].message == result.message[1] and result[-2].iterations == int(result.iterations[2])
    assert float(result[torch.tensor(2)].multipliers["disc"]) == pytest.approx(0.5)
    assert torch.autograd.grad(result[0].x["u"][0], radii)[0].tolist() == pytest.approx([0.25, 0, 0, 0])
    for index, places in (
        (slice(None, None, -2), [3, 1]),
        (result.success, [0, 2, 3]),
        ([2], [2]),
        (slice(0), []),
    ):
        assert result[index].x["u"].equal(result.x["u"][places])
        assert result[index].message == [result.message[place] for place in places]
    assert solve(radii[0].detach(), warm_start=result[0]).iterations == 0
    torch.save(result[2:], tmp_path / "part")
    assert not solve(radii[2:].detach(), warm_start=torch.load(tmp_path / "part")).iterations.any()
    for index, error in ((4, IndexError), (result.success[:2], IndexError), ("x", TypeError)):
        with pytest.raises(error, match="members"):
            result[index]
    with pytest.raises(TypeError, match="one problem"):
        result[0][0]
