"""The 20 problems of Liu and Yuan's Table 1, as plain torch functions. `demo.py` runs them.

Each function returns the loss and its named constraints. Formulas, starts and optima follow Hock and
Schittkowski, Test Examples for Nonlinear Programming Codes (1981).
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, log, sqrt
from typing import NamedTuple

import torch

from torchtr import TRNLP, Result, between, eq, ge, le


class Published(NamedTuple):
    """A row of Table 1. Its residuals are Euclidean norms."""

    radius: float
    iterations: int
    evaluations: int
    gradients: int
    stationarity: float
    violation: float


TABLE_1 = {
    "HS6": Published(1.0, 9, 11, 10, 1.20e-10, 7.59e-09),
    "HS14": Published(5.0, 4, 6, 5, 8.89e-08, 2.09e-07),
    "HS22": Published(5.0, 8, 13, 9, 4.38e-08, 3.65e-05),
    "HS28": Published(5.0, 8, 10, 9, 9.70e-08, 2.22e-16),
    "HS34": Published(5.0, 7, 9, 8, 4.07e-08, 1.06e-05),
    "HS38": Published(1.0, 72, 88, 73, 1.66e-05, 0.0),
    "HS43": Published(5.0, 14, 19, 15, 1.26e-06, 0.0),
    "HS49": Published(1.0, 25, 26, 26, 3.54e-06, 4.44e-15),
    "HS50": Published(1.0, 13, 14, 14, 2.77e-07, 4.87e-15),
    "HS52": Published(5.0, 12, 14, 13, 1.98e-06, 3.17e-15),
    "HS63": Published(10.0, 7, 10, 8, 7.53e-07, 7.87e-11),
    "HS76": Published(1.0, 6, 7, 7, 7.29e-08, 0.0),
    "HS77": Published(1.0, 11, 13, 12, 8.84e-08, 2.30e-12),
    "HS80": Published(5.0, 9, 13, 10, 3.74e-09, 2.65e-12),
    "HS83": Published(1.0, 9, 12, 10, 1.12e-06, 0.0),
    "HS86": Published(10.0, 5, 8, 6, 1.14e-05, 2.65e-06),
    "HS93": Published(5.0, 22, 29, 23, 6.61e-06, 4.78e-08),
    "HS100": Published(5.0, 16, 26, 17, 8.99e-06, 0.0),
    "HS108": Published(10.0, 12, 17, 13, 1.46e-07, 3.65e-06),
    "HS113": Published(5.0, 13, 18, 14, 7.13e-06, 1.39e-05),
}


@dataclass
class Problem:
    function: Callable
    start: list[float]
    optimum: float
    lower: float | list[float] = -inf
    upper: float | list[float] = inf

    def solve(self, **options) -> Result:
        x = torch.tensor(self.start, dtype=torch.float64, requires_grad=True)
        optimizer = TRNLP([x], lower=x.new_tensor(self.lower), upper=x.new_tensor(self.upper), **options)
        return optimizer.solve(lambda: self.function(x))

    def reached(self, result: Result) -> bool:
        """Whether the run ended feasible and at the known optimum."""
        error = abs(float(result.loss) - self.optimum) / max(1, abs(self.optimum))
        return error <= 1e-6 and float(result.violation) <= 1e-6


PROBLEMS: dict[str, Problem] = {}


def problem(**facts):
    """Enter a function in PROBLEMS with its start, optimum and bounds."""

    def register(function):
        PROBLEMS[function.__name__.upper()] = Problem(function, **facts)
        return function

    return register


@problem(start=[-1.2, 1], optimum=0)
def hs6(x):
    x1, x2 = x
    return (1 - x1) ** 2, {"parabola": eq(10 * (x2 - x1**2))}


@problem(start=[2, 2], optimum=9 - 2.875 * sqrt(7))
def hs14(x):
    x1, x2 = x
    loss = (x1 - 2) ** 2 + (x2 - 1) ** 2
    return loss, {"ellipse": le(x1**2 / 4 + x2**2, 1), "line": eq(x1 - 2 * x2, -1)}


@problem(start=[2, 2], optimum=1)
def hs22(x):
    x1, x2 = x
    return (x1 - 2) ** 2 + (x2 - 1) ** 2, {"line": le(x1 + x2, 2), "parabola": ge(x2, x1**2)}


@problem(start=[-4, 1, 1], optimum=0)
def hs28(x):
    x1, x2, x3 = x
    return (x1 + x2) ** 2 + (x2 + x3) ** 2, {"plane": eq(x1 + 2 * x2 + 3 * x3, 1)}


@problem(start=[0, 1.05, 2.9], lower=0, upper=[100, 100, 10], optimum=-log(log(10)))
def hs34(x):
    return -x[0], {"growth": ge(x[1:], x[:2].exp())}


@problem(start=[-3, -1, -3, -1], lower=-10, upper=10, optimum=0)
def hs38(x):
    x1, x2, x3, x4 = x
    valleys = 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2 + 90 * (x4 - x3**2) ** 2 + (1 - x3) ** 2
    return valleys + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1)


@problem(start=[0, 0, 0, 0], optimum=-44)
def hs43(x):
    x1, x2, x3, x4 = x
    return x @ x + x3**2 - 5 * x1 - 5 * x2 - 21 * x3 + 7 * x4, {
        "sphere": le(x @ x + x1 - x2 + x3 - x4, 8),
        "ellipsoid": le(x @ x + x2**2 + x4**2 - x1 - x4, 10),
        "paraboloid": le(2 * x1**2 + x2**2 + x3**2 + 2 * x1 - x2 - x4, 5),
    }


@problem(start=[10, 7, 2, -3, 0.8], optimum=0)
def hs49(x):
    x1, x2, x3, x4, x5 = x
    loss = (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6
    return loss, {"first": eq(x1 + x2 + x3 + 4 * x4, 7), "second": eq(x3 + 5 * x5, 6)}


@problem(start=[35, -31, 11, 5, -5], optimum=0)
def hs50(x):
    x1, x2, x3, x4, x5 = x
    loss = (x1 - x2) ** 2 + (x2 - x3) ** 2 + (x3 - x4) ** 4 + (x4 - x5) ** 2
    return loss, {"planes": eq(x[:3] + 2 * x[1:4] + 3 * x[2:], 6)}


@problem(start=[2, 2, 2, 2, 2], optimum=1859 / 349)
def hs52(x):
    x1, x2, x3, x4, x5 = x
    loss = (4 * x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2
    return loss, {"first": eq(x1 + 3 * x2), "second": eq(x3 + x4, 2 * x5), "third": eq(x2, x5)}


@problem(start=[2, 2, 2], lower=0, optimum=961.7151721)
def hs63(x):
    x1, x2, x3 = x
    loss = 1000 - x1**2 - 2 * x2**2 - x3**2 - x1 * x2 - x1 * x3
    return loss, {"plane": eq(8 * x1 + 14 * x2 + 7 * x3, 56), "sphere": eq(x @ x, 25)}


@problem(start=[0.5, 0.5, 0.5, 0.5], lower=0, optimum=-103 / 22)
def hs76(x):
    x1, x2, x3, x4 = x
    return x1**2 + x2**2 / 2 + x3**2 + x4**2 / 2 - x1 * x3 + x3 * x4 - x1 - 3 * x2 + x3 - x4, {
        "first": le(x1 + 2 * x2 + x3 + x4, 5),
        "second": le(3 * x1 + x2 + 2 * x3 - x4, 4),
        "third": ge(x2 + 4 * x3, 1.5),
    }


@problem(start=[2, 2, 2, 2, 2], optimum=0.24150513)
def hs77(x):
    x1, x2, x3, x4, x5 = x
    return (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6, {
        "wave": eq(x1**2 * x4 + torch.sin(x4 - x5), 2 * sqrt(2)),
        "product": eq(x2 + x3**4 * x4**2, 8 + sqrt(2)),
    }


@problem(
    start=[-2, 2, 2, -1, -1],
    lower=[-2.3, -2.3, -3.2, -3.2, -3.2],
    upper=[2.3, 2.3, 3.2, 3.2, 3.2],
    optimum=0.0539498478,
)
def hs80(x):
    x1, x2, x3, x4, x5 = x
    return x.prod().exp(), {
        "sphere": eq(x @ x, 10),
        "products": eq(x2 * x3, 5 * x4 * x5),
        "cubes": eq(x1**3 + x2**3, -1),
    }


@problem(
    start=[78, 33, 27, 27, 27], lower=[78, 33, 27, 27, 27], upper=[102, 45, 45, 45, 45], optimum=-30665.53867
)
def hs83(x):
    x1, x2, x3, x4, x5 = x
    first = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
    second = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
    third = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
    return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141, {
        "first": between(first, 0, 92),
        "second": between(second, 90, 110),
        "third": between(third, 20, 25),
    }


@problem(start=[0, 0, 0, 0, 1], lower=0, optimum=-32.34867897)
def hs86(x):
    linear, cubic = x.new_tensor([-15, -27, -36, -18, -12]), x.new_tensor([4, 8, 10, 6, 2])
    quadratic = [
        [30, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
    planes = [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
    limits = x.new_tensor([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
    loss = linear @ x + x @ x.new_tensor(quadratic) @ x + cubic @ x**3
    return loss, {"planes": ge(x.new_tensor(planes) @ x, limits)}


@problem(start=[5.54, 4.4, 12.02, 11.82, 0.702, 0.852], lower=0, optimum=135.075961)
def hs93(x):
    x1, x2, x3, x4, x5, x6 = x
    u, v = x1 * x4 * (x1 + x2 + x3), x2 * x3 * (x1 + 1.57 * x2 + x4)
    return (0.0204 + 0.0607 * x5**2) * u + (0.0187 + 0.0437 * x6**2) * v, {
        "rating": ge(0.001 * x.prod(), 2.07),
        "losses": le(0.00062 * x5**2 * u + 0.00058 * x6**2 * v, 1),
    }


@problem(start=[1, 2, 0, 4, 0, 1, 1], optimum=680.6300573)
def hs100(x):
    x1, x2, x3, x4, x5, x6, x7 = x
    loss = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return loss + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7, {
        "first": le(2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5, 127),
        "second": le(7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5, 282),
        "third": le(23 * x1 + x2**2 + 6 * x6**2 - 8 * x7, 196),
        "fourth": le(4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7),
    }


@problem(start=[1] * 9, lower=[-inf] * 8 + [0], optimum=-sqrt(3) / 2)
def hs108(x):
    """The largest hexagon of diameter one."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    triangles = torch.stack([x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7])
    squared_distances = [
        x3**2 + x4**2,
        x9**2,
        x5**2 + x6**2,
        x1**2 + (x2 - x9) ** 2,
        (x1 - x5) ** 2 + (x2 - x6) ** 2,
        (x1 - x7) ** 2 + (x2 - x8) ** 2,
        (x3 - x5) ** 2 + (x4 - x6) ** 2,
        (x3 - x7) ** 2 + (x4 - x8) ** 2,
        x7**2 + (x8 - x9) ** 2,
    ]
    return -triangles.sum() / 2, {"diameter": le(torch.stack(squared_distances), 1), "order": ge(triangles)}


@problem(start=[2, 3, 5, 5, 1, 2, 7, 3, 6, 10], optimum=24.3062091)
def hs113(x):
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    weights, centre = x.new_tensor([1, 4, 1, 2, 5, 7, 2, 1]), x.new_tensor([10, 5, 3, 1, 0, 11, 10, 7])
    return x1**2 + x2**2 + x1 * x2 - 14 * x1 - 16 * x2 + weights @ (x[2:] - centre) ** 2 + 45, {
        "first": le(4 * x1 + 5 * x2 - 3 * x7 + 9 * x8, 105),
        "second": le(10 * x1 - 8 * x2 - 17 * x7 + 2 * x8),
        "third": le(-8 * x1 + 2 * x2 + 5 * x9 - 2 * x10, 12),
        "fourth": le(3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4, 120),
        "fifth": le(5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4, 40),
        "sixth": le((x1 - 8) ** 2 / 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6, 30),
        "seventh": le(x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6),
        "eighth": le(-3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10),
    }
