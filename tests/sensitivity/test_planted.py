"""Gradients of planted solutions in random units, against differences of solutions, on each path."""

import pytest
import torch
from torch.autograd import grad

from torchtr import eq, le, minimize, prepare

pytestmark = pytest.mark.filterwarnings("error:the gradient of")

# The variables, the rows, whether those are sparse, the weight of an L1 norm, and the options.
PATHS = {
    "traced": (12, 8, False, 0.0, {}),
    "autograd": (12, 8, False, 0.0, {"compile": False}),
    "bfgs": (16, 8, False, 0.0, {"hessian": "bfgs"}),
    "products": (420, 6, False, 0.0, {"hessian": "lbfgs"}),
    "sparse": (120, 60, True, 0.0, {}),
    "sparse products": (230, 115, True, 0.0, {"compile": False}),
    "kinks": (12, 8, False, 0.5, {}),
}


class Planted:
    """Minimise Σ wᵢ·cosh(zᵢ − cᵢ) + k‖z‖₁ under A·sinh(z) = b or ≤ b, and z ≥ l, in other units.

    The solution and the multipliers are drawn, and the data c, b and l follow from the KKT conditions.
    """

    def __init__(self, seed, n, m, is_sparse, kink, decades):
        self.generator, self.kink, places = torch.Generator().manual_seed(seed), kink, torch.arange(n)
        self.matrix = self.draw(m, n) / n**0.5
        if is_sparse:
            self.matrix = (
                (1 + self.draw(m, n).abs()) * ((places - 2 * torch.arange(m).unsqueeze(1)) % n < 3) / 4
            )
        self.units, self.scales, self.scale = (10 ** (decades * self.draw(size).erf()) for size in (n, m, 1))
        self.weights, is_bound, is_zero = (
            2 + self.draw(n).erf(),
            places % 7 == 1,
            (places % 4 == 0) & (kink > 0),
        )
        self.z = (self.draw(n).erf() / 2).add(0.1 * (kink > 0)).masked_fill(is_zero & ~is_bound, 0.0)
        is_active, self.split = torch.arange(m) < m // 2, m // 4
        pull = ((0.3 + self.draw(m).abs() / 4) * is_active) @ self.matrix * self.z.cosh() - 0.5 * is_bound
        centre = self.z + ((pull + kink * self.z.sign()) / self.weights).asinh()
        self.data = [centre, self.matrix @ self.z.sinh() + 0.5 * ~is_active, self.z - 2.0 * ~is_bound]

    def draw(self, *shape):
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)

    def solve(self, data, options, dtype=torch.float64, door=minimize):
        """Give z, the multipliers of the rows and of the bounds, and the loss, all in the planted units."""
        given = self.units, self.scales, self.scale[0], self.matrix, self.weights, *data
        units, scales, scale, matrix, weights, centre, limits, lower = (part.to(dtype) for part in given)

        def problem(x, centre, limits):
            z, split = x / units, self.split
            rows, sides = scales * (matrix @ z.sinh()), scales * limits
            loss = weights @ (z - centre).cosh() + (self.kink * z.abs().sum() if self.kink else 0)
            return scale * loss, [eq(rows[:split], sides[:split]), le(rows[split:], sides[split:])]

        start = (self.z.to(dtype) + 0.05) * units
        result = door(
            problem, start, args=(centre, limits), lower=lower * units, multiplier_grad=True, **options
        )
        result = result if door is minimize else result(start)
        assert result.success, result.message
        forces = torch.cat([torch.cat(result.multipliers) * scales, result.bound_multipliers * units]) / scale
        return torch.cat([result.x / units, forces, result.loss[None] / scale]).double()


def compare(path, seed, dtype=torch.float64, door=minimize):
    *shape, options = PATHS[path]
    problem, plain = (Planted(seed, *shape, decades) for decades in (4 if dtype is torch.float64 else 2, 0))
    data = [part.clone().requires_grad_() for part in problem.data]
    outputs = problem.solve(data, options, dtype, door)
    probe, ways, step = problem.draw(len(outputs)), [problem.draw(len(part)) for part in data], 1e-4
    gradients = grad(outputs, data, probe)
    for place, (gradient, way) in enumerate(zip(gradients, ways, strict=True)):
        ends = [
            plain.solve(
                [part + sign * step * way if own == place else part for own, part in enumerate(plain.data)],
                {"tol": 1e-11},
            )
            for sign in (1, -1)
        ]
        error = gradient @ way - probe @ (ends[0] - ends[1]) / (2 * step)
        assert error.abs() < (1e-4 if dtype is torch.float64 else 1e-2) * gradient.norm()


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("seed", range(3))
def test_gradients_agree_with_differences(path, seed):
    compare(path, seed)


@pytest.mark.parametrize("path", ["traced", "autograd", "sparse", "products"])
def test_they_do_in_float32(path):
    compare(path, 3, torch.float32)


@pytest.mark.parametrize("path", ["traced", "bfgs", "sparse", "kinks"])
def test_they_do_through_a_prepared_solver(path):
    compare(path, 4, door=prepare)
