"""What only the simulated device can show: its counts, and the habits of devices that are not at hand."""

import pytest
import torch

from benchmarks.devices import counting_qps
from benchmarks.families import FAMILIES
from tests.common import HS71_X, assert_near, hs71_constraints, hs71_loss
from tests.devices.simulator import MEMORY, TRAITS, counting
from torchtr import TRNLP, le, minimize

MEMBERS = 2100  # Fewer would go to the host at once.


@pytest.mark.parametrize("name", FAMILIES)
def test_counts(accelerator, name):
    family, so_far = FAMILIES[name](MEMBERS, accelerator), [(0, 0)]
    with counting() as counts:
        family.solve(callback=lambda _: so_far.append((counts.launches.total(), counts.syncs.total())))
    launches, synchronisations = torch.tensor(so_far).diff(dim=0).amax(0).tolist()
    assert launches < 7500 and synchronisations < 250  # in the dearest iteration, with the callback's Result

    with counting() as counts, counting_qps() as on_device:
        result = family.solve()
    assert counts.launches.total() < 60_000 and counts.syncs.total() < 2000
    assert sum(on_device) > 0.9 * result.qp_solves


def test_a_small_batch_has_its_algebra_on_the_host(accelerator):
    family = FAMILIES["arm"](300, accelerator)
    with counting() as counts, counting_qps() as on_device:
        result = family.solve()
    assert result.qp_solves and not sum(on_device) and result.x.device == accelerator
    assert counts.launches.total() < 1500  # One iteration on the device would take more.


def test_qpth_keeps_even_a_small_batch_on_the_device(accelerator):
    with counting_qps() as on_device:
        result = FAMILIES["portfolio"](20, accelerator).solve(qp="qpth")
    assert result.success.all() and sum(on_device) == result.qp_solves


@pytest.mark.parametrize("qp", ["auto", "qpth"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_sums_in_any_order_do_not_pass_for_minibatches(accelerator, monkeypatch, dtype, qp):
    monkeypatch.setattr(TRAITS, "reorders_sums", True)
    x = torch.tensor([1.0, 5, 5, 1], dtype=dtype, device=accelerator, requires_grad=True)
    assert len({float(hs71_loss(x.detach())) for _ in range(20)}) > 1
    optimizer = TRNLP([x], lambda: hs71_constraints(x), lower=1, upper=5, qp=qp)
    for _ in range(20):
        optimizer.step(lambda: hs71_loss(x))
    assert optimizer.result.success
    assert_near(x, HS71_X, 1e-6 if dtype == torch.float64 else 1e-3)


def test_a_batch_is_solved_with_sums_in_any_order(accelerator, monkeypatch):
    monkeypatch.setattr(TRAITS, "reorders_sums", True)
    result = FAMILIES["curve"](MEMBERS, accelerator).optimize()
    assert result.success.all()
    assert_near(result.loss.cpu(), FAMILIES["curve"](MEMBERS).solve().loss)


def test_a_device_without_float64_is_refused_at_once(accelerator, monkeypatch):
    monkeypatch.setattr(TRAITS, "has_double", False)
    x = torch.zeros(2, device=accelerator, requires_grad=True)
    with pytest.raises(TypeError, match=r"x0 is on sim:0, which has no float64.*\.cpu\(\)"):
        minimize(lambda x: x.sum(), x)
    with pytest.raises(TypeError, match="has no float64"):
        TRNLP([x], lambda: le(x))


@pytest.mark.parametrize(("name", "megabytes"), [("arm", 25), ("portfolio", 120)])
def test_chunks_fit_the_free_memory(accelerator, monkeypatch, name, megabytes):
    family = FAMILIES[name](MEMBERS, accelerator)
    MEMORY.peak = before = MEMORY.used
    expected = family.solve(max_iter=2).x.cpu()
    assert MEMORY.peak - before > megabytes * 2**20
    monkeypatch.setattr(TRAITS, "memory", MEMORY.used + megabytes * 2**20)
    assert_near(family.solve(max_iter=2).x.cpu(), expected)


def test_closures_that_cannot_fit_are_refused(accelerator, monkeypatch):
    monkeypatch.setattr(TRAITS, "memory", MEMORY.used + 50 * 2**20)
    with pytest.raises(ValueError, match="give a batch to minimize, which works in chunks"):
        FAMILIES["portfolio"](MEMBERS, accelerator).optimize()


@pytest.mark.parametrize(("size", "samples", "megabytes"), [(1900, 1000, 40), (400, 5000, 30)])
def test_functions_fit_the_memory_for_members_on_the_host(accelerator, monkeypatch, size, samples, megabytes):
    times = torch.linspace(0, 1, samples, dtype=torch.float64, device=accelerator)
    x0 = torch.ones(size, 1, dtype=torch.float64, device=accelerator)
    monkeypatch.setattr(TRAITS, "memory", MEMORY.used + megabytes * 2**20)
    result = minimize(
        lambda x: ((x * times).sin() - (1.1 * times).sin()).square().mean(), x0, batched=True, compile=False
    )
    assert_near(result.x, 1.1)


def test_a_model_is_not_refused_for_a_graph_that_fits(accelerator, monkeypatch):
    samples = torch.linspace(0, 1, 100_000, device=accelerator)
    x = torch.ones(1, device=accelerator, requires_grad=True)
    monkeypatch.setattr(TRAITS, "memory", MEMORY.used + 8 * 2**20)
    optimizer = TRNLP([x], hessian="bfgs")
    assert optimizer.solve(lambda: (((x * samples + 1) - 1 + 1) - 1 - 2 * samples).square().mean()).success
    assert_near(x, 2.0, 1e-3)


def test_steps_leave_the_device_with_their_last_members(accelerator):
    family = FAMILIES["curve"](MEMBERS, accelerator)
    x, p = family.tensor(family.x0).clone().requires_grad_(), family.tensor(family.p)
    optimizer, launches = TRNLP([x], batched=True, lower=family.tensor(family.lower)), []
    for _ in range(14):
        with counting() as counts:
            optimizer.step(lambda: torch.vmap(family.loss)(x, p))
        launches.append(counts.launches.total())
    assert optimizer.result.success.double().mean() > 0.95
    assert launches[-1] < launches[3] / 2


def test_an_endless_budget_survives_the_way_to_the_host(accelerator):
    x0 = torch.ones(2, dtype=torch.float64, device=accelerator)
    assert minimize(lambda x: x.cosh().sum(), x0, max_iter=2**63 - 1).success
