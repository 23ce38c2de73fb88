"""A network that may never slope downwards, constrained through its derivative by its input.

python examples/monotone_network.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn

from torchtr import TRNLP, ge

run = Path("runs", "monotone_network", time.strftime("%m%d-%H%M%S"))
hidden, checkpoints = (4, 20) if "--small" in sys.argv else (12, 100)

torch.manual_seed(0)
inputs = torch.linspace(-2, 2, 60, dtype=torch.float64)[:, None]
targets = inputs + 0.8 * torch.sin(3 * inputs) + 0.15 * torch.randn_like(inputs)
grid = torch.linspace(-2, 2, checkpoints, dtype=torch.float64)[:, None].requires_grad_()


def slopes(model):
    # With create_graph the slopes can in turn be differentiated by the weights.
    return torch.autograd.grad(model(grid).sum(), grid, create_graph=True)[0]


def fit(name, monotone):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(1, hidden), nn.Tanh(), nn.Linear(hidden, 1)).double()

    def closure():
        decay = 1e-4 * sum(p.square().sum() for p in model.parameters())
        return nn.functional.mse_loss(model(inputs), targets) + decay

    def constraints():
        return {"slope": ge(slopes(model), 0)}

    result = TRNLP(model.parameters(), constraints if monotone else None, log_dir=run / name).solve(closure)
    print(f"{name}: {result.status.name}, loss {result.loss:.4f}, least slope {slopes(model).min():.2g}")
    return model


models = {"unconstrained": fit("unconstrained", monotone=False), "monotone": fit("monotone", monotone=True)}

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
top.plot(inputs, targets, ".", color="0.5", label="data")
for name, model in models.items():
    top.plot(grid.detach(), model(grid).detach(), label=name)
    bottom.plot(grid.detach(), slopes(model).detach())
top.set_ylabel("output")
top.legend()
bottom.axhline(0, color="black", ls=":")
bottom.set(xlabel="input", ylabel="slope")
figure.savefig(run / "fit.png", dpi=120)
print(f"Log and plot: {run}")
