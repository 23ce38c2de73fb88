"""How long after `max_time` a solve returns, on each path."""

import time
from functools import partial

import torch
from torch import nn

from torchtr import TRNLP, eq, le, minimize

from .harness import command_line, table

DOUBLE = torch.float64


def draw(*shape):
    return torch.randn(shape, dtype=DOUBLE, generator=torch.Generator().manual_seed(0))


def chain():
    start = torch.ones(200_000, dtype=DOUBLE)
    return partial(minimize, lambda x: (x - 2).cosh().sum(), start, lambda x: le(x.diff(), -1e-6))


def grid():
    width = 250

    def problem(x):
        u, push = x
        laplacian = u[1:-1].diff(n=2, dim=1) + u[:, 1:-1].diff(n=2, dim=0)
        loss = (u - 1).square().mean() + 1e-3 * push.square().mean()
        return loss, eq(width**2 * laplacian, u[1:-1, 1:-1] ** 3 - push[1:-1, 1:-1])

    return partial(minimize, problem, 0.1 * draw(2, width, width), lower=-3, upper=0.9)


def batch():
    start = torch.ones(500_000, 5, dtype=DOUBLE)
    return partial(minimize, lambda x: (x - 2).cosh().sum(), start, lambda x: eq(x.sum(), 1), batched=True)


def dense(n, m, members=None, **options):
    matrix, start = draw(m, n) / n**0.5, torch.zeros((members, n) if members else n, dtype=DOUBLE)

    def problem(x):
        return (x - 2).cosh().sum() + (matrix @ x).sin().sum(), le((matrix @ x).abs() ** 2, 0.01)

    return partial(minimize, problem, start + 0.1, lower=-0.5, upper=0.5, batched=bool(members), **options)


def network():
    width, data = 300, draw(5000, 2)
    model = nn.Sequential(
        nn.Linear(2, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    )

    def closure():
        outputs = model.double()(data)[:, 0]
        return outputs.square().mean(), eq(outputs, data.sum(1).sin())

    return partial(TRNLP(model.parameters()).solve, closure)


PATHS = {
    "sparse, a chain of 200,000": chain,
    "sparse, a grid of 125,000": grid,
    "500,000 members": batch,
    "exact, 1,500 by 1,500": partial(dense, 1500, 1500, hessian="exact"),
    "exact, 200 members of 150 by 300": partial(dense, 150, 300, members=200),
    "qpth, 300 by 600": partial(dense, 300, 600, qp="qpth"),
    "limited memory, 20,000 by 450": partial(dense, 20_000, 450),
    "stabilised, 2,000 by 4,000": partial(dense, 2000, 4000),
    "a network under 5,000 rows": network,
}


def measure(name, limits, options):
    PATHS[name]()(max_time=3, **options)  # so that nothing is left to compile or to import
    row = {"Path": name}
    for seconds in limits:
        solve, began = PATHS[name](), time.perf_counter()
        result = solve(max_time=seconds, **options)
        steps = int(torch.as_tensor(result.iterations).max())
        row[f"Over {seconds:g} s (iterations)"] = f"{time.perf_counter() - began - seconds:.2f} ({steps})"
    return row


def main():
    parser = command_line(__doc__)
    parser.add_argument("--seconds", nargs="+", type=float, default=[0.5, 3], help="the limits to try")
    parser.add_argument("--paths", nargs="+", default=[""], help="parts of their names")
    arguments = parser.parse_args()
    names = [name for name in PATHS if any(part in name for part in arguments.paths)]
    table(
        "Seconds beyond max_time",
        [measure(name, arguments.seconds, dict(arguments.options)) for name in names],
    )


if __name__ == "__main__":
    main()
