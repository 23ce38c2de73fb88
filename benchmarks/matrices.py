"""Eigenvalues and singular values: torchtr on the form as written, and Clarabel through cvxpy."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch.linalg import eigvalsh, matrix_norm

from torchtr import between, eq, ge, le, minimize

from .harness import command_line, fastest, table


def symmetric(matrix):
    return (matrix + matrix.swapaxes(-1, -2)) / 2


def define(evaluate, start, loss, constraints=()):
    """`evaluate` is the problem for torchtr, and the rest is that for cvxpy."""
    return SimpleNamespace(evaluate=evaluate, start=start, loss=loss, constraints=list(constraints))


def correlation(random, n):
    target = symmetric(random.uniform(-1, 1, (n, n)))
    np.fill_diagonal(target, 1)
    data, places, x = torch.tensor(target), tuple(torch.triu_indices(n, n, 1)), cp.Variable((n, n), PSD=True)

    def evaluate(entries):
        upper = torch.zeros_like(data).index_put(places, entries)
        matrix = upper + upper.T + torch.eye(n)
        return (matrix - data).square().sum(), ge(eigvalsh(matrix), 0)

    return define(evaluate, np.zeros(len(places[0])), cp.sum_squares(x - target), [cp.diag(x) == 1])


def largest_eigenvalues(random, n):
    terms, x = symmetric(random.normal(size=(2 * n + 1, n, n))), cp.Variable(2 * n)
    data, matrix = torch.tensor(terms), terms[0] + sum(x[k] * term for k, term in enumerate(terms[1:]))

    def evaluate(weights):
        values = eigvalsh(data[0] + torch.einsum("k,kij->ij", weights, data[1:]))
        return values.topk(3).values.sum(), between(weights, -1, 1)

    return define(evaluate, np.zeros(2 * n), cp.lambda_sum_largest(matrix, 3), [cp.abs(x) <= 1])


def completion(random, n):
    whole, seen = random.normal(size=(n + 3, 2)) @ random.normal(size=(2, n)), random.random((n + 3, n)) < 0.6
    known, mask, x = torch.tensor(whole[seen]), torch.tensor(seen), cp.Variable(whole.shape)

    def evaluate(matrix):
        return matrix_norm(matrix, "nuc"), eq(matrix[mask], known)

    return define(evaluate, 0 * whole, cp.normNuc(x), [x[seen] == whole[seen]])


def capped_regression(random, n):
    features = random.normal(size=(3 * n, n))
    targets, x = features @ random.normal(size=(n, n - 2)), cp.Variable((n, n - 2))
    inputs, outputs = torch.tensor(features), torch.tensor(targets)

    def evaluate(weights):
        return (inputs @ weights - outputs).square().sum(), le(matrix_norm(weights, 2), 1)

    return define(evaluate, np.zeros(x.shape), cp.sum_squares(features @ x - targets), [cp.sigma_max(x) <= 1])


def conditioned_covariance(random, n):
    sample, x = np.cov(random.normal(size=(n, n + 2))), cp.Variable((n, n), symmetric=True)
    data = torch.tensor(sample)

    def evaluate(matrix):
        values = eigvalsh(symmetric(matrix))
        return (matrix - data).square().sum(), le(values[-1], 4 * values[0])

    return define(evaluate, np.eye(n), cp.sum_squares(x - sample), [cp.lambda_max(x) <= 4 * cp.lambda_min(x)])


def stable_dynamics(random, n):
    """Not convex: the dynamics A and the Lyapunov matrix P that proves them stable are both variables."""
    states = random.normal(size=(8 * n, n))
    following = states @ random.normal(size=(n, n)) * 1.5 / n**0.5
    inputs, outputs = torch.tensor(states), torch.tensor(following)
    a, p = cp.Variable((n, n)), cp.Variable((n, n), symmetric=True)

    def evaluate(x):
        proof = symmetric(x["P"])
        decay = x["A"].T @ proof @ x["A"] - 0.9 * proof
        return (inputs @ x["A"].T - outputs).square().mean(), [
            between(eigvalsh(proof), 1, 20),
            le(eigvalsh(decay), 0),
        ]

    start, loss = (
        {"A": np.zeros((n, n)), "P": np.eye(n)},
        cp.sum_squares(states @ a.T - following) / states.size,
    )
    return define(evaluate, start, loss, [p >> np.eye(n), p << 20 * np.eye(n), a.T @ p @ a << 0.9 * p])


PROBLEMS = {
    "nearest correlation matrix": (correlation, (10, 50)),
    "sum of the 3 largest eigenvalues": (largest_eigenvalues, (10, 40)),
    "completion by the nuclear norm": (completion, (10, 40)),
    "regression under a spectral norm": (capped_regression, (10, 40)),
    "covariance with a condition number of 4": (conditioned_covariance, (10, 50)),
    "stable dynamics": (stable_dynamics, (4,)),
}


def by_clarabel(problem):
    """Give the loss. Each call builds the problem anew, as ours does."""
    return cp.Problem(cp.Minimize(problem.loss), problem.constraints).solve(solver=cp.CLARABEL, max_threads=1)


def compare(name, n, options):
    problem = PROBLEMS[name][0](np.random.default_rng(0), n)
    seconds, result = fastest(minimize, problem.evaluate, problem.start, **options)
    row = {
        "problem": name,
        "order": n,
        "status": result.status.name,
        "iterations": result.iterations,
        "loss": f"{result.loss:.9g}",
        "violation": f"{result.violation:.0e}",
        "seconds": f"{seconds:.2g}",
    }
    try:
        other, loss = fastest(by_clarabel, problem)
    except cp.DCPError:
        return row | {"Clarabel's loss": "refused: not convex", "its seconds": "", "time / Clarabel": ""}
    return row | {
        "Clarabel's loss": f"{loss:.9g}",
        "its seconds": f"{other:.2g}",
        "time / Clarabel": f"{seconds / other:.2g}",
    }


def main():
    parser = command_line(__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    with threadpool_limits(1):
        rows = [
            compare(name, n, dict(arguments.options))
            for name in arguments.problems
            for n in PROBLEMS[name][1]
        ]
    table("Eigenvalues and singular values", rows, "One thread. Clarabel's time includes cvxpy's.")


if __name__ == "__main__":
    main()
