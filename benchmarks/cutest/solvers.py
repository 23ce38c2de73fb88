"""Runs each solver on one CUTEst problem and judges where it ends.

A solver returns its point, whether it claims success, its gradient evaluations and its own word for the end.
"""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from .. import peers
from ..harness import clock
from ..judge import Judge
from .problem import load


@dataclass
class Attempt:
    outcome: str
    note: str
    seconds: float
    gradients: int = 0


def with_torchtr(problem, arguments, **options):
    from torchtr import TRNLP, between

    x, deadline = torch.tensor(problem.x0, requires_grad=True), clock() + arguments.seconds
    limits = torch.tensor(problem.c_lower), torch.tensor(problem.c_upper)

    def closure():
        if clock() > deadline:
            raise TimeoutError(f"over {arguments.seconds:g} s")
        loss, rows = problem.evaluate(x)
        return (loss, between(rows, *limits)) if len(rows) else loss

    bounds = {"lower": torch.tensor(problem.lower), "upper": torch.tensor(problem.upper)}
    options = dict(arguments.options) | options
    result = TRNLP([x], **bounds, **options).solve(closure)
    return x.detach().numpy(), bool(result.success), int(result.gradient_evaluations), result.status.name


def with_ipopt(problem, arguments, **options):
    # By default IPOPT widens the limits a little, which would cost it several problems before this judge.
    solver = peers.ipopt(problem, bound_relax_factor=0.0, max_wall_time=float(arguments.seconds), **options)
    x = solver(x0=problem.x0, **peers.limits(problem))["x"].full()[:, 0]
    stats = solver.stats()
    return x, stats["success"], stats["n_call_nlp_grad_f"], stats["return_status"]


def with_slsqp(problem, arguments):
    with warnings.catch_warnings(action="ignore"):
        result = peers.slsqp(problem.evaluate, problem.x0, problem, ftol=1e-9, maxiter=500)
    return result.x, result.success, result.njev, result.message


SOLVERS = {
    "torchtr": with_torchtr,
    "torchtr-bfgs": partial(with_torchtr, hessian="bfgs"),
    "ipopt": with_ipopt,
    "ipopt-lbfgs": partial(with_ipopt, hessian_approximation="limited-memory"),
    "slsqp": with_slsqp,
}


def warm_up():
    """Pay for the imports and the kernels, dense and sparse."""
    from torchtr import TRNLP

    torch.set_num_threads(1)
    peers.thread_pools().limit(limits=1)
    for size in (2, 300):
        x = torch.ones(size, dtype=torch.float64, requires_grad=True)
        TRNLP([x]).solve(lambda x=x: x.diff().square().sum() + x[0] ** 2)


def perturbed(problem, seed):
    noise = np.random.default_rng([seed, *problem.name.encode()]).uniform(-0.1, 0.1, len(problem.x0))
    return (problem.x0 + noise * np.maximum(1, np.abs(problem.x0))).clip(problem.lower, problem.upper)


def attempt(solver, problem, judge, arguments):
    start = clock()
    try:
        x, claimed, gradients, ending = solver(problem, arguments)
    except Exception as error:  # an outcome to count, whatever its kind
        outcome = "out of time" if isinstance(error, TimeoutError) else "error"
        return Attempt(outcome, repr(error)[:100], clock() - start)
    seconds, (agreed, loss) = clock() - start, judge(x)
    if not claimed:
        outcome = "out of time" if seconds > arguments.seconds else "unsolved"
    elif agreed:
        outcome = "solved"
    else:
        outcome = "inexact" if judge(x, slack=100)[0] else "false success"
    return Attempt(outcome, f"{ending} at loss {loss:.8g}", seconds, max(gradients, 1))


def attempts(row, arguments):
    problem = load(row["name"])
    if arguments.perturb is not None:
        problem.x0 = perturbed(problem, arguments.perturb)
    judge = partial(Judge(problem), best_known=float(row["best_known"] or "-inf"))
    return {name: attempt(SOLVERS[name], problem, judge, arguments) for name in arguments.solvers}
