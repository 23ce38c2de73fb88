"""Solutions as layers: the cost of backward against forward, and what a warm start saves."""

import warnings
from statistics import median

import numpy as np
import torch

from . import peers
from .families import FAMILIES
from .harness import command_line, table, timed
from .judge import Judge

CHANGE, LOOP_CHANGE = 1e-3, 1e-2


def passes(family, options):
    """The seconds of a solve, and of the gradient of its points with respect to its data."""
    data = family.tensor(family.p).requires_grad_()
    forward, result = timed(family.solve, data, **options)
    backward, _ = timed(torch.autograd.grad, result.x, data, torch.randn_like(result.x))
    return forward, backward


def gradient_row(family, options):
    with warnings.catch_warnings(action="ignore"):  # that members without a solution get no gradient
        forward, backward = map(min, zip(*(passes(family, options) for _ in range(3)), strict=True))
    return {
        "Members": f"{len(family):,}",
        "Forward ms": f"{1e3 * forward:.1f}",
        "Backward ms": f"{1e3 * backward:.1f}",
        "Backward / forward": f"{backward / forward:.2f}",
    }


def warm_row(family, options):
    earlier, data = family.solve(**options), family.tensor(family.p)
    data = data * (1 + CHANGE * torch.randn_like(data).sign())
    cold_seconds, cold = timed(family.solve, data, **options)
    warm_seconds, warm = timed(family.solve, data, warm_start=earlier, **options)
    solvable = earlier.success & cold.success
    quick = warm.success & (warm.iterations <= (cold.iterations / 2).clamp(min=2))
    return {
        "Cold iterations": f"{cold.iterations[solvable].double().mean():.1f}",
        "Warm iterations": f"{warm.iterations[solvable].double().mean():.1f}",
        "Solved in half, or two": f"{quick[solvable].double().mean():.1%}",
        "Warm time / cold": f"{warm_seconds / cold_seconds:.2f}",
    }


def control_loop(count=100):
    """One control problem, solved again and again from its last solution as its data move."""
    family = FAMILIES["control"](1)
    stream = family.p * (1 + LOOP_CHANGE * np.random.default_rng(0).normal(size=(count, family.p.shape[1])))
    judge, limits, latest = Judge(family), peers.limits(family), {}

    def ours(name, **options):
        def solve(p):
            latest[name] = family.solve(family.tensor(p[None]), False, warm_start=latest.get(name), **options)
            return latest[name].x.numpy()

        return solve

    def theirs(name, solver):
        def solve(p):
            found = solver(p=p, **limits, **latest.get(name, {"x0": start}))
            latest[name] = {"x0": found["x"], "lam_x0": found["lam_x"], "lam_g0": found["lam_g"]}
            return found["x"].full()[:, 0]

        return solve

    start = family.solve(batched=False).x.numpy()
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-6, "warm_start_bound_push": 1e-8}
    solvers = {
        "torchtr": ours("default"),
        "torchtr, compile=True": ours("compiled", compile=True),
        "CasADi's IPOPT": theirs("ipopt", peers.ipopt(family, **warm)),
        "CasADi's SQP": theirs("sqp", peers.sqp(family)),
    }
    with peers.silence():
        runs = [(p, {name: timed(solve, p) for name, solve in solvers.items()}) for p in stream]
    medians = {name: median(run[name][0] for _, run in runs) for name in solvers}
    return [
        {
            "Solver": name,
            "Median ms": f"{1e3 * medians[name]:.2f}",
            "Time / IPOPT": f"{medians[name] / list(medians.values())[2]:.2f}",
            "Solved": f"{np.mean([judge(run[name][1], p)[0] for p, run in runs]):.0%}",
        }
        for name in solvers
    ]


def main():
    parser = command_line(__doc__)
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    families = {name: make(arguments.size, arguments.device) for name, make in FAMILIES.items()}
    options = dict(arguments.options)

    rows = [
        {"Family": name} | gradient_row(members, options)
        for name, family in families.items()
        for members in (family[:1], family)
    ]
    table("Gradients through the solution", rows, "The quickest of three runs.")
    rows = [{"Family": name} | warm_row(family, options) for name, family in families.items()]
    note = f"Means over those of {arguments.size:,} members that a cold start solves before and after."
    table(f"Warm starts after every datum moves by {CHANGE:.1%}", rows, note)
    table(f"One control problem, solved again as its data move by {LOOP_CHANGE:.0%}", control_loop())


if __name__ == "__main__":
    main()
