"""Inverse kinematics for 10,000 targets in one call.

An arm of seven unit links must touch its target with the least bending, while each joint turns by at
most one radian and stays clear of a round obstacle. Every target has its own obstacle.

    python examples/inverse_kinematics.py [--device cuda] [--small]
"""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

from torchtr import eq, ge, minimize


def joints(angles):
    headings = angles.cumsum(0)
    return headings.cos().cumsum(0), headings.sin().cumsum(0)


# Both functions are written for one arm; `batched=True` runs them for all.
def bending(angles, target, obstacle):
    return angles.square().sum()


def constraints(angles, target, obstacle):
    x, y = joints(angles)
    return {
        "touch": eq(torch.stack([x[-1], y[-1]]), target),
        "clearance": ge((x - obstacle[0]) ** 2 + (y - obstacle[1]) ** 2, 1),
    }


def scenes(count, farthest=6.5, device="cpu"):
    """Random targets and obstacles, each of shape (count, 2)."""
    rng = np.random.default_rng(1)
    reach, angle = rng.uniform(4, farthest, count), rng.uniform(0.4, 1.4, count)
    targets = np.c_[reach * np.cos(angle), reach * np.sin(angle)]
    obstacles = np.c_[rng.uniform(2.5, 3.5, count), rng.uniform(-1, -0.3, count)]
    return torch.tensor(targets, device=device), torch.tensor(obstacles, device=device)


def solve(targets, obstacles, **options):
    start = targets.new_full((len(targets), 7), 0.25)
    return minimize(
        bending, start, constraints, args=(targets, obstacles), lower=-1, upper=1, batched=True, **options
    )


def draw(result, targets, obstacles, path):
    import matplotlib.pyplot as plt

    reached, targets = result.success.cpu(), targets.cpu()
    figure, axes = plt.subplots(figsize=(7, 7), layout="constrained")
    dots = axes.scatter(*targets[reached].T, c=result.loss.cpu()[reached], s=4, label="reached")
    axes.scatter(*targets[~reached].T, color="tab:red", marker="x", s=8, lw=0.5, label="not reached")
    for member in reached.nonzero()[:3, 0]:
        x, y = joints(result.x[member].cpu())
        (arm,) = axes.plot([0, *x], [0, *y], "o-", markeredgecolor="white")
        axes.add_patch(plt.Circle(obstacles[member].tolist(), 1, color=arm.get_color(), alpha=0.2))
    axes.set(aspect="equal", title=f"{len(targets):,} targets, and three of the arms with their obstacles")
    axes.legend(loc="upper right", markerscale=2)
    figure.colorbar(dots, label="bending", shrink=0.6)
    figure.savefig(path, dpi=120)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Inverse kinematics for many targets in one call.")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--small", action="store_true", help="100 targets")
    arguments = parser.parse_args()
    run = Path("runs", "inverse_kinematics", time.strftime("%m%d-%H%M%S"))

    # The arm is 7 long, so the farthest targets are out of reach.
    targets, obstacles = scenes(100 if arguments.small else 10_000, 7.3, arguments.device)
    result = solve(targets, obstacles, log_dir=run, progress=True)
    print(result)
    draw(result, targets, obstacles, run / "targets.png")
    print(f"Log and plot: {run}")
