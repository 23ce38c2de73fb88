"""Learning through a constrained layer: infer what investors expect from the portfolios that they hold.

A linear model predicts returns from market signals, and the layer turns them into the best portfolio
under a cap on risk. Only portfolios are observed, so the gradient must pass through the solver.

    python examples/constrained_layer.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from torchtr import eq, le, prepare

ASSETS, SIGNALS = 6, 4
run = Path("runs", "constrained_layer", time.strftime("%m%d-%H%M%S"))
samples, epochs = (16, 6) if "--small" in sys.argv else (256, 100)

torch.manual_seed(0)
variances = torch.linspace(0.5, 2, ASSETS, dtype=torch.float64)


def regret(weights, returns):
    return weights @ weights - returns @ weights


def constraints(weights, returns):
    return {"budget": eq(weights.sum(), 1), "risk": le(variances @ weights.square(), 0.3)}


even = torch.full((samples, ASSETS), 1 / ASSETS, dtype=torch.float64)
solve = prepare(regret, even, constraints, args=(torch.zeros_like(even),), lower=0, batched=True)


def portfolios(returns):
    """The layer. Its output is differentiable by whatever goes into `args`."""
    return solve(even, args=(returns,)).x


signals, held_out = torch.randn(2, samples, SIGNALS, dtype=torch.float64)
investors, model = (
    nn.Linear(SIGNALS, ASSETS).double().requires_grad_(False),
    nn.Linear(SIGNALS, ASSETS).double(),
)
observed = portfolios(investors(signals))

optimizer, losses = torch.optim.Adam(model.parameters(), lr=0.05), []
with SummaryWriter(run) as writer:
    for epoch in range(epochs):
        optimizer.zero_grad()
        loss = nn.functional.mse_loss(portfolios(model(signals)), observed)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        writer.add_scalar("training/loss", losses[-1], epoch)

with torch.no_grad():
    actual, predicted = portfolios(investors(held_out)), portfolios(model(held_out))
print(
    f"Training loss {losses[0]:.1e} -> {losses[-1]:.1e}; held out {(predicted - actual).square().mean():.1e}"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
left.semilogy(losses)
left.set(xlabel="epoch", ylabel="training loss")
right.plot(actual.flatten(), predicted.flatten(), ".", markersize=3)
right.set(xlabel="held-out weight", ylabel="predicted weight")
figure.savefig(run / "learning.png", dpi=120)
print(f"Log and plot: {run}")
