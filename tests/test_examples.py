"""Every example runs at its small size, from another folder, and shows what it says that it shows."""

import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a copy of an example, and return its variables."""
    folder = shutil.copytree(EXAMPLES, tmp_path / "examples", ignore=shutil.ignore_patterns("__pycache__"))
    monkeypatch.syspath_prepend(folder)
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def run_example(name, plot=None):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", "--small"])
        with torch.random.fork_rng(devices=[]):
            example = SimpleNamespace(**runpy.run_path(str(folder / f"{name}.py"), run_name="__main__"))
        assert example.run.resolve().parent == tmp_path / "runs" / name
        assert list(example.run.rglob("events.out.tfevents.*"))
        assert plot is None or (example.run / plot).stat().st_size > 0
        return example

    yield run_example
    plt.close("all")


def test_every_script_has_a_test():
    scripts = {path.stem for path in EXAMPLES.glob("*.py")} - {"hock_schittkowski"}  # see test_table1.py
    assert {f"test_{name}" for name in scripts} <= set(globals())


def test_demo(run, capsys):
    example = run("demo")
    printed = capsys.readouterr().out
    assert printed.count("reached") == 3
    assert "OPTIMAL" in printed
    assert example.result.success.sum() >= 90


def test_voxel_fits(run):
    example = run("voxel_fits", "maps.png")
    assert example.result.success.all()
    assert example.covered == pytest.approx(dict.fromkeys(example.START, 0.66), abs=0.08)


def test_quickstart(run):
    example = run("quickstart", "iterates.png")
    assert example.result.success
    assert example.points[-1] == pytest.approx([0.786415, 0.617698], abs=1e-5)
    steps = torch.tensor(example.points, dtype=torch.float64).diff(dim=0).abs().amax(1)
    radii = torch.tensor(example.radii)
    assert radii[0] == 0.25
    assert (steps[: len(radii)] <= radii * (1 + 1e-6)).all()


def test_capped_classifier(run):
    example = run("capped_classifier", "risks.png")
    cancers = example.train[example.malignant[example.train]]
    losses = {name: -logits[cancers].sigmoid().log().mean() for name, logits in example.logits.items()}
    assert losses["capped"] == pytest.approx(example.CAP, abs=1e-6)
    assert losses["unconstrained"] > 2 * example.CAP


def test_minibatch_training(run):
    example = run("minibatch_training", "activations.png")
    free, capped = (example.histories[name][-1] for name in ("unconstrained", "capped"))
    assert capped["activation"] < example.CAP + 0.005 < free["activation"]
    assert capped["accuracy"] > 0.93


def test_language_model(run):
    example = run("language_model")
    assert example.divergence == pytest.approx(example.CAP, rel=0.2)
    assert example.after < example.before - 0.3


def test_monotone_network(run):
    example = run("monotone_network", "fit.png")
    assert example.slopes(example.models["monotone"]).min() >= -1e-6
    assert example.slopes(example.models["unconstrained"]).min() < -0.1


def test_physics_informed(run):
    example = run("physics_informed", "heat.png")
    assert example.error.abs().max() < 1e-2
    assert example.result.violation < 5e-3


def test_inverse_kinematics(run):
    example = run("inverse_kinematics", "targets.png")
    reached, distances = example.result.success, example.targets.norm(dim=1)
    hands = torch.polar(torch.ones_like(example.result.x), example.result.x.cumsum(1)).sum(1)
    assert torch.allclose(torch.view_as_real(hands)[reached], example.targets[reached], rtol=0, atol=1e-6)
    assert reached[distances < 7].double().mean() > 0.9
    assert (distances > 7).any()
    assert not reached[distances > 7].any()


def test_portfolio(run):
    example = run("portfolio", "frontier.png")
    weights, worst = example.result.x, example.days // 20
    assert example.result.success.all()
    assert ((weights - example.held).abs().sum(1) <= example.TURNOVER + 1e-6).all()
    losses = (-weights @ example.returns.T).sort().values[:, -worst:].mean(1)
    assert losses[:2] == pytest.approx(example.limits[:2], abs=1e-6)
    assert (example.result.loss.diff() < 0).all()


def test_stable_dynamics(run):
    example = run("stable_dynamics", "stability.png")
    assert example.result.success
    assert example.radii["stable"] <= example.RADIUS + 1e-6 < 1 < example.radii["least squares"]


def test_predictive_control(run):
    example = run("predictive_control", "path.png")
    distances = (torch.cat(example.plans)[:, :2] - example.OBSTACLE).norm(dim=1)
    assert distances.min() == pytest.approx(example.CLEARANCE, abs=1e-6)
    assert sum(example.iterations["warm"]) < sum(example.iterations["cold"])


def test_power_flow(run):
    example = run("power_flow", "prices.png")
    assert example.result.plan.rules.name == "sparse" and example.result.plan.evaluator.name == "trace"
    assert example.served[:5].all() and example.overloaded[-1]
    # With no line at its limit, a bus's price is near the generators' marginal cost.
    marginal = 2 * example.price[:, 4] * example.base * example.result.x["active"][0] + example.price[:, 5]
    assert example.prices[0, example.site[:2]] == pytest.approx(marginal[:2], rel=1e-6)


def test_constrained_layer(run):
    example = run("constrained_layer", "learning.png")
    assert example.losses[-1] < 0.6 * example.losses[0]


def test_data_parallel(run):
    example = run("data_parallel")
    errors = (example.model(example.features) - example.targets).detach()
    first, second = (errors[members.bool()].mean().item() for members in example.sexes)
    assert example.result.success
    assert first == pytest.approx(second, abs=1e-6)
    assert errors.square().mean() < 0.7  # the targets have unit variance


def test_trajectory(run):
    example = run("trajectory", "trajectory.png")
    assert example.result.success
    assert torch.cdist(example.state[:, :2], example.centres).amin(0).tolist() == pytest.approx([1.2, 1.2])
    straight = 2 * float(example.goal.norm()) ** 0.5  # from rest to rest, at full throttle
    assert straight < example.duration < 1.1 * straight
