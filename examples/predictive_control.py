"""Model-predictive control: a cart steers round an obstacle, each plan warm-started from the last.

python examples/predictive_control.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.utils.tensorboard import SummaryWriter

from torchtr import ge, minimize

HORIZON, PLAN_STEP, CONTROL_STEP = 10, 0.3, 0.1  # it plans three seconds ahead, ten times a second
GOAL, OBSTACLE = torch.tensor([[4.0, 1.0], [2.0, 0.3]], dtype=torch.float64)
CLEARANCE = 0.7
run = Path("runs", "predictive_control", time.strftime("%m%d-%H%M%S"))


def drive(plan, state, seconds=PLAN_STEP):
    """The states (x, y, heading) that follow from a plan of (speed, turn rate) pairs."""
    heading = state[2] + seconds * plan[:, 1].cumsum(0)
    strides = seconds * plan[:, :1] * torch.stack([heading.cos(), heading.sin()], dim=1)
    return torch.cat([state[:2] + strides.cumsum(0), heading[:, None]], dim=1)


def cost(plan, state):
    return (drive(plan, state)[:, :2] - GOAL).square().sum(1).mean() + 0.1 * plan.square().sum()


def constraints(plan, state):
    return {"clearance": ge((drive(plan, state)[:, :2] - OBSTACLE).square().sum(1), CLEARANCE**2)}


def replan(state, **options):
    start, lower = state.new_full((HORIZON, 2), 0.2), state.new_tensor([0, -1])
    return minimize(cost, start, constraints, args=(state,), lower=lower, upper=1, **options)


state, result = torch.zeros(3, dtype=torch.float64), None
path, plans, iterations = [state], [], {"warm": [], "cold": []}
with SummaryWriter(run) as writer:
    for tick in range(4 if "--small" in sys.argv else 70):
        result = replan(state, warm_start=result)
        if not result.success:
            raise SystemExit(f"No safe plan: {result.message}")
        # The cold start is here only for comparison.
        for name, outcome in {"warm": result, "cold": replan(state)}.items():
            iterations[name].append(int(outcome.iterations))
            writer.add_scalar(f"iterations/{name}", iterations[name][-1], tick)
        plans.append(drive(result.x, state))
        state = drive(result.x[:1], state, CONTROL_STEP)[0]
        path.append(state)

figure, (top, bottom) = plt.subplots(2, figsize=(7, 6.5), layout="constrained")
for plan in plans[::5]:
    (planned,) = top.plot(*plan.T[:2], ".-", color="0.7", lw=0.7)
planned.set_label("plans")
top.plot(*torch.stack(path).T[:2], lw=2, label="driven")
top.plot(*GOAL, "r*", markersize=14, label="goal")
top.add_patch(plt.Circle(OBSTACLE.tolist(), CLEARANCE, color="tab:red", alpha=0.2))
top.set_aspect("equal")
top.legend()
for name, counts in iterations.items():
    print(f"{name} start: {sum(counts) / len(counts):.1f} iterations a plan")
    bottom.plot(counts, label=f"{name} start")
bottom.set(xlabel="control step", ylabel="iterations", ylim=(0, None))
bottom.legend()
figure.savefig(run / "path.png", dpi=120)
print(f"Log and plot: {run}")
