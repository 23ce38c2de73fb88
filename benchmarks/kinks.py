"""Problems with kinks: torchtr and SLSQP on the natural form, and IPOPT on the form with slack variables."""

from types import SimpleNamespace

import casadi
import numpy as np
import torch
from threadpoolctl import threadpool_limits

from torchtr import between, minimize

from . import peers
from .harness import command_line, fastest, table

# Each problem is written once, with one of these two sets of operations.
NATURAL = SimpleNamespace(
    data=torch.tensor,
    sum=torch.sum,
    abs=torch.abs,
    relu=torch.relu,
    max=torch.max,
    sum_largest=lambda values, count: values.topk(count).values.sum(),
)


class Slacks:
    """Each kink becomes a variable that is held above its pieces, which is exact if it is minimised."""

    data, sum = staticmethod(casadi.DM), staticmethod(casadi.sum1)

    def __init__(self):
        self.variables, self.rows = [], []

    def add(self, size, *pieces):
        self.variables.append(slack := casadi.MX.sym("slack", size))
        self.rows += [piece - slack for piece in pieces]
        return slack

    def abs(self, values):
        return self.add(values.numel(), values, -values)

    def relu(self, values):
        return self.add(values.numel(), values, 0)

    def max(self, values):
        return self.add(1, values)

    def sum_largest(self, values, count):
        level = self.add(1)
        return count * level + self.sum(self.relu(values - level))


def regression(samples, size, used=None):
    random = np.random.default_rng(0)
    features, weights = random.normal(size=(samples, size)), random.normal(size=size)
    return features, features[:, :used] @ weights[:used] + 0.5 * random.standard_t(3, samples)


def define(start, evaluate, *arrays, lower=-np.inf):
    """`evaluate(use, x, *arrays)` gives the loss, the rows that are at most zero, and those that are zero."""
    return SimpleNamespace(start=np.array(start, float), evaluate=evaluate, arrays=arrays, lower=lower)


def lasso():
    def evaluate(use, x, features, targets):
        return use.sum((features @ x - targets) ** 2) + 20 * use.sum(use.abs(x)), [], []

    return define(np.zeros(100), evaluate, *regression(60, 100, used=8))


def deviations(samples):
    def evaluate(use, x, features, targets):
        return use.sum(use.abs(features @ x - targets)) / samples, [], []

    return define(np.zeros(10), evaluate, *regression(samples, 10))


def support_vectors():
    def evaluate(use, x, signed):
        return use.sum(use.relu(1 - signed @ x)) + use.sum(x**2), [], []

    features, targets = regression(300, 12)
    return define(np.zeros(12), evaluate, np.sign(targets)[:, None] * features)


def chebyshev():
    def evaluate(use, x, powers, targets):
        return use.max(use.abs(powers @ x - targets)), [], []

    grid = np.linspace(-1, 1, 200)
    return define(np.zeros(8), evaluate, np.vander(grid, 8), np.tanh(3 * grid + 1))


def total_variation():
    def evaluate(use, x, signal):
        return use.sum((x - signal) ** 2) + 2 * use.sum(use.abs(x[1:] - x[:-1])), [], []

    signal = np.repeat([1, -1, 0.5, 3], 25) + 0.4 * np.random.default_rng(0).normal(size=100)
    return define(signal, evaluate, signal)


def portfolio():
    def evaluate(use, x, returns):
        turnover = use.sum(use.abs(x - 1 / 20))
        return use.sum_largest(-returns @ x, 25) / 25, [turnover - 0.5], [use.sum(x) - 1]

    random = np.random.default_rng(0)
    return define(
        np.full(20, 1 / 20), evaluate, random.standard_t(4, (500, 20)) + random.normal(size=(500, 1)), lower=0
    )


def decay():
    """Not convex: a robust fit of a damped wave."""

    def evaluate(use, x, times, targets):
        wave = x[0] * (1 + times) ** -x[1] * (1 - x[2] * times + x[3] * times**2)
        return use.sum(use.abs(wave - targets)), [], []

    times = np.linspace(0, 4, 80)
    noise = 0.05 * np.random.default_rng(0).standard_t(2, 80)
    return define([1, 1, 1, 0.1], evaluate, times, 3 * np.exp(-times) * np.cos(times) + noise)


PROBLEMS = {
    "lasso": lasso,
    "support vectors": support_vectors,
    "Chebyshev fit": chebyshev,
    "total variation": total_variation,
    "CVaR under turnover": portfolio,
    "robust curve fit": decay,
    **{f"{count:,} deviations": lambda count=count: deviations(count) for count in (200, 2000, 20_000)},
}


def build_natural(problem):
    """The function of x that gives the loss and the rows, and the rows' limits."""
    arrays = [NATURAL.data(array) for array in problem.arrays]

    def evaluate(x):
        loss, below, equal = problem.evaluate(NATURAL, x, *arrays)
        return loss, torch.stack(below + equal) if below + equal else x[:0]

    _, below, equal = problem.evaluate(NATURAL, torch.tensor(problem.start), *arrays)
    return evaluate, np.array([-np.inf] * len(below) + [0.0] * len(equal))


def by_torchtr(problem, options):
    evaluate, least = build_natural(problem)

    def loss(x):
        value, rows = evaluate(x)
        return (value, between(rows, torch.tensor(least), 0)) if len(rows) else value

    seconds, result = fastest(minimize, loss, problem.start, budget=20, lower=problem.lower, **options)
    return result.x, result.success, result.evaluations, seconds


def by_slsqp(problem):
    evaluate, least = build_natural(problem)
    size = len(problem.start)
    limits = SimpleNamespace(
        lower=np.full(size, problem.lower),
        upper=np.full(size, np.inf),
        c_lower=least,
        c_upper=np.zeros(len(least)),
    )

    seconds, result = fastest(peers.slsqp, evaluate, problem.start, limits, maxiter=1000)
    return torch.tensor(result.x), result.success, result.nfev, seconds


def by_ipopt(problem):
    use, size = Slacks(), len(problem.start)
    x = casadi.MX.sym("x", size)
    loss, below, equal = problem.evaluate(use, x, *map(use.data, problem.arrays))
    variables, below, equal = (
        casadi.vertcat(*parts) for parts in ([x, *use.variables], use.rows + below, equal)
    )
    nlp = {"x": variables, "f": loss, "g": casadi.vertcat(below, equal)}
    solver, more = peers.ipopt(SimpleNamespace(nlp=lambda: nlp), tol=1e-10), variables.numel() - size
    seconds, found = fastest(
        solver,
        x0=np.r_[problem.start, np.zeros(more)],
        lbx=np.r_[np.full(size, problem.lower), np.full(more, -np.inf)],
        lbg=np.r_[np.full(below.numel(), -np.inf), np.zeros(equal.numel())],
        ubg=0,
    )
    facts = solver.stats()
    return torch.tensor(found["x"].full()[:size, 0]), facts["success"], facts["n_call_nlp_f"], seconds


def compare(name, options):
    problem = PROBLEMS[name]()
    runs = {"torchtr": by_torchtr(problem, options), "SLSQP": by_slsqp(problem), "IPOPT": by_ipopt(problem)}
    (evaluate, least), losses, violations = build_natural(problem), {}, {}
    for solver, (x, *_) in runs.items():
        loss, rows = evaluate(x)
        losses[solver], violations[solver] = float(loss), np.max([0, *rows.numpy(), *(least - rows.numpy())])
    best = min(loss for solver, loss in losses.items() if violations[solver] <= 1e-6)
    return {"Problem": name} | {
        solver: f"{max(abs(losses[solver] / best - 1), violations[solver]):.0e}{' (fails)' * (not success)}, "
        f"{calls}, {seconds / runs['IPOPT'][3]:.2g}"
        for solver, (_, success, calls, seconds) in runs.items()
    }


def main():
    options = dict(command_line(__doc__).parse_args().options)
    threadpool_limits(1)
    torch.set_num_threads(1)
    minimize(lambda x: x.abs().sum(), [1.0, 2.0])  # The first solve loads the kernels.
    table("Error, evaluations, time over IPOPT's", [compare(name, options) for name in PROBLEMS])


if __name__ == "__main__":
    main()
