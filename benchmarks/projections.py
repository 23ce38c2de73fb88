"""Projections as layers: forward and backward together, beside qpth and cvxpylayers on one thread."""

import warnings
from statistics import geometric_mean

import cvxpy
import torch
from cvxpylayers.torch import CvxpyLayer
from qpth.qp import QPFunction
from threadpoolctl import threadpool_limits

from torchtr import eq, le, minimize, prepare

from .harness import command_line, table, timed

TURNS = 7


def make_layers(kind, n, size, options):
    """Layers onto {x: Σx = 1}, and either x ≥ 0 or n random rows Gx ≤ h."""
    ones, start = torch.ones(1, n).double(), torch.full((size, n), 1 / n).double()
    rows, limits = -torch.eye(n).double(), torch.zeros(n).double()
    if kind == "polytope":
        rows = torch.randn(n, n).double() / n**0.5
        limits = rows @ start[0] + 0.3

    def problem(x, point):
        return (x - point).square().sum() / 2, [
            eq(x.sum(), 1),
            *[le(rows @ x, limits)] * (kind == "polytope"),
        ]

    options = options | {"batched": True, "lower": 0 if kind == "simplex" else None}
    solve, qpth, identity = (
        prepare(problem, start, args=(start,), **options),
        QPFunction(verbose=-1),
        torch.eye(n).double(),
    )
    x, given = cvxpy.Variable(n), cvxpy.Parameter(n)
    program = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(x - given)), [cvxpy.sum(x) == 1, rows.numpy() @ x <= limits.numpy()]
    )
    cone = CvxpyLayer(program, parameters=[given], variables=[x])
    return {
        "prepare": lambda point: solve(start, args=(point,)).x,
        "minimize": lambda point: minimize(problem, start, args=(point,), **options).x,
        "qpth": lambda point: qpth(identity, -point, rows, limits, ones, ones[:, 0]),
        "cvxpylayers": lambda point: cone(point, solver_args={"n_jobs_forward": 1, "n_jobs_backward": 1})[0],
    }


def measure(kind, n, size, options):
    """Give each layer's least seconds, and the median error of a member's gradient beside qpth's."""
    layers, (point, seed) = make_layers(kind, n, size, options), torch.randn(2, size, n).double()

    def run(layer):
        return torch.autograd.grad(layer(point.requires_grad_()), point, seed)[0]

    turns = [
        {name: timed(run, layer) for name, layer in layers.items() if turn < 2 or name != "cvxpylayers"}
        for turn in range(TURNS)
    ]
    seconds = {name: min(turn[name][0] for turn in turns if name in turn) for name in layers}
    return seconds, float((turns[-1]["prepare"][1] - turns[-1]["qpth"][1]).abs().amax(1).median())


def main():
    options, rows, ratios = dict(command_line(__doc__).parse_args().options), [], []
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for kind, n, size in (
        (kind, n, size) for kind in ("simplex", "polytope") for n in (8, 20, 50) for size in (32, 256)
    ):
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            seconds, error = measure(kind, n, size, options)
        ratios.append({name: spent / seconds["qpth"] for name, spent in seconds.items() if name != "qpth"})
        shown = {f"{name} / qpth": f"{ratio:.2f}" for name, ratio in ratios[-1].items()}
        row = {"Set": kind, "Variables": n, "Members": size, "qpth ms": f"{1e3 * seconds['qpth']:.1f}"}
        rows.append(row | shown | {"Gradients differ by": f"{error:.0e}"})
    means = ", ".join(f"{name} {geometric_mean(own[name] for own in ratios):.2f}" for name in ratios[0])
    table(
        "Projections, forward and backward", rows, f"The quickest of {TURNS} turns. Geometric means: {means}."
    )


if __name__ == "__main__":
    main()
