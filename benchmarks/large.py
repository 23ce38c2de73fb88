"""Large problems with planted optima: many variables under two rows, and many rows on few variables."""

import torch

from torchtr import TRNLP, eq, ge, le

from .harness import command_line, in_fresh_process, peak_memory, table, timed


def many_variables(size):
    """A convex loss, a plane, a ball, and a third of the variables on their lower bound."""
    optimum = 0.5 + torch.rand(size, dtype=torch.float64)
    optimum[::3] = 0
    curvature, normal = 1 + 9 * torch.rand_like(optimum), 0.5 + torch.rand_like(optimum)
    level, squared_radius = normal @ optimum, optimum @ optimum
    # This slope meets the KKT conditions, with multipliers 0.5 and 0.25 and every active bound pressed on.
    slope = (optimum == 0) * (0.1 + torch.rand_like(optimum)) - 0.5 * normal - 0.25 * 2 * optimum

    def function(x):
        offset = x - optimum
        loss = slope @ offset + curvature @ offset.square() / 2 + offset.pow(4).sum() / 4
        return loss, {"plane": eq(normal @ x, level), "ball": le(x @ x, squared_radius)}

    return function, torch.ones_like(optimum), optimum, {"lower": 0}


def many_rows(size, variables=50, active=20):
    """The nearest point to a target under `size` concave rows, of which `active` bind."""
    optimum = torch.randn(variables, dtype=torch.float64)
    normals = torch.randn(size, variables, dtype=torch.float64) / variables**0.5
    margins = 0.05 + torch.rand(size, dtype=torch.float64)
    margins[:active] = 0
    target = optimum - normals[:active].sum(0)  # makes each active row's multiplier -1

    def function(x):
        along = normals @ (x - optimum)
        return (x - target).square().sum() / 2, {"shape": ge(margins + along - 0.1 * along.square())}

    return function, torch.zeros_like(optimum), optimum, {}


def solve(make, size, options):
    torch.manual_seed(0)
    function, x, optimum, bounds = make(size)
    x.requires_grad_()
    seconds, result = timed(TRNLP([x], **bounds, **options).solve, lambda: function(x))
    return seconds, result, (x.detach() - optimum).abs().max(), len(x)


def measure(make, size, options):
    solve(make, 1000, options)  # pays for the imports and the kernels
    seconds, result, error, variables = solve(make, size, options)
    return seconds, {
        "Variables": f"{variables:,}",
        "Rows": f"{sum(values.numel() for values in result.multipliers.values()):,}",
        "Status": result.status.name,
        "Iterations": int(result.iterations),
        "Error in x": f"{error:.1e}",
        "Violation": f"{float(result.violation):.1e}",
        "Seconds": f"{seconds:.2f}",
        "Peak GiB": f"{peak_memory() / 2**10:.2f}",
    }


def main():
    parser = command_line(__doc__)
    parser.add_argument("--sizes", nargs="*", type=int, default=[100_000, 1_000_000], help="variables")
    parser.add_argument("--rows", nargs="*", type=int, default=[5000], help="rows on 50 variables")
    arguments = parser.parse_args()
    cases = [(many_variables, size) for size in arguments.sizes] + [(many_rows, n) for n in arguments.rows]
    seconds, rows = zip(
        *(in_fresh_process(measure, *case, dict(arguments.options)) for case in cases), strict=True
    )
    note = "The peak is that of a whole fresh process, torch included."
    if len(arguments.sizes) > 1:
        small, large = arguments.sizes[:2]
        note += f" {large:,} variables take {seconds[1] / seconds[0]:.1f} times as long as {small:,}."
    table("Planted optima", rows, note)


if __name__ == "__main__":
    main()
