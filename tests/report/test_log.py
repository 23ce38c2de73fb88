import html
import math
import re

import pytest
import torch
from tensorboard.plugin_util import markdown_to_safe_html
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

from benchmarks.families import FAMILIES
from tests.report.helpers import batch, curves, events, optimizer, solved, steps, texts
from tests.stochastic.tasks import Fit, batches
from torchtr import Status, ge, le, minimize

CORE = {f"trnlp/{name}" for name in ("loss", "violation", "stationarity", "radius", "penalty", "ratio")}


def test_rows_run_from_the_start_to_the_solution(tmp_path):
    with torch.device("meta"):
        result = solved(log_dir=tmp_path, radius=0.25)
    log = curves(tmp_path)
    assert {tag for tag in log if tag.startswith("trnlp/")} == CORE
    for tag, curve in log.items():
        of_a_step = tag.startswith("trnlp_step/") or tag in ("trnlp/ratio", "trnlp_log10/length")
        assert [step for step, _ in curve] == list(range(result.iterations + (not of_a_step))), tag
    first, last = ({tag: curve[place][1] for tag, curve in log.items()} for place in (0, -1))
    assert (first["trnlp/loss"], first["trnlp/violation"], first["trnlp/radius"]) == (16, 12, 0.25)
    assert (first["trnlp_violation/sphere"], first["trnlp_violation/volume"]) == (12, 0)
    assert first["trnlp_log10/violation"] == pytest.approx(math.log10(12))
    assert last["trnlp/loss"] == pytest.approx(17.014017)
    multipliers = [last[f"trnlp_multiplier/{name}"] for name in ("volume", "sphere", "slack")]
    assert multipliers == pytest.approx([-0.55229, 0.16147, 0], abs=1e-5)
    assert last["trnlp_cost/seconds_in_subproblems"] == pytest.approx(result.seconds["subproblems"])
    assert last["trnlp_cost/seconds_in_derivatives"] == pytest.approx(result.seconds["derivatives"])


def test_a_step_is_logged_as_it_was_taken(tmp_path):
    x, opt, closure = optimizer(log_dir=tmp_path)
    before = x.detach().clone()
    opt.step(closure)
    log = curves(tmp_path)
    assert log["trnlp_step/distance"] == [(0, pytest.approx(float((x.detach() - before).norm())))]
    assert log["trnlp_step/accepted"] == [(0, 1)]


def test_a_batch_logs_statistics_over_all_members(tmp_path):
    result = batch(log_dir=tmp_path)
    log = curves(tmp_path)
    last = {tag: curve[-1][1] for tag, curve in log.items()}
    assert {tag for tag in log if tag.startswith("trnlp/")} == CORE
    assert steps(tmp_path) == list(range(int(result.iterations.max()) + 1))
    assert all(math.isfinite(value) for curve in log.values() for _, value in curve)
    assert last["trnlp/loss"] == pytest.approx(float(result.loss.median()))
    assert last["trnlp_violation/disc"] == pytest.approx(3 * 8 / 39, rel=1e-4)
    shares = {tag.partition("/")[2]: value for tag, value in last.items() if tag.startswith("trnlp_status/")}
    assert shares == pytest.approx({"running": 0, "optimal": 0.9, "infeasible": 0.075, "non_finite": 0.025})

    violations = events(tmp_path).Histograms("trnlp_members/log10_violation")[-1].histogram_value
    assert (violations.num, violations.bucket_limit[-1], violations.bucket[-1]) == (39, 1, 3)
    iterations = events(tmp_path).Histograms("trnlp_members/iterations")
    assert (iterations[0].histogram_value.bucket, iterations[0].histogram_value.min) == ([40], 0)
    assert iterations[-1].histogram_value.max > result.iterations.max()


def test_values_that_a_chart_cannot_hold_are_left_out_or_clipped(tmp_path):
    minimize(lambda x: x[0] - x[0].log(), [5.0], radius=100.0, log_dir=tmp_path / "domain")
    assert curves(tmp_path / "domain")["trnlp/ratio"][0] == (0, -2)
    minimize(lambda x: 1e60 * (1 + x @ x), [1.0], log_dir=tmp_path / "huge")
    assert minimize(lambda x: x[0].log(), [-1.0], log_dir=tmp_path / "nan").status == Status.NON_FINITE
    for name in ("huge", "nan"):
        log = curves(tmp_path / name)
        assert "trnlp/loss" not in log and "trnlp/violation" in log
        assert all(math.isfinite(value) for curve in log.values() for _, value in curve)


def test_names_stay_text(tmp_path):
    names = ["a/b", "a_b", "<img src=x>", "**b** | `c`", "(é[.*", "x\n```\n# y", "\ud800"]
    minimize(
        lambda x: x @ x,
        [3.0] * len(names),
        lambda x: {name: ge(x[place], place + 1) for place, name in enumerate(names)},
        log_dir=tmp_path,
    )
    shown = [*names[:5], r"x\n```\n# y", r"\ud800"]
    log, page = curves(tmp_path), markdown_to_safe_html(texts(tmp_path, "summary")[0])
    assert re.findall(r"<(\w+)", page) == ["pre", "code"]
    for place, name in enumerate(shown):
        assert log[f"trnlp_multiplier/{name}"][-1][1] == pytest.approx(-2 * (place + 1))
        assert name in html.unescape(page)


def test_a_long_list_shares_one_tag(tmp_path):
    minimize(
        lambda x: x @ x,
        [0.0],
        lambda x: {"floor": [ge(x, place) for place in range(60)], "cap": le(x, 99), "none": le(x[:0])},
        log_dir=tmp_path,
    )
    log = curves(tmp_path)
    assert {tag for tag in log if "violation/" in tag} == {"trnlp_violation/floor[*]", "trnlp_violation/cap"}
    assert log["trnlp_violation/floor[*]"][0][1] == 59
    assert log["trnlp_multiplier/floor[*]"][-1][1] == pytest.approx(-118)


@pytest.mark.parametrize("solve", [solved, batch])
def test_every_chart_has_curves_and_the_texts_describe_the_run(tmp_path, solve):
    result = solve(log_dir=tmp_path, hessian="bfgs")
    (stored,) = events(tmp_path).Tensors("custom_scalars__config__")
    layout, tags = Layout.FromString(stored.tensor_proto.string_val[0]), curves(tmp_path)
    patterns = [chart.multiline.tag[0] for category in layout.category for chart in category.chart]
    assert len(patterns) > 10
    assert [pattern for pattern in patterns if not any(re.match(pattern, tag) for tag in tags)] == []
    assert re.search(r"hessian +bfgs", texts(tmp_path, "options")[0])
    assert [text.split() for text in texts(tmp_path, "summary")] == [str(result).split()]


def test_minibatch_steps_log_estimates_and_say_so(tmp_path):
    fit = Fit(log_dir=tmp_path).train(batches(40))
    result, logged = fit.optimizer.result, curves(tmp_path)
    assert steps(tmp_path) == list(range(40))
    assert logged["trnlp/loss"][-1][1] == pytest.approx(float(result.loss))
    assert logged["trnlp_violation/gap"][-1][1] == pytest.approx(float(result.violation))
    assert logged["trnlp_multiplier/gap"][-1][1] == pytest.approx(float(result.multipliers["gap"]))
    assert "estimates" in texts(tmp_path, "estimates")[0]
    fit.optimizer.solve(fit)
    assert [dict(curves(tmp_path)["trnlp/estimated"])[step] for step in (39, 40)] == [1, 0]


@pytest.mark.parametrize("turns", [3, 100])
def test_a_batch_at_its_own_pace_has_the_log_of_one_that_keeps_pace(turns, tmp_path, monkeypatch):
    monkeypatch.setattr("torchtr.methods.replay.MAX_JOURNAL_TURNS", turns)
    family = FAMILIES["control"](300)
    family.solve(log_dir=tmp_path / "free")
    family.solve(log_dir=tmp_path / "paced", callback=lambda result: False)
    free, paced = (
        {tag: curve for tag, curve in curves(tmp_path / name).items() if "seconds" not in tag}
        for name in ("free", "paced")
    )
    assert len(free["trnlp/loss"]) > 10 and free == paced
