"""The solvers that torchtr is compared with: IPOPT and SQP from CasADi, and scipy's SLSQP."""

import os
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from functools import cache

import casadi
import numpy as np
import scipy.optimize
import torch
from threadpoolctl import ThreadpoolController

QUIET = {"print_time": False, "show_eval_warnings": False, "error_on_fail": False, "calc_lam_p": False}


@contextmanager
def silence():
    """Drop the warnings that CasADi prints for each problem that it fails on."""
    with open(os.devnull, "w") as void, redirect_stdout(void), redirect_stderr(void):
        yield


def ipopt(problem, **options):
    options = {"print_level": 0, "sb": "yes", **options}
    return casadi.nlpsol("ipopt", "ipopt", problem.nlp(), {**QUIET, "ipopt": options})


def sqp(problem, **options):
    quiet = dict.fromkeys(["print_header", "print_iteration", "print_status"], False)
    daqp = {"qpsol": "daqp", "qpsol_options": {"error_on_fail": False}}
    return casadi.nlpsol("sqp", "sqpmethod", problem.nlp(), {**QUIET, **quiet, **daqp, **options})


def limits(problem):
    """The problem's limits as arguments of a CasADi solver."""
    return {"lbx": problem.lower, "ubx": problem.upper, "lbg": problem.c_lower, "ubg": problem.c_upper}


def in_one_pass(loss, rows, x):
    outputs = torch.cat([loss[None], rows])
    seeds = torch.eye(len(outputs), dtype=x.dtype)
    return torch.func.vmap(lambda seed: torch.autograd.grad(outputs, x, seed)[0])(seeds)


def loss_apart(loss, rows, x):
    (gradient,) = torch.autograd.grad(loss, x, retain_graph=True)
    (jacobian,) = torch.autograd.grad(rows, x, torch.eye(len(rows), dtype=x.dtype), is_grads_batched=True)
    return torch.cat([gradient[None], jacobian])


# Which way of taking derivatives is quicker depends on the problem.
DIFFERENTIATORS = in_one_pass, loss_apart


class Autograd:
    """Feeds scipy at the least cost: one forward pass a point, and derivatives only where asked for."""

    def __init__(self, evaluate, differentiate):
        self.evaluate, self.differentiate = evaluate, differentiate
        self.point, self.gradient_evaluations = None, 0

    def values(self, point):
        """The loss, then the rows."""
        if (key := point.tobytes()) != self.point:
            self.point, self.x = key, torch.from_numpy(point.copy()).requires_grad_()
            (self.loss, self.rows), self.slopes = self.evaluate(self.x), None
            self.numbers = np.concatenate([[self.loss.item()], self.rows.detach().numpy()])
        return self.numbers

    def jacobian(self, point):
        self.values(point)
        if self.slopes is None:
            self.slopes = self.differentiate(self.loss, self.rows, self.x).numpy()
            self.gradient_evaluations += 1
        return self.slopes


@cache
def thread_pools():
    return ThreadpoolController()  # finding the libraries takes longer than a small solve


def slsqp(evaluate, x0, problem, differentiate=in_one_pass, ftol=1e-11, maxiter=100):
    """Minimise `evaluate(x) -> loss, rows` within the limits of `problem`. `njev` counts gradients."""
    feed, equal = Autograd(evaluate, differentiate), problem.c_lower == problem.c_upper

    def constraint(kind, below, above):
        rows = 1 + np.append(np.flatnonzero(below), np.flatnonzero(above))
        signs = np.repeat([1.0, -1.0], [below.sum(), above.sum()])
        limit = np.append(problem.c_lower[below], problem.c_upper[above])
        entry = {
            "type": kind,
            "fun": lambda x: signs * (feed.values(x)[rows] - limit),
            "jac": lambda x: signs[:, None] * feed.jacobian(x)[rows],
        }
        return [entry] if len(rows) else []

    sides = ~equal & np.isfinite(problem.c_lower), ~equal & np.isfinite(problem.c_upper)
    # BLAS threads that compete with torch's slow SLSQP down tenfold.
    with thread_pools().limit(limits=1):
        result = scipy.optimize.minimize(
            lambda x: feed.values(x)[0],
            x0,
            jac=lambda x: feed.jacobian(x)[0].copy(),
            bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
            constraints=constraint("eq", equal, np.zeros_like(equal)) + constraint("ineq", *sides),
            method="SLSQP",
            options={"ftol": ftol, "maxiter": maxiter},
        )
    result.njev = feed.gradient_evaluations
    return result
