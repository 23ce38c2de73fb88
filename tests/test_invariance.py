"""A planted problem gives the same status and solution in random units and in any order, on each path."""

import pytest
import torch

from tests.common import assert_near
from torchtr import Status, eq, le, minimize

# The variables, the rows, whether those are sparse, the options, and the plan that they lead to.
PATHS = {
    "exact": (12, 9, False, {}, ("dense", "exact")),
    "bfgs": (30, 12, False, {"hessian": "bfgs"}, ("dense", "bfgs")),
    "limited memory": (420, 6, False, {"hessian": "lbfgs"}, ("dense", "lbfgs")),
    "sparse": (230, 120, True, {}, ("sparse", "exact")),
    "stabilised": (410, 510, False, {}, ("stabilised", "lbfgs")),
}


class Planted:
    """Minimise Σ cosh(z − c) + k‖z‖₁ under Az = b for the first rows, and Az ≤ b for the others.

    The solution and the multipliers are drawn, and c and b follow from the KKT conditions.
    """

    def __init__(self, seed, n, m, is_sparse, kink, is_feasible):
        self.generator = torch.Generator().manual_seed(seed)
        self.matrix = self.draw(m, n) / n**0.5
        if is_sparse:
            offsets = (torch.arange(n) - torch.arange(m).unsqueeze(1) * (n // m)) % n
            self.matrix = (1 + self.draw(m, n).abs()) * (offsets < 3) / 2
        self.solution, self.kink = self.draw(n) * (torch.arange(n) % 4 >= (kink > 0)), kink
        active = min(m // 2, n // 4)
        self.equalities, is_active = active // 2, torch.arange(m) < active
        multipliers = (0.3 + self.draw(m).abs()) * is_active
        self.centre = self.solution + (multipliers @ self.matrix + kink * self.solution.sign()).asinh()
        self.limits = self.matrix @ self.solution + (0.3 + self.draw(m).abs()) * ~is_active
        if not is_feasible:
            self.matrix[-1], self.limits[-1] = -self.matrix[-2], -self.limits[-2] - 1
        self.start = self.draw(n) * (seed % 2)

    def draw(self, *shape):
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)

    def solve(self, decades, options):
        """Solve in random units and orders. Returns the Result, and its point as the planted z."""
        (m, n), split = self.matrix.shape, self.equalities
        units, scales, scale = (10 ** (decades * self.draw(size).erf()) for size in (n, m, 1))
        order = self.draw(n).argsort()
        rows = torch.cat([self.draw(split).argsort(), split + self.draw(m - split).argsort()])
        matrix = scales.unsqueeze(1) * self.matrix[rows][:, order] / units
        limits, centre = scales * self.limits[rows], self.centre[order]

        def problem(x):
            z, values = x / units, matrix @ x
            loss = (z - centre).cosh().sum() + (self.kink * z.abs().sum() if self.kink else 0)
            return scale[0] * loss, [eq(values[:split], limits[:split]), le(values[split:], limits[split:])]

        result = minimize(problem, self.start[order] * units, max_iter=400, **options)
        return result, (result.x / units)[order.argsort()]


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("is_feasible", [True, False])
def test_units_and_order_do_not_matter(path, seed, is_feasible):
    *shape, options, plan = PATHS[path]
    problem = Planted(seed, *shape, 0.0, is_feasible)
    for decades in (0, 4):
        result, z = problem.solve(decades, options)
        assert result.status is (Status.OPTIMAL if is_feasible else Status.INFEASIBLE), result.message
        if is_feasible:
            assert (result.plan.rules.name, result.plan.hessian.name) == plan
            assert_near(z, problem.solution, 1e-4)


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("is_feasible", [True, False])
def test_nor_do_they_with_kinks(path, seed, is_feasible):
    *shape, options, _ = PATHS[path]
    problem = Planted(seed, *shape, 0.5, is_feasible)
    result, z = problem.solve(4, options)
    assert result.status is (Status.OPTIMAL if is_feasible else Status.INFEASIBLE), result.message
    if is_feasible:
        assert_near(z, problem.solution, 1e-4)
