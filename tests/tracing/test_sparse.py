"""The sparse rules on a trace's patterns: one program, which must end where SciPy and the other paths do."""

import numpy as np
import pytest
import torch
from scipy import optimize

from torchtr import TRNLP, Status, eq, ge, minimize, prepare
from torchtr.compiler import executable
from torchtr.methods import run

STEPS = 24
FIRSTS = torch.tensor([[1.0, 0.0], [-2.0, 0.5], [0.3, -1.0]], dtype=torch.float64)
BOUNDS = {"lower": {"u": -1}, "upper": {"u": 1}}


def oscillator(x, first):
    """Van der Pol's, to be brought to rest."""
    place, speed = torch.cat([first[None], x["z"][:-1]]).T
    later = torch.stack([place + 0.1 * speed, speed + 0.1 * ((1 - place**2) * speed - place + x["u"])], 1)
    return x["z"].square().sum() + x["u"].square().sum(), {"motion": eq(x["z"], later)}


def make_start(first):
    return {"z": torch.stack([first] * STEPS, -2), "u": first.new_zeros(*first.shape[:-1], STEPS)}


def solve(first, problem=oscillator, **options):
    return minimize(problem, make_start(first), args=(first,), batched=first.dim() == 2, **BOUNDS, **options)


def solve_by_scipy(first):
    def loss(controls):
        (place, speed), total = first.tolist(), controls @ controls
        for control in controls:
            place, speed = place + 0.1 * speed, speed + 0.1 * ((1 - place**2) * speed - place + control)
            total += place**2 + speed**2
        return total

    return optimize.minimize(loss, np.zeros(STEPS), bounds=[(-1, 1)] * STEPS, tol=1e-13).fun


def test_a_car_whose_plan_begins_at_one_place_is_not_braked_to_a_halt():
    def problem(x):
        place, speed = torch.cat([torch.tensor([[0.0, 6.0]]), x["z"][:-1]]).T
        later = torch.stack([place + 0.1 * speed, speed + 0.1 * (x["u"] - 1 / speed)], 1)
        return (x["z"][:, 1] - 6).square().sum() + x["u"].square().sum(), eq(x["z"], later)

    result = minimize(problem, {"z": [[0.0, 6.0]] * 200, "u": [0.0] * 200})
    assert result.success and result.iterations <= 5 and result.x["z"][:, 1].min() > 5.5


def test_a_batch_runs_as_one_program_and_makes_the_iterates_of_torch(monkeypatch):
    programs, launch = [], executable.Executable.run
    with monkeypatch.context() as patch:
        patch.setattr(run, "iterate", lambda *_: pytest.fail("a member has left the program"))
        patch.setattr(
            executable.Executable,
            "run",
            lambda self, *given: programs.append(self.program) or launch(self, *given),
        )
        result = solve(FIRSTS)
    assert (result.plan.rules.name, result.plan.evaluator.name) == ("sparse", "trace")
    assert result.loss.tolist() == pytest.approx(list(map(solve_by_scipy, FIRSTS)), rel=1e-7)
    [program] = {program for program in programs if program.name == "iterate"}
    names = {line.detail.name for line in program.walk(is_complete=True) if line.operation == "branch"}
    assert {"_solve_with_curvature", "_find_downhill", "_try_long_step"} <= names

    monkeypatch.setattr("torchtr.planning.planner.runs_as_program", lambda *_: False)
    by_torch = solve(FIRSTS)
    assert torch.equal(by_torch.iterations, result.iterations)
    torch.testing.assert_close(by_torch.x, result.x, atol=1e-8, rtol=0)


def test_a_small_or_a_dense_problem_keeps_dense_matrices():
    mixing = torch.randn(40, 40, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    dense = minimize(
        lambda x: (x @ mixing @ x) ** 2 + (x - 1) @ (x - 1), [0.1] * 40, max_iter=1, compile=True
    )
    assert dense.plan.rules == ("dense", "the trace shows that sparse factors would be more work")
    assert minimize(lambda x: x.cosh().sum(), [1.0] * 10).plan.rules.name == "dense"


def test_the_optimizer_and_float32_take_the_same_path():
    x = {key: part.float().requires_grad_() for key, part in make_start(FIRSTS[0]).items()}
    optimizer = TRNLP([{"params": [x["z"]]}, {"params": [x["u"]], "lower": -1, "upper": 1}])
    result = optimizer.solve(lambda: oscillator(x, FIRSTS[0].float()))
    assert result.success and result.plan.rules.name == "sparse"
    assert float(result.loss) == pytest.approx(solve_by_scipy(FIRSTS[0]), rel=1e-4)


def test_an_infeasible_member_is_told_apart():
    def problem(x, first):
        loss, rows = oscillator(x, first)
        return loss, rows | {"wall": ge(x["z"][:, 0], -1.9)}

    result = solve(FIRSTS, problem)
    assert result.plan.rules.name == "sparse" and result.iterations.max() < 60
    assert result.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE, Status.OPTIMAL]


def test_kinks_that_are_smoothed_end_the_trace_and_not_the_run():
    def problem(x, first):
        loss, rows = oscillator(x, first)
        return loss + 3 * x["u"].abs().sum(), rows

    result, wanted = solve(FIRSTS[0], problem), solve(FIRSTS[0], problem, compile=False)
    assert result.success and result.plan.kinks.name == "smoothed"
    assert float(result.loss) == pytest.approx(float(wanted.loss), rel=1e-7)


def test_functions_that_change_on_the_way_are_left_to_autograd():
    calls = []

    def problem(x, first):
        calls.append(0)
        loss, rows = oscillator(x, first)
        return loss + (len(calls) > 3) * (x["u"][0] - x["u"][-1]) ** 2, rows

    result = solve(FIRSTS[0], problem)
    assert result.success and result.plan.evaluator.name == "autograd"
    assert float(result.loss) == pytest.approx(float(solve(FIRSTS[0], problem, compile=False).loss), rel=1e-8)


def test_the_gradient_of_the_solution_is_that_of_differences():
    first, step = FIRSTS[2].clone().requires_grad_(), torch.tensor([1e-5, 0.0], dtype=torch.float64)
    solve(first).x["u"].sum().backward()
    ahead, behind = (float(solve(FIRSTS[2] + sign * step).x["u"].sum()) for sign in (1, -1))
    assert float(first.grad[0]) == pytest.approx((ahead - behind) / 2e-5, rel=1e-4)


def test_a_start_on_a_jump_is_left():
    def problem(x):
        return (x - 1).square().sum(), [
            eq(torch.atan2(x[1::2], x[::2]), 0.5 * x[::2]),
            eq(x[:-2:2].sum(), 70),
        ]

    result = minimize(problem, [0.0] * 120, max_iter=25)
    assert result.plan.rules.name == "sparse" and result.success


@pytest.mark.parametrize("is_prepared", [False, True])
@pytest.mark.parametrize("first", [FIRSTS[0], FIRSTS], ids=["one", "batch"])
def test_a_shifted_plan_is_the_better_warm_start(first, is_prepared):
    start, dim = make_start(first), first.dim() - 1
    replan = prepare(oscillator, start, args=(first,), batched=bool(dim), **BOUNDS)

    def plan(state, **options):
        return replan(start, args=(state,), **options) if is_prepared else solve(state, **options)

    result = plan(first)
    shifted, state = result.shift(2), result.x["z"].select(dim, 1)
    for moved, old in (
        (shifted.x["z"], result.x["z"]),
        (shifted.multipliers["motion"], result.multipliers["motion"]),
    ):
        assert torch.equal(
            moved, old.index_select(dim, torch.tensor([*range(2, STEPS), STEPS - 1, STEPS - 1]))
        )
    assert torch.equal(result.shift(keep=["u"]).x["u"], result.x["u"])
    again, unshifted = plan(state, warm_start=shifted), plan(state, warm_start=result)
    torch.testing.assert_close(again.x, unshifted.x, atol=1e-6, rtol=0)
    # The solver begins at the shifted point, with the shifted multipliers.
    begun = solve(state, warm_start=shifted, max_iter=0)
    assert torch.equal(begun.x["z"], shifted.x["z"])
    assert torch.equal(
        torch.as_tensor(again.iterations), torch.as_tensor(solve(state, warm_start=shifted).iterations)
    )
    assert torch.as_tensor(again.iterations).sum() <= torch.as_tensor(unshifted.iterations).sum()


def test_a_shift_names_what_is_wrong_with_its_arguments():
    result = solve(FIRSTS[0])
    with pytest.raises(ValueError, match=r"`keep` names \['v'\].*'z', 'u', 'motion'"):
        result.shift(keep="v")
    with pytest.raises(ValueError, match="`steps` must be an integer"):
        result.shift(-1)


def test_a_shift_keeps_a_variable_of_a_list_by_its_place():
    wanted = torch.arange(3.0).double()
    parameters = [torch.zeros_like(wanted, requires_grad=True) for _ in range(2)]
    result = TRNLP(parameters).solve(lambda: (torch.stack(parameters) - wanted).square().sum())
    torch.testing.assert_close(result.shift(keep={0}).x, [wanted, wanted[[1, 2, 2]]])
