"""NIST's 27 certified nonlinear regressions from both starts, beside SciPy's `least_squares`.

Give the folder that holds the .dat files of NIST's Statistical Reference Datasets. The models are read from
them. SciPy gets exact Jacobians by complex steps, and tolerances of 1e-15. A poor success is one whose sum of
squares is over 1% above the certified one. Times are the processor's, on one thread.
"""

import re
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from scipy.optimize import least_squares

from torchtr import minimize

from .harness import command_line, table

FIRST_DATA_LINE = 60
FUNCTIONS = ("exp", "sin", "cos", "arctan")


class Regression:
    def __init__(self, path):
        lines, self.name = path.read_text().splitlines(), path.stem
        header = "\n".join(lines[:FIRST_DATA_LINE])
        numbers = np.array([row.split() for row in re.findall(r"^ *b\d+ *=(.*)", header, re.M)], float).T
        self.starts, self.certified, self.deviations = numbers[:2], numbers[2], numbers[3]
        self.squares = float(re.search(r"Residual Sum of Squares: *(\S+)", header)[1])
        side, formula = re.search(r"^ *(y|log\[y\]) *=(.*?)\+ +e\s", header, re.M | re.S).groups()
        formula = " ".join(formula.translate(str.maketrans("[]", "()")).split())
        if not re.fullmatch(rf"(b\d|x\d?|pi|{'|'.join(FUNCTIONS)}|[-+*/().\d ])+", formula):
            raise ValueError(f"{path} has the model {formula}, which is not one of NIST's")
        y, *x = np.loadtxt(lines[FIRST_DATA_LINE:]).T.copy()
        self.model = compile(f"{formula} - y", self.name, "eval")
        data = {"y": y if side == "y" else np.log(y), "x": x[0], "x1": x[0], "x2": x[-1]}
        self.names = {
            library: {name: getattr(library, name) for name in (*FUNCTIONS, "pi")}
            | {name: library.asarray(column) for name, column in data.items()}
            for library in (np, torch)
        }

    def residuals(self, b):
        names = self.names[torch if isinstance(b, torch.Tensor) else np]
        return eval(self.model, names, {f"b{place + 1}": b[place] for place in range(len(b))})

    def jacobian(self, b):
        return np.stack([self.residuals(b + 1e-100j * unit).imag * 1e100 for unit in np.eye(len(b))], 1)


def with_torchtr(regression, start, **options):
    result = minimize(lambda b: regression.residuals(b).square().sum(), torch.tensor(start), **options)
    return result.x.numpy(), result.success, result.gradient_evaluations


def with_scipy(regression, start, **_):
    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    with warnings.catch_warnings(action="ignore"):
        result = least_squares(regression.residuals, start, regression.jacobian, max_nfev=5000, **tolerances)
    return result.x, result.success, result.njev


def count_digits(found, certified):
    """Of the worst entry. They are sorted, since a model's terms may come in any order."""
    return -np.log10(np.abs(np.sort(found) / np.sort(certified) - 1).max() + 1e-16)


def score(solve, regressions, options):
    solve(regressions[0], regressions[0].certified, **options)  # Imports and compilation are not timed.
    began = time.process_time()
    runs = [(one, *solve(one, start, **options)) for one in regressions for start in one.starts]
    seconds = time.process_time() - began
    return seconds, {
        "Six digits": sum(count_digits(x, one.certified) >= 6 for one, x, _, _ in runs),
        "Poor successes": sum(
            success and np.square(one.residuals(x)).sum() > 1.01 * one.squares + 1e-20
            for one, x, success, _ in runs
        ),
        "Jacobians": sum(run[-1] for run in runs),
    }


def main():
    parser = command_line(__doc__)
    parser.add_argument("folder", type=Path)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    regressions, options = (
        list(map(Regression, sorted(arguments.folder.glob("*.dat")))),
        dict(arguments.options),
    )
    scores = {
        name: score(solve, regressions, options)
        for name, solve in (
            ("SciPy", with_scipy),
            ("torchtr", with_torchtr),
            ("torchtr, again", with_torchtr),
        )
    }
    rows = [
        {"Solver": name, **counts, "Time / SciPy": f"{seconds / scores['SciPy'][0]:.1f}"}
        for name, (seconds, counts) in scores.items()
    ]
    digits = [
        count_digits(
            minimize(
                lambda b, one=one: one.residuals(b).square().sum(),
                torch.tensor(start),
                errors="least_squares",
            ).standard_errors.numpy(),
            one.deviations,
        )
        for one in regressions
        for start in one.starts
    ]
    note = f"The standard errors have three certified digits in {sum(count >= 3 for count in digits)} runs."
    table(f"{2 * len(regressions)} runs", rows, note)


if __name__ == "__main__":
    main()
