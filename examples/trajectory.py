"""A car's quickest way past two obstacles: 3,005 variables, whose sparsity torchtr finds by itself.

python examples/trajectory.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch

from torchtr import eq, ge, minimize

run = Path("runs", "trajectory", time.strftime("%m%d-%H%M%S"))
steps = 60 if "--small" in sys.argv else 500
goal = torch.tensor([10.0, 3, 0, 0], dtype=torch.float64)  # east, north, heading, speed
centres, radius = torch.tensor([[3.0, 0.4], [7.0, 2.9]], dtype=torch.float64), 1.2


def rates(state, control):
    (_, _, heading, speed), (steering, throttle) = state.T, control.T
    return torch.stack([speed * heading.cos(), speed * heading.sin(), speed * steering, throttle], 1)


def problem(x):
    state, control, step = x["state"], x["control"], x["time"] / steps
    jerk = control.diff(dim=0).square().sum()  # A little of it keeps the steering from chattering.
    return x["time"] + 1e-5 * steps * jerk, {
        # The midpoint rule, for all steps at once. A Python loop would work too, but slowly.
        "motion": eq(state.diff(dim=0), step * rates((state[1:] + state[:-1]) / 2, control)),
        "start": eq(state[0], 0),
        "goal": eq(state[-1], goal),
        "obstacles": ge((state[:, None, :2] - centres).square().sum(2), radius**2),
    }


# A straight line through the obstacles will do as a start, at a speed that lets the steering act.
line = torch.linspace(0, 1, steps + 1).double().unsqueeze(1) * goal + torch.tensor([0, 0, 0, 1.0])
start = {"time": 10.0, "state": line, "control": line.new_zeros(steps, 2)}
result = minimize(problem, start, lower={"time": 1, "control": -1}, upper={"control": 1}, log_dir=run)
print(result)

state, control, duration = result.x["state"], result.x["control"], float(result.x["time"])
figure, (way, inputs) = plt.subplots(1, 2, figsize=(10, 3.2), width_ratios=(3, 2), layout="constrained")
for centre in centres:
    way.add_patch(plt.Circle(centre.tolist(), radius, color="lightgrey"))
way.plot(*line.T[:2], ":", color="grey", label="start")
figure.colorbar(way.scatter(*state.T[:2], c=state[:, 3], s=6), label="speed")
way.set(title=f"{duration:.2f} s", aspect="equal")
way.legend()
inputs.plot(torch.linspace(0, duration, steps), control, label=["steering", "throttle"])
inputs.set(xlabel="time")
inputs.legend()
figure.savefig(run / "trajectory.png", dpi=110)
print(f"Log and plot: {run}")
