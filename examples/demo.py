"""Solve the paper's 20 test problems beside its own figures, then 10,000 robot arms in one call.

python examples/demo.py [--small]
"""

import argparse
import time
from collections import Counter
from pathlib import Path

import inverse_kinematics
from hock_schittkowski import PROBLEMS, TABLE_1

from torchtr import Status

LEGEND = """\
NI, NF, NG: iterations, evaluations and gradient evaluations.
RT, RC: stationarity and violation (Euclidean norms in the paper, largest entries here).
variant="paper" starts from the radius that the paper chose for each problem; the default is not tuned.
"""


def figures(result):
    counts = result.iterations, result.evaluations, result.gradient_evaluations
    return *map(int, counts), float(result.stationarity), float(result.violation)


def cell(iterations, evaluations, gradients, *residuals):
    return f"{iterations:4}{evaluations:4}{gradients:4}" + "".join(f"{value:9.1e}" for value in residuals)


def line(label, cells, note=""):
    print(f"{label:6}" + "".join(f" |{text:30}" for text in cells) + f" | {note}")


def paper_table(names, run):
    """Print a row for each problem, and return the runs that missed the known optimum."""
    print(LEGEND)
    line("", ["  Liu and Yuan, Table 1", '  variant="paper"', "  default"])
    line("", [f"{'NI':>4}{'NF':>4}{'NG':>4}{'RT':>9}{'RC':>9}"] * 3, "known optimum")
    rows, missed = [], []
    for name in names:
        problem, (radius, *published) = PROBLEMS[name], TABLE_1[name]
        results = {
            "paper": problem.solve(variant="paper", radius=radius, log_dir=run / name / "paper"),
            "default": problem.solve(log_dir=run / name / "default"),
        }
        misses = [f"{name} ({variant})" for variant, result in results.items() if not problem.reached(result)]
        missed += misses
        rows.append([published, *map(figures, results.values())])
        verdict = "missed by " + ", ".join(misses) if misses else "reached"
        line(name, [cell(*row) for row in rows[-1]], f"{problem.optimum:<12.8g} {verdict}")
    line("total", [cell(*(sum(row[solver][k] for row in rows) for k in range(3))) for solver in range(3)])
    return missed


def arms(count, run):
    targets, obstacles = inverse_kinematics.scenes(count)
    start = time.perf_counter()
    result = inverse_kinematics.solve(targets, obstacles, qp="native", log_dir=run / "arms")
    seconds = time.perf_counter() - start
    print(f"\n{count:,} arms in one call: {seconds:.2f} s, {1e6 * seconds / count:.0f} µs each")
    for status, members in Counter(result.status.tolist()).most_common():
        print(f"  {Status(status).name:12}{members:6,}")
    print("A few INFEASIBLE are expected: from this start, the solver finds no pose for them.")
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="three problems and 100 arms")
    small = parser.parse_args().small
    run = Path("runs", "demo", time.strftime("%m%d-%H%M%S"))

    print("The first solve compiles the kernels; later runs find them in a cache.\n")
    missed = paper_table(list(PROBLEMS)[: 3 if small else None], run)
    result = arms(100 if small else 10_000, run)
    print(f"\nSee the runs with: tensorboard --logdir {run}")
    if missed:
        raise SystemExit(f"Missed the known optimum: {', '.join(missed)}")
