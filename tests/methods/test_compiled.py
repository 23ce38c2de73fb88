"""A member's whole solve as one program, against the same rules under torch."""

import ctypes
import gc
import math
import sys

import pytest
import torch

from benchmarks.families import FAMILIES
from tests.compiler.problems import OPTIONS, PROBLEMS, draw_starts
from torchtr import TRNLP, Status, minimize
from torchtr.compiler import executable, fusion, tiers
from torchtr.compiler.validation import validate
from torchtr.methods import run


@pytest.fixture
def watched(monkeypatch):
    """The executables of the iteration that have been run, and the members that torch has iterated."""
    programs, by_torch, launch, iterate = [], [], executable.Executable.run, run.iterate

    def note_launch(self, *arguments):
        programs.extend([self] if self.program.name == "iterate" else [])
        return launch(self, *arguments)

    def note_iteration(problem, solver, state, settings):
        by_torch.extend(state.members.tolist())
        return iterate(problem, solver, state, settings)

    monkeypatch.setattr(executable.Executable, "run", note_launch)
    monkeypatch.setattr(run, "iterate", note_iteration)
    return programs, by_torch


def solve_under_torch(solve):
    """Solve with no program but the traces."""
    launch = fusion.Programs.run

    def run_only_traces(programs, *arguments):
        return launch(programs, *arguments) if programs.rule.__name__ == "evaluate" else None

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fusion.Programs, "run", run_only_traces)
        return solve()


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("place", range(len(PROBLEMS)))
def test_the_program_makes_the_iterates_of_torch(place, options, watched):
    """Rounding grows from step to step, so the points are compared early on, and the endings at the end."""
    (loss, constraints, bounds), (programs, _) = PROBLEMS[place], watched

    def solve(max_iter):
        return minimize(
            loss,
            draw_starts(),
            constraints,
            batched=True,
            compile=True,
            max_iter=max_iter,
            **bounds,
            **options,
        )

    found, wanted = solve(3), solve_under_torch(lambda: solve(3))
    assert programs
    torch.testing.assert_close(found.x, wanted.x, rtol=1e-5, atol=1e-6)
    assert torch.equal(found.status, wanted.status)
    # In the ill-conditioned fit, rounding decides whether a first step is already accurate enough.
    compared = ~wanted.success if wanted.plan.hessian.name == "gauss-newton" else slice(None)
    for name in ("iterations", "evaluations", "gradient_evaluations"):
        assert torch.equal(getattr(found, name)[compared], getattr(wanted, name)[compared]), name
    if not options:
        found, wanted = solve(200), solve_under_torch(lambda: solve(200))
        assert torch.equal(found.status, wanted.status)
        torch.testing.assert_close(found.loss, wanted.loss, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", FAMILIES)
def test_both_tiers_give_the_numbers_of_each_other_and_the_counts_of_torch(name, watched):
    family, (programs, by_torch) = FAMILIES[name](300), watched
    interpreted = family.solve()
    assert by_torch == []
    for program in set(programs):
        program.compile()
        for linked, _ in program._plan.functions if name in ("arm", "curve") else ():
            linked.function.compile()
    compiled, wanted = family.solve(), solve_under_torch(family.solve)
    assert torch.equal(compiled.x, interpreted.x) and torch.equal(
        compiled.evaluations, interpreted.evaluations
    )
    assert torch.equal(compiled.status, wanted.status)
    assert (compiled.evaluations == wanted.evaluations).double().mean() > 0.97
    torch.testing.assert_close(compiled.x[wanted.success], wanted.x[wanted.success], atol=1e-6, rtol=0)


def fit_one(x):
    return (torch.linspace(0, 1, 4, dtype=torch.float64) * x[0]).exp().sub(2).square().sum()


@pytest.mark.parametrize(
    "solve",
    [
        lambda: FAMILIES["arm"](300, dtype=torch.float32).solve(),
        lambda: FAMILIES["arm"](9).solve(hessian="bfgs", norm="l1"),
        lambda: FAMILIES["arm"](9).solve(variant="paper", radius=2.0),
        lambda: FAMILIES["curve"](9).solve(),
        lambda: minimize(fit_one, [0.0]),
        lambda: minimize(lambda x: x["a"].cosh(), {"a": torch.tensor(1.0), "idle": [0.0]}, hessian="bfgs"),
    ],
    ids=["float32", "bfgs", "paper", "fit", "one variable", "an unused variable"],
)
def test_every_rare_branch_can_be_recorded(solve, watched):
    solve()
    for program in {launched.program for launched in watched[0]}:
        names = {line.detail.name for line in program.walk(is_complete=True) if line.operation == "branch"}
        validate(program)
        assert {"_fail", "_find_cause", "_try_long_step", "_probe_within"} <= names
    assert watched[0]


def count_python_calls(action):
    calls = []
    sys.setprofile(lambda frame, event, _: calls.append(None) if event == "call" else None)
    try:
        result = action()
    finally:
        sys.setprofile(None)
    return len(calls), result


@pytest.mark.parametrize("members", [1, 300])
def test_an_iteration_makes_no_call_of_python(members, monkeypatch):
    monkeypatch.setattr(executable, "PAUSE_SECONDS", 1e3)
    monkeypatch.setattr(tiers, "MIN_MEMBERS_SEEN", math.inf)

    def solve(max_iter):
        x0 = torch.full((members, 2), 50.0, dtype=torch.float64)
        return minimize(lambda x: x.cosh().sum(), x0, batched=True, max_iter=max_iter)

    solve(5), solve(40)
    (few, short), (many, long) = count_python_calls(lambda: solve(5)), count_python_calls(lambda: solve(40))
    assert short.iterations.min() == 5 and long.iterations.min() >= 30
    assert many <= few + 20


# The instructions that run for an iteration, with its share of the start and the verification.
INSTRUCTIONS = {"arm": 880, "portfolio": 860, "curve": 1020, "control": 780}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_program_of_an_iteration_stays_short(name, watched):
    """If a feature is worth a longer one, say so in the commit that raises the count."""
    family, programs = FAMILIES[name](300), watched[0]
    family.solve()
    image = programs[0].image
    before = image.pool.copy()
    family.solve()
    turns = [image.pool[piece.counter] - before[piece.counter] for piece in image.pieces[1:]]
    count = sum(turn * len(piece.instructions) for turn, piece in zip(turns, image.pieces[1:], strict=True))
    assert 0.5 * INSTRUCTIONS[name] < count / turns[0] < 1.1 * INSTRUCTIONS[name]


def test_members_that_are_interrupted_go_on_as_if_they_had_not_been(monkeypatch):
    family = FAMILIES["arm"](300)
    whole = family.solve()
    monkeypatch.setattr(executable, "PAUSE_SECONDS", 0.0)
    monkeypatch.setattr(executable, "INTERRUPTION_SECONDS", 2e-4)
    broken = family.solve()
    assert torch.equal(broken.x, whole.x) and torch.equal(broken.iterations, whole.iterations)


def test_a_member_is_interrupted_in_the_middle_of_its_solve(monkeypatch, watched):
    family = FAMILIES["control"](1)
    whole = family.solve(batched=False)
    monkeypatch.setattr(executable, "INTERRUPTION_SECONDS", 0.0)
    assert torch.equal(family.solve(batched=False).x, whole.x) and len(watched[0]) > whole.iterations > 3
    assert torch.equal(family.prepare(batched=False)(family.tensor(family.x0[0])).x, whole.x)


def test_threads_and_neighbours_change_no_member():
    family, count = FAMILIES["control"](400), torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        together = family.solve()
    finally:
        torch.set_num_threads(count)
    assert torch.equal(family[100:].solve().x, together.x[100:])


def test_a_derivative_that_is_not_finite_is_left_to_torch_for_that_member_alone(watched):
    x0 = torch.tensor([[0.5, 0.5], [0.0, 1.0], [0.2, 0.9]], dtype=torch.float64)
    result = minimize(lambda x: (x - x.sqrt()).sum(), x0, lower=0, batched=True)
    assert (result.status == Status.OPTIMAL).all() and 1 in watched[1] and 0 not in watched[1]
    torch.testing.assert_close(result.x, torch.full_like(x0, 0.25))


def pose_endless():
    """Starts from which Newton's method, on a cosh, gains one unit in each iteration."""
    return lambda x: x.cosh().sum(), torch.full((20_000, 12), 300.0, dtype=torch.float64)


def test_max_time_ends_the_program_with_the_points_that_it_has_reached():
    loss, x0 = pose_endless()
    # Neither a first trace of this size nor the earlier tests' garbage is to use up the time.
    minimize(loss, x0, batched=True, max_iter=2)
    gc.collect()
    result = minimize(loss, x0, batched=True, max_time=0.5)
    assert (result.status == Status.MAX_TIME).any() and (result.status != Status.RUNNING).all()
    assert result.iterations.max() > 0 and (result.loss <= loss(x0[0])).all()
    torch.testing.assert_close(result.loss, torch.vmap(loss)(result.x))


def test_ctrl_c_is_served_before_a_chunk_has_ended(monkeypatch):
    (loss, x0), finished, launch = pose_endless(), [], executable.Executable._launch

    def interrupt_after(self, plan, size, done, *others):
        halt = launch(self, plan, size, done, *others)
        if self.program.name == "iterate" and halt[0] <= 0:
            finished.append(sum(ctypes.string_at(done, size)) / size)
            raise KeyboardInterrupt
        return halt

    monkeypatch.setattr(executable.Executable, "_launch", interrupt_after)
    optimizer = TRNLP([x0.requires_grad_()], batched=True)
    with pytest.raises(KeyboardInterrupt):
        optimizer.solve(lambda: torch.vmap(loss)(x0))
    assert finished[0] < 0.5 and (x0 == 300).all()
