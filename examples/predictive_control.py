"""Model-predictive control: a cart steers round an obstacle, with each plan begun from the last.

python examples/predictive_control.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.utils.tensorboard import SummaryWriter

from torchtr import eq, ge, prepare

HORIZON, STEP = 30, 0.1  # It plans three seconds ahead, ten times a second.
GOAL, OBSTACLE = torch.tensor([[4.0, 1.0], [2.0, 0.3]], dtype=torch.float64)
CLEARANCE = 0.7
run = Path("runs", "predictive_control", time.strftime("%m%d-%H%M%S"))


def rates(state, control):
    """Of the state (x, y, heading), under a speed and a turn rate."""
    return torch.stack([control[0] * state[2].cos(), control[0] * state[2].sin(), control[1]])


def drive(state, control):
    """One step by the midpoint rule."""
    return state + STEP * rates(state + STEP / 2 * rates(state, control), control)


def cost(plan, state):
    return (plan["states"][:, :2] - GOAL).square().sum(1).mean() + 0.03 * plan["controls"].square().sum()


def constraints(plan, state):
    # The loop runs only while the solver is prepared, so it costs nothing afterwards.
    reached = [drive(*pair) for pair in zip([state, *plan["states"][:-1]], plan["controls"], strict=True)]
    return {
        "motion": eq(plan["states"], torch.stack(reached)),
        "clearance": ge((plan["states"][:, :2] - OBSTACLE).square().sum(1), CLEARANCE**2),
    }


state, result = torch.zeros(3, dtype=torch.float64), None
start = {"states": state.new_zeros(HORIZON, 3), "controls": state.new_full((HORIZON, 2), 0.2)}
replan = prepare(cost, start, constraints, args=(state,), lower={"controls": [0, -1]}, upper={"controls": 1})

path, plans, iterations = [state], [], {"warm": [], "cold": []}
with SummaryWriter(run) as writer:
    for tick in range(6 if "--small" in sys.argv else 70):
        result = replan(start, args=(state,), warm_start=result and result.shift())
        if not result.success:
            raise SystemExit(f"No safe plan: {result.message}")
        # The cold start is here only for comparison.
        for name, outcome in {"warm": result, "cold": replan(start, args=(state,))}.items():
            iterations[name].append(int(outcome.iterations))
            writer.add_scalar(f"iterations/{name}", iterations[name][-1], tick)
        plans.append(result.x["states"])
        state = drive(state, result.x["controls"][0])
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
