"""Problems in four variables that between them take every branch of the iteration."""

import torch

from tests.common import hs71_constraints, hs71_loss
from torchtr import eq, ge, le

BOX = {"lower": 1, "upper": 5}
TIMES = torch.linspace(0, 2, 9, dtype=torch.float64)
PROBLEMS = [
    (hs71_loss, hs71_constraints, BOX),
    (lambda x: x.sum(), lambda x: [le(x @ x, 5), ge(x.prod(), 9), eq(x[0], x[1])], BOX),  # infeasible
    (lambda x: x.sum(), lambda x: eq((x - 3).square().sum(), -1), {}),  # with a smooth least violation
    (lambda x: x.sum(), lambda x: eq((x - 3).square().sum(), 1), {}),  # with a saddle of the violation
    (lambda x: ((x - 3) ** 2 - 1).square().sum(), None, BOX),  # with saddles
    (lambda x: (x - 3).prod(), lambda x: le(x.sum(), 15), BOX),  # with flat directions
    (lambda x: (x - 2).pow(4).sum(), None, {}),  # with a singular solution
    (lambda x: -x[0], lambda x: le(x[1] - 1, (3 - x[0]) ** 3), BOX),  # with huge multipliers
    (lambda x: (x - 2).square().sum() + x.detach().sum(), None, {}),  # with a wrong gradient
    (
        lambda x: (1e-6 * x[0] - 1) ** 2 + (x[1] - 3) * (x[2] - 3) + (x[1:] - 3).pow(4).sum(),
        None,
        {},
    ),  # units
    (lambda x: (1e6 * (x[0] - 3) - 1) ** 2 + (x - 1).mul((x - 1).log()).sum(), None, BOX),  # singular bounds
    (lambda x: ((x - 1).pow(1.5) + x).sum(), None, BOX),  # with infinite curvature
    (lambda x: x[0] + x[2:] @ x[2:], lambda x: [eq(x[0] + x[1], 4), eq(x[0] + 1.00001 * x[1], 4.00002)], {}),
    (
        lambda x: (x[0] * (-x[1] * TIMES).exp() + x[2] * (x[3] * TIMES).sin() - TIMES.cos()).square().sum(),
        None,
        {},
    ),
    (lambda x: ((TIMES[:, None] + 50) ** torch.arange(4) @ x - TIMES.cos()).square().sum(), None, {}),
]
OPTIONS = [{}, {"hessian": "bfgs", "norm": "l1"}, {"variant": "paper"}]


def draw_starts():
    x0 = 1 + 4 * torch.rand(6, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    x0[0] = 3
    return x0
