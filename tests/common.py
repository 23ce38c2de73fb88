"""Small problems and checks that several test files share."""

import re

import pytest
import torch

from torchtr import TRNLP, eq, ge
from torchtr.options import Options
from torchtr.planning.planner import Planner
from torchtr.problem.base import Problem
from torchtr.problem.bounds import BoundsReader
from torchtr.problem.plain import PlainFunctions
from torchtr.problem.variables import Variables

# Hock and Schittkowski's problem 71, with the solution from their book and IPOPT's multipliers.
HS71_X = [1.0, 4.74299963, 3.82114998, 1.37940829]
HS71_LOSS = 17.0140173
HS71_MULTIPLIERS = {"volume": -0.55229366, "sphere": 0.16146857}
HESSIANS = ["exact", "bfgs", "lbfgs"]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype)


def variable(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


def assert_near(actual, expected, tolerance=1e-6):
    expected = torch.as_tensor(expected, dtype=torch.float64, device=actual.device)
    torch.testing.assert_close(actual.detach().double(), expected.expand_as(actual), rtol=0, atol=tolerance)


def run_page(page):
    """Run the Python blocks of a Markdown file in order, and return their variables."""
    namespace = {"__name__": page.stem}
    with torch.random.fork_rng():
        for block in BLOCK.findall(page.read_text(encoding="utf-8")):
            exec(compile(block, page.name, "exec"), namespace)
    return namespace


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def hs71_loss(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def hs71_constraints(x):
    return {"volume": ge(x.prod(), 25), "sphere": eq(x @ x, 40)}


def hs71(dtype=torch.float64, **options):
    """The parameter, its optimizer and the closure."""
    x = variable([1.0, 5, 5, 1], dtype)
    return x, TRNLP([x], lambda: hs71_constraints(x), lower=1, upper=5, **options), lambda: hs71_loss(x)


def build_problem(x, loss, constraints=None, args=(), batched=True, traced=False, mapped=True):
    """The problem of plain functions with no bounds, under autograd or a trusted trace."""
    variables = Variables([x], ["x0"], batched, None)
    functions = PlainFunctions(variables, loss, constraints, args)
    functions.is_mappable = mapped
    problem = Problem(functions, BoundsReader(variables).read([None], [None]))
    Planner(Options(compile=traced), problem)
    return problem


def pass_once(x):
    """Give the vector x, through an operation that no release of torch can differentiate twice."""
    return torch.nn.functional.embedding_bag(torch.zeros(1, 1, dtype=torch.int64, device=x.device), x[None])[
        0
    ]


def skip_aminmax_without_derivative(name):
    """Skip a test of aminmax where torch cannot differentiate it, as in 2.6."""
    if name.lower() == "aminmax" and not hasattr(torch._C._functions, "AminmaxBackward0"):
        pytest.skip("this release of torch has no derivative of aminmax")
