"""Rosenbrock's valley inside a disc, with the iterates and trust regions drawn over its contours.

python examples/quickstart.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchtr import TRNLP, le

run = Path("runs", "quickstart", time.strftime("%m%d-%H%M%S"))


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


x = torch.tensor([-1.2, 1.0], dtype=torch.float64, requires_grad=True)
optimizer = TRNLP([x], lambda: {"disc": le(x @ x, 1)}, radius=0.25, log_dir=run)

# `optimizer.solve(closure)` would run this loop for us; stepping lets us look at each iterate.
points = [x.tolist()]
while not optimizer.done:
    optimizer.step(lambda: rosenbrock(x))
    points.append(x.tolist())
result = optimizer.result
print(result)

# The log holds the radius that each step was held to.
radii = [event.value for event in EventAccumulator(str(run)).Reload().Scalars("trnlp/radius")]

side = torch.linspace(-1.6, 1.6, 50 if "--small" in sys.argv else 400)
grid = torch.meshgrid(side, side, indexing="xy")
figure, axes = plt.subplots(figsize=(6.5, 6.5), layout="constrained")
axes.contour(*grid, rosenbrock(grid), torch.logspace(-1, 3, 12), colors="0.75", linewidths=0.7)
axes.add_patch(plt.Circle((0, 0), 1, color="tab:green", alpha=0.15, label="feasible"))
for (left, bottom), radius in zip(points, radii, strict=False):
    corner = left - radius, bottom - radius
    box = axes.add_patch(plt.Rectangle(corner, 2 * radius, 2 * radius, fill=False, color="C1", alpha=0.5))
box.set_label("trust regions")
axes.plot(*zip(*points, strict=True), "o-", markersize=4, label="iterates")
axes.plot(*points[-1], "r*", markersize=14, label="solution")
axes.set(xlim=(-1.6, 1.6), ylim=(-1.6, 1.6), aspect="equal")
axes.legend(loc="lower left")
figure.savefig(run / "iterates.png", dpi=120)
print(f"Log and plot: {run}")
