"""Rebalances a portfolio under limits on its turnover and its CVaR, both written as they are defined.

The CVaR is the mean loss on the worst 5% of the days. The returns are simulated.

    python examples/portfolio.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from torchtr import eq, le, minimize

TURNOVER = 0.4
run = Path("runs", "portfolio", time.strftime("%m%d-%H%M%S"))
days, assets, points = (200, 8, 3) if "--small" in sys.argv else (1000, 25, 9)

torch.manual_seed(0)
risks = torch.linspace(0.4, 1.6, assets, dtype=torch.float64)
shocks = torch.distributions.StudentT(4).sample((days, assets + 1)).double()
shocks -= shocks.mean(0)
returns = risks * (0.04 + 0.5 * shocks[:, :1] + shocks[:, 1:])  # in per cent, with one market factor
held = torch.full((assets,), 1 / assets, dtype=torch.float64)


def cvar(weights):
    return (-returns @ weights).topk(days // 20).values.mean()


def constraints(weights, limit):
    return {
        "budget": eq(weights.sum(), 1),
        "turnover": le((weights - held).abs().sum(), TURNOVER),
        "CVaR": le(cvar(weights), limit),
    }


# One batch gives the whole frontier: each member has its own limit on the CVaR.
limits = cvar(held) * torch.linspace(0.9, 1.1, points)
result = minimize(
    lambda weights, limit: -(returns @ weights).mean(),
    held.expand(points, -1),
    constraints,
    args=limits,
    lower=0,
    batched=True,
    log_dir=run,
)
print(result)
middle = points // 2
trades = result.x[middle] - held
print(f"At today's CVaR, {(trades.abs() < 1e-7).sum()} of {assets} positions are left as they are.")
print(f"One more point of CVaR would add {result.multipliers['CVaR'][middle]:.3f} points of daily return.")

figure, (frontier, changes) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
frontier.plot(torch.vmap(cvar)(result.x), -result.loss, "o-", label="rebalanced")
frontier.plot(cvar(held), (returns @ held).mean(), "s", label="held")
frontier.set(xlabel="CVaR, %", ylabel="mean daily return, %")
frontier.legend()
changes.bar(range(assets), 100 * trades)
changes.set(xlabel="asset, from the safest", ylabel="trade, % of the portfolio", title="At today's CVaR")
figure.savefig(run / "frontier.png", dpi=120)
print(f"Log and plot: {run}")
