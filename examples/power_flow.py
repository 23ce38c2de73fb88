"""AC optimal power flow for many loads at once: how does the cost of a grid rise with its demand?

The grid is MATPOWER's case of 30 buses (Zimmerman, Murillo-Sánchez and Thomas), from the package PYPOWER.

python examples/power_flow.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from pypower.case30 import case30

from torchtr import Status, eq, le, minimize

COUNT = 8 if "--small" in sys.argv else 300
run = Path("runs", "power_flow", time.strftime("%m%d-%H%M%S"))

# MATPOWER's tables, with powers in units of its base. No line of this case has a transformer.
case = case30()
base, (bus, generator, line, price) = (
    case["baseMVA"],
    (torch.tensor(case[key]) for key in ("bus", "gen", "branch", "gencost")),
)
site, ends = generator[:, 0].long() - 1, line[:, :2].T.long() - 1
series, charging = 1 / torch.complex(line[:, 2], line[:, 3]), 0.5j * line[:, 4]
shunt, rating = torch.complex(bus[:, 4], bus[:, 5]) / base, line[:, 5] / base


def cost(x, demand):
    megawatts = base * x["active"]
    return (price[:, 4] * megawatts**2 + price[:, 5] * megawatts + price[:, 6]).sum()


def constraints(x, demand):
    voltage = torch.polar(x["size"], x["angle"])
    near, far = voltage[ends], voltage[ends.flip(0)]
    flow = near * (series * (near - far) + charging * near).conj()  # into each line, at both of its ends
    used = (demand + x["size"] ** 2 * shunt.conj()).index_add(0, ends.flatten(), flow.flatten())
    made = torch.zeros_like(demand).index_add(0, site, torch.complex(x["active"], x["reactive"]))
    return {"balance": eq(used, made), "rating": le(flow.real**2 + flow.imag**2, rating**2)}


# Each member has a level of demand, around which its buses scatter.
level = torch.linspace(0.6, 1.1, COUNT, dtype=torch.float64)
scatter = 1 + 0.03 * torch.randn(
    COUNT, len(bus), dtype=torch.float64, generator=torch.Generator().manual_seed(0)
)
demand = level[:, None] * scatter * torch.complex(bus[:, 2], bus[:, 3]) / base

swing = torch.where(bus[:, 1] == 3, 0.0, torch.inf)  # The reference bus has the angle zero.
lower = {
    "angle": -swing,
    "size": bus[:, 12],
    "active": generator[:, 9] / base,
    "reactive": generator[:, 4] / base,
}
upper = {
    "angle": swing,
    "size": bus[:, 11],
    "active": generator[:, 8] / base,
    "reactive": generator[:, 3] / base,
}
start = {key: ((lower[key] + upper[key]) / 2).nan_to_num(0.0).double().expand(COUNT, -1) for key in lower}
result = minimize(
    cost, start, constraints, args=(demand,), lower=lower, upper=upper, batched=True, log_dir=run
)
print(result)

# The multiplier of a bus's active balance is the price of one more megawatt there.
prices = result.multipliers["balance"][..., 0] / base
served, overloaded = result.success, result.status == Status.INFEASIBLE
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7, 6), layout="constrained")
top.plot(level[served], result.loss[served], ".", label="served")
top.plot(level[overloaded], result.loss[overloaded], "rx", label="infeasible")
top.set(ylabel="cost for an hour")
top.legend()
bottom.semilogy(level[served], prices[served], "k.", markersize=1)
bottom.set(xlabel="level of demand", ylabel="price at each bus")
figure.savefig(run / "prices.png", dpi=120)
print(f"Log and plot: {run}")
