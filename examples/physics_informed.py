"""A physics-informed network for the heat equation, whose initial and boundary values are hard constraints.

python examples/physics_informed.py [--small]
"""

import sys
import time
from math import pi
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

from torchtr import TRNLP, eq

run = Path("runs", "physics_informed", time.strftime("%m%d-%H%M%S"))
iterations = 120 if "--small" in sys.argv else 500
DIFFUSION = 0.1


def truth(points):
    t, x = points.T
    return sum(torch.sin(k * pi * x) * torch.exp(-DIFFUSION * (k * pi) ** 2 * t) / k for k in (1, 2))


def slope(values, points):
    # With create_graph the slopes can in turn be differentiated by the weights.
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


torch.manual_seed(0)
model = nn.Sequential(nn.Linear(2, 24), nn.Tanh(), nn.Linear(24, 24), nn.Tanh(), nn.Linear(24, 1)).double()
inside = torch.quasirandom.SobolEngine(2, scramble=True).draw(300, dtype=torch.float64).requires_grad_()
along, ends = torch.linspace(0, 1, 50, dtype=torch.float64), torch.tensor([0.0, 1.0], dtype=torch.float64)
start, walls = torch.cartesian_prod(ends[:1], along), torch.cartesian_prod(along, ends)


def closure():
    u_t, u_x = slope(model(inside), inside).T
    residual = u_t - DIFFUSION * slope(u_x, inside)[:, 1]
    return residual.square().mean(), {
        "start": eq(model(start)[:, 0], truth(start)),
        "walls": eq(model(walls), 0),
    }


# A network keeps improving for thousands of iterations, so the run ends as MAX_ITER.
result = TRNLP(model.parameters(), log_dir=run).solve(closure, max_iter=iterations)
print(result.message)

grid = torch.cartesian_prod(along, along)
solution = model(grid)[:, 0].detach()
error = solution - truth(grid)
print(f"Largest error: {error.abs().max():.1e}")

figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for panel, title, field in zip(panels, ("network", "error"), (solution, error), strict=True):
    reach = field.abs().max()
    image = panel.pcolormesh(along, along, field.view(50, 50).T, cmap="RdBu_r", vmin=-reach, vmax=reach)
    panel.plot(*torch.cat([start, walls]).T, "k.", markersize=3, clip_on=False)
    panel.set(title=title, xlabel="t", ylabel="x", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(image)
figure.savefig(run / "heat.png", dpi=110)
print(f"Log and plot: {run}")
