"""Predictive control of a cart-pole, in three ways of writing it, beside IPOPT and fatrop on one thread."""

from statistics import median

import casadi
import numpy as np
import torch

from torchtr import eq, minimize, prepare

from . import peers
from .compiled import mute
from .harness import command_line, fastest, table, timed

STEP, MAX_FORCE, FORCE_WEIGHT, WEIGHTS = 0.05, 15.0, 0.01, (2.0, 10.0, 0.1, 0.1)
MASS, POLE_MASS, HALF_LENGTH, GRAVITY = 1.1, 0.1, 0.5, 9.81  # The first is that of cart and pole together.
FORMS = ("vectorised", "loop", "rollout")


def list_rates(library, state, force):
    """Of the position, the angle from upright, and their rates (Barto, Sutton and Anderson, 1983)."""
    sine, cosine, moment = library.sin(state[1]), library.cos(state[1]), POLE_MASS * HALF_LENGTH
    pull = (force + moment * state[3] ** 2 * sine) / MASS
    swing = (GRAVITY * sine - cosine * pull) / (HALF_LENGTH * (4 / 3 - POLE_MASS * cosine**2 / MASS))
    return [state[2], state[3], pull - moment * swing * cosine / MASS, swing]


def integrate(rates, state):
    """One step of the classical Runge-Kutta method."""
    slopes = [rates(state)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(rates(state + share * STEP * slopes[-1]))
    return state + STEP / 6 * (slopes[0] + 2 * (slopes[1] + slopes[2]) + slopes[3])


def move(state, force):
    return integrate(lambda at: torch.stack(list_rates(torch, at.unbind(-1), force), -1), state)


def pose(form, first, horizon):
    """The function, the start and the options for one first state, or for a batch of them."""
    weights = torch.tensor(WEIGHTS, dtype=torch.float64)

    def problem(plan, first):
        if form == "rollout":
            states = [first]
            for force in plan["forces"]:
                states.append(move(states[-1], force))
            return (
                FORCE_WEIGHT * plan["forces"].square().sum()
                + (torch.stack(states[1:]).square() @ weights).sum()
            )
        earlier = torch.cat([first[None], plan["states"][:-1]])
        later = (
            torch.stack(list(map(move, earlier, plan["forces"])))
            if form == "loop"
            else move(earlier, plan["forces"])
        )
        return FORCE_WEIGHT * plan["forces"].square().sum() + (plan["states"].square() @ weights).sum(), eq(
            plan["states"], later
        )

    start = {"forces": first.new_zeros(*first.shape[:-1], horizon)}
    start |= {} if form == "rollout" else {"states": torch.stack([first] * horizon, -2)}
    return (
        problem,
        start,
        {"lower": {"forces": -MAX_FORCE}, "upper": {"forces": MAX_FORCE}, "batched": first.dim() == 2},
    )


def make_peer(name, horizon):
    """A function from a first state, and perhaps an earlier plan, to the loss and the plan."""
    first, plan = casadi.SX.sym("first", 4), casadi.SX.sym("plan", 5 * horizon + 4)
    loss, rows = 0, []
    for k in range(horizon):
        state, force, later = plan[5 * k : 5 * k + 4], plan[5 * k + 4], plan[5 * k + 5 : 5 * k + 9]
        rows.append(
            later - integrate(lambda at, force=force: casadi.vertcat(*list_rates(casadi, at, force)), state)
        )
        rows += [state - first] * (k == 0)
        loss += FORCE_WEIGHT * force**2 + casadi.dot(casadi.DM(WEIGHTS), later**2)
    own = {"ipopt": {"print_level": 0, "sb": "yes"}}
    if name == "fatrop":
        own = {
            "fatrop": {"print_level": 0},
            "structure_detection": "auto",
            "equality": [True] * (4 * horizon + 4),
        }
    solver = casadi.nlpsol(
        "plan", name, {"x": plan, "p": first, "f": loss, "g": casadi.vertcat(*rows)}, peers.QUIET | own
    )
    room = np.resize([np.inf] * 4 + [MAX_FORCE], plan.numel())

    def solve(first, earlier=None):
        start = np.resize([*first, 0.0], len(room)) if earlier is None else earlier
        found = solver(x0=start, p=first, lbx=-room, ubx=room, lbg=0, ubg=0)
        return float(found["f"]), found["x"].full().ravel()

    return solve


def run_loop(decide, steps):
    """The median seconds of a step of the closed loop under random pushes, and its last state."""
    state, earlier, seconds = torch.tensor([0.5, 0.4, 0, 0], dtype=torch.float64), None, []
    for push in np.random.default_rng(0).normal(0, 0.02, (steps, 4)):
        spent, (force, earlier) = timed(decide, state, earlier)
        state = move(state, force) + torch.tensor(push)
        seconds.append(spent)
    return median(seconds), state


def time_steps(horizon, steps, options):
    def by_peer(name):
        solve = make_peer(name, horizon)

        def decide(state, earlier):
            plan = solve(state.numpy(), earlier)[1]
            return plan[4], plan

        return decide

    def by_torchtr(form, is_prepared, shifts=False):
        problem, start, given = pose(form, first := torch.zeros(4, dtype=torch.float64), horizon)
        solve = is_prepared and prepare(problem, start, args=(first,), **given, **options)

        def decide(state, earlier):
            own = {"args": (state,), "warm_start": earlier.shift() if earlier and shifts else earlier}
            result = solve(start, **own) if solve else minimize(problem, start, **own, **given, **options)
            return result.x["forces"][0], result

        return decide

    ways = {
        "IPOPT": by_peer("ipopt"),
        "fatrop": by_peer("fatrop"),
        "minimize, vectorised": by_torchtr("vectorised", False),
    }
    ways |= {f"prepare, {form}": by_torchtr(form, True) for form in FORMS}
    ways["prepare, loop, shifted"] = by_torchtr("loop", True, shifts=True)
    with mute():  # They take turns, so that a busy machine slows them alike.
        turns = [{name: run_loop(decide, steps) for name, decide in ways.items()} for _ in range(3)]
    seconds, (_, end) = {name: min(turn[name][0] for turn in turns) for name in ways}, turns[0]["IPOPT"]
    rows = [
        {
            "Solver": name,
            "Median ms": f"{1e3 * spent:.2f}",
            "Time / IPOPT": f"{spent / seconds['IPOPT']:.2f}",
            "Time / fatrop": f"{spent / seconds['fatrop']:.2f}",
            "End off by": f"{float((turns[0][name][1] - end).abs().max()):.0e}",
        }
        for name, spent in seconds.items()
    ]
    table(f"A warm step with a horizon of {horizon}", rows, f"The quickest of three loops of {steps} steps.")


def time_batches(horizon, size, options):
    firsts, peer, rows = (
        np.random.default_rng(1).uniform(-0.5, 0.5, (size, 4)) * [2, 1, 1, 1],
        make_peer("ipopt", horizon),
        [],
    )
    for form in FORMS:
        problem, start, given = pose(form, args := torch.tensor(firsts), horizon)
        given |= {"args": (args,), **options}
        first, _ = timed(minimize, problem, start, **given)
        theirs, losses = fastest(lambda: np.array([peer(state)[0] for state in firsts]))
        ours, result = fastest(minimize, problem, start, **given)
        prepared, _ = fastest(prepare(problem, start, **given), start)
        rows.append(
            {
                "Form": form,
                "As low": int((result.success.numpy() & (result.loss.numpy() < losses * (1 + 1e-5))).sum()),
                "First solve, s": f"{first:.1f}",
                "Time / IPOPT": f"{ours / theirs:.2f}",
                "Prepared / IPOPT": f"{prepared / theirs:.2f}",
            }
        )
    table(f"{size} plans from cold starts", rows, "The quickest of three, once the functions are traced.")


def main():
    parser = command_line(__doc__)
    parser.add_argument("--horizon", type=int, default=20)
    parser.add_argument("--steps", type=int, default=50)
    parser.add_argument("--size", type=int, default=64)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    time_steps(arguments.horizon, arguments.steps, dict(arguments.options))
    time_batches(arguments.horizon, arguments.size, dict(arguments.options))


if __name__ == "__main__":
    main()
