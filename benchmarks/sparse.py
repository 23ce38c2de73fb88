"""Sparse problems as users write them: torchtr beside IPOPT, on one thread, each in a fresh process.

Each function is written once, for a flat vector of torch or of CasADi.
"""

from dataclasses import dataclass
from math import pi
from typing import Any

import casadi
import numpy as np
import torch

from torchtr import between, minimize

from . import peers
from .cutest.solvers import warm_up
from .harness import command_line, in_fresh_process, peak_memory, table, timed


@dataclass
class Problem:
    function: Any  # from x, a sum and a conversion of arrays to the loss, the equalities and the rows ≥ 0
    x0: np.ndarray
    lower: Any = -np.inf
    upper: Any = np.inf

    def in_torch(self, x):
        loss, equal, above = self.function(x, torch.sum, torch.tensor)
        rows = [between(row, 0, 0) for row in equal] + [between(row, 0, np.inf) for row in above]
        return loss, rows

    def nlp(self):
        x = casadi.SX.sym("x", len(self.x0))
        loss, equal, above = self.function(x, casadi.sum1, casadi.DM)
        self.c_lower = 0
        self.c_upper = np.repeat([0, np.inf], [sum(row.numel() for row in rows) for rows in (equal, above)])
        return {"x": x, "f": loss, "g": casadi.vertcat(*equal, *above)}


def split(x, *sizes):
    ends = np.cumsum([0, *sizes]).tolist()
    return [x[start:end] for start, end in zip(ends, ends[1:], strict=False)]


def control(size):
    """Bring a Van der Pol oscillator to rest, under limits on its force and its speed."""
    steps = size // 3

    def function(x, total, _):
        position, speed, force = split(x, steps + 1, steps + 1, steps)
        p, v, step = position[:-1], speed[:-1], 10 / steps
        moves = [position[1:] - p - step * v, speed[1:] - v - step * ((1 - p**2) * v - p + force)]
        return step * total(x**2), [*moves, position[0] - 1, speed[0]], [speed + 0.25]

    limit = np.repeat([np.inf, 1], [2 * steps + 2, steps])
    return Problem(function, np.zeros(len(limit)), -limit, limit)


def minimum_time(size):
    """Swing a pendulum up in the least time."""
    steps = size // 3

    def function(x, *_):
        time, angle, speed, torque = split(x, 1, steps + 1, steps + 1, steps)
        step, middle = time / steps, (angle[1:] + angle[:-1]) / 2
        moves = [
            angle[1:] - angle[:-1] - step * (speed[1:] + speed[:-1]) / 2,
            speed[1:] - speed[:-1] - step * (torque - middle.sin()),
        ]
        return time[0], [*moves, angle[0], speed[0], angle[-1] - pi, speed[-1]], []

    limit = np.repeat([np.inf, 1.2], [2 * steps + 3, steps])
    return Problem(
        function,
        np.r_[3, np.linspace(0, pi, steps + 1), np.zeros(2 * steps + 1)],
        np.r_[0.1, -limit[1:]],
        limit,
    )


def grid(size):
    """Heat a plate to a pattern, under a nonlinear diffusion equation and a cap on its temperature."""
    side = round((size / 2) ** 0.5)
    places = np.arange(side**2).reshape(side, side)
    inner, edge = places[1:-1, 1:-1].ravel(), np.setdiff1d(places, places[1:-1, 1:-1])
    wave = np.sin(np.linspace(0, 2 * pi, side))

    def function(x, total, array):
        heat, source = split(x, side**2, side**2)
        here = heat[inner.tolist()]
        around = sum(heat[(inner + shift).tolist()] for shift in (1, -1, side, -side))
        balance = 4 * here - around + (here**3 - source[inner.tolist()]) / side**2
        loss = total((heat - array(np.outer(wave, wave).ravel())) ** 2) + 1e-5 * total(source**2)
        return loss / side**2, [balance, heat[edge.tolist()]], []

    return Problem(
        function, np.zeros(2 * side**2), np.repeat([-np.inf, -60], side**2), np.repeat([0.6, 60], side**2)
    )


def regression(size):
    """Fit a decay to points that are noisy in both coordinates."""
    count, random = size // 2, np.random.default_rng(0)
    times = random.uniform(0, 4, count)
    seen = np.r_[times, 2 * np.exp(-0.7 * times) + 0.5] + random.normal(0, 0.05, 2 * count)

    def function(x, total, array):
        t, y, shared = split(x, count, count, 3)
        return total((x[:-3] - array(seen)) ** 2), [shared[0] * (-shared[1] * t).exp() + shared[2] - y], []

    return Problem(function, np.r_[seen, 1, 1, 1])


def cvar(size, assets=30):
    """The linear program of Rockafellar and Uryasev."""
    random = np.random.default_rng(0)
    returns = random.normal(0.005, 0.05, (size, assets)) + random.normal(0, 0.03, (size, 1))

    def function(x, total, array):
        weights, level, excess = split(x, assets, 1, size)
        loss = level[0] + total(excess) / (0.05 * size)
        return loss, [total(weights) - 1], [excess + array(returns) @ weights + level]

    return Problem(function, np.zeros(assets + 1 + size), np.repeat([0, -np.inf, 0], [assets, 1, size]))


def elementwise(size):
    """The nearest unit vector at each pixel."""
    target = np.random.default_rng(0).normal(size=size)

    def function(x, total, array):
        return total((x - array(target)) ** 2), [sum(part**2 for part in split(x, *[size // 3] * 3)) - 1], []

    return Problem(function, np.ones(size))


CASES = {
    control: [2000, 20_000, 100_000],
    minimum_time: [2000],
    grid: [3200, 20_000],
    regression: [4000],
    cvar: [2000],
    elementwise: [12_288],
}


def measure(make, size, options):
    warm_up()
    problem, before = make(size), peak_memory()
    bounds = {side: torch.tensor(getattr(problem, side)) for side in ("lower", "upper")}
    seconds, result = timed(minimize, problem.in_torch, problem.x0, **bounds, **options)
    peak = peak_memory()

    def with_ipopt():
        solver = peers.ipopt(problem, bound_relax_factor=0.0)
        return float(solver(x0=problem.x0, **peers.limits(problem))["f"]), solver.stats()["success"]

    peer, (loss, success) = timed(with_ipopt)
    return {
        "Problem": make.__name__.replace("_", " "),
        "Variables": f"{len(problem.x0):,}",
        "Status": result.status.name,
        "Iterations": int(result.iterations),
        "Loss over IPOPT's": f"{float(result.loss) / loss - 1:+.0e}" if success else "it fails",
        "Seconds": f"{seconds:.2f}",
        "Time / IPOPT": f"{seconds / peer:.1f}",
        "Added MiB": f"{peak - before:.0f}",
        "Peak GiB": f"{peak / 2**10:.2f}",
    }


def main():
    parser, named = command_line(__doc__), {make.__name__: make for make in CASES}
    parser.add_argument("--problems", nargs="+", choices=named, default=list(named))
    parser.add_argument("--sizes", nargs="+", type=int, help="about so many variables")
    arguments = parser.parse_args()
    cases = [
        (named[name], size) for name in arguments.problems for size in arguments.sizes or CASES[named[name]]
    ]
    note = (
        "IPOPT's time includes building its CasADi functions. The peak is a whole process's, torch included."
    )
    table(
        "Sparse problems", [in_fresh_process(measure, *case, dict(arguments.options)) for case in cases], note
    )


if __name__ == "__main__":
    main()
