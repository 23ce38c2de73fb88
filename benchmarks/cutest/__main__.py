"""260 constrained CUTEst problems: torchtr beside IPOPT and SLSQP, all run here and judged alike.

A problem counts when the solver reports success and the judge agrees. A false success is a reported one
that fails the judge even at 100 times its tolerances.

With --large they are 21 sparse ones of 500 to 1,600 variables, beside IPOPT alone.

For a quick look:  python -m benchmarks.cutest HS106 BT7 --solvers torchtr --options hessian=bfgs
"""

import csv
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from ..harness import command_line, figure, table, workers
from ..judge import RULE
from .solvers import SOLVERS, attempts, warm_up


def solved(attempt):
    return attempt.outcome == "solved"


def report_counts(results, solvers, solvable):
    rows = []
    for solver in solvers:
        own = [result[solver] for result in results]
        outcomes = [attempt.outcome for attempt in own]
        gradients = [attempt.gradients for attempt in own if solved(attempt)]
        row = {
            "Solver": solver,
            "Solved": outcomes.count("solved"),
            "False successes": outcomes.count("false success"),
            "Errors": outcomes.count("error"),
            "Out of time": outcomes.count("out of time"),
            "Gradients": f"{geometric_mean(gradients):.2f}" if gradients else "-",
            "Seconds": f"{sum(attempt.seconds for attempt in own):.1f}",
        }
        if "ipopt" in solvers:
            pairs = [(result[solver], result["ipopt"]) for result in results]
            ratios = [a.gradients / b.gradients for a, b in pairs if solved(a) and solved(b)]
            row["Gradients / IPOPT"] = f"{geometric_mean(ratios):.2f}" if ratios else "-"
            ratios = [a.seconds / b.seconds for a, b in pairs if solved(a) and solved(b)]
            row["Time / IPOPT"] = f"{geometric_mean(ratios):.2f}" if ratios else "-"
        rows.append(row)
    note = (
        f"Solved: {RULE}, or feasible and as low as the best known value.\n"
        "Gradients: the geometric mean over the problems that a solver has solved.\n"
        "Ratios: geometric means over the problems that both solve.\n"
        "Seconds: IPOPT's include CasADi's building of the derivatives; the others evaluate through torch."
    )
    table(f"CUTEst: {len(results)} problems, {solvable} with a known solution", rows, note)


def report_misses(chosen, results, solvers):
    first, *others = solvers
    rows = [
        {
            "Problem": row["name"],
            "n": row["n"],
            "m": row["m"],
            "Outcome": result[first].outcome,
            "Ending": result[first].note,
            "Best known": f"{float(row['best_known']):.8g}" if row["best_known"] else "none",
            "Solved by": ", ".join(other for other in others if solved(result[other])),
        }
        for row, result in zip(chosen, results, strict=True)
        if not solved(result[first])
    ]
    table(f"Missed by {first}", rows)


def plot(results, solvers):
    """Dolan and Moré's performance profile of the gradient evaluations."""
    costs = np.array([[r[s].gradients if solved(r[s]) else np.inf for s in solvers] for r in results])
    costs = costs[np.isfinite(costs).any(axis=1)]
    ratios, factors = costs / costs.min(axis=1, keepdims=True), np.geomspace(1, 128, 400)
    with figure("cutest") as (axes,):
        for solver, own in zip(solvers, ratios.T, strict=True):
            axes.step(
                factors, (own <= factors[:, None]).sum(axis=1) / len(results), where="post", label=solver
            )
        axes.set_xscale("log", base=2)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.set(xlim=(1, factors[-1]), ylim=(0, 1.02), ylabel="share of the problems solved")
        axes.set_xlabel("within this factor of the fewest gradient evaluations")
        axes.legend(loc="lower right")


def main():
    parser = command_line(__doc__, plot=True)
    parser.add_argument("names", nargs="*", help="problems of the list; all by default")
    parser.add_argument("--large", action="store_true", help="take large.csv for problems.csv")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS)
    parser.add_argument("--perturb", type=int, metavar="SEED", help="move each start by up to a tenth")
    parser.add_argument("--seconds", type=float, default=30, help="a solver's time on each problem")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    arguments = parser.parse_args()
    arguments.solvers = arguments.solvers or (["torchtr", "ipopt"] if arguments.large else list(SOLVERS))
    with Path(__file__).with_name("large.csv" if arguments.large else "problems.csv").open() as file:
        listed = {row["name"]: row for row in csv.DictReader(file)}
    if unknown := set(arguments.names) - set(listed):
        parser.error(f"not in the list: {', '.join(sorted(unknown))}")

    chosen = [listed[name] for name in arguments.names or listed]
    with workers(arguments.workers, initializer=warm_up) as pool:
        results = list(pool.map(partial(attempts, arguments=arguments), chosen))
    report_counts(results, arguments.solvers, sum(bool(row["best_known"]) for row in chosen))
    report_misses(chosen, results, arguments.solvers)
    if arguments.plot:
        plot(results, arguments.solvers)


if __name__ == "__main__":
    main()
