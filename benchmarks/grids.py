"""AC optimal power flow for many loads, beside IPOPT on one thread.

The grids are MATPOWER's cases (Zimmerman, Murillo-Sánchez and Thomas), from the package PYPOWER.
"""

from importlib import import_module

import casadi
import numpy as np
import torch

from torchtr import Status, eq, le, minimize

from . import peers
from .harness import command_line, fastest, table, timed

# The buses, the members, and the range of the factor on each load. The last two are often or always
# infeasible.
WORKLOADS = (
    (30, 200, 0.8, 1.0),
    (118, 100, 0.9, 1.1),
    (300, 16, 0.98, 1.0),
    (30, 12, 0.9, 1.1),
    (118, 1, 2.5, 2.5),
)
NO_RATING = 9000  # MVA: a line with more has no limit


class Grid:
    """The current into an end of a line is `own` times its voltage plus `other` times the far one."""

    def __init__(self, buses):
        case = getattr(import_module(f"pypower.case{buses}"), f"case{buses}")()
        base, bus, generator, line = (case[key] for key in ("baseMVA", "bus", "gen", "branch"))
        place = {number: k for k, number in enumerate(bus[:, 0])}.__getitem__
        first, second, self.sites = (
            np.array(list(map(place, part))) for part in (line[:, 0], line[:, 1], generator[:, 0])
        )
        series, tap = (
            1 / (line[:, 2] + 1j * line[:, 3]),
            np.where(line[:, 8], line[:, 8], 1) * np.exp(1j * np.radians(line[:, 9])),
        )
        self.near, self.far = np.r_[first, second], np.r_[second, first]
        self.own = np.tile(series + 0.5j * line[:, 4], 2) / np.r_[abs(tap) ** 2, np.ones(len(line))]
        self.other = -np.r_[series / tap.conj(), series / tap]
        rating = np.tile(line[:, 5], 2)
        self.rated = np.flatnonzero((rating > 0) & (rating < NO_RATING))
        self.rating, self.shunt = rating[self.rated] / base, (bus[:, 4] + 1j * bus[:, 5]) / base
        self.demand, self.prices = (
            (bus[:, 2] + 1j * bus[:, 3]) / base,
            case["gencost"][:, 4:7] * [base**2, base, 1],
        )
        swing = np.where(bus[:, 1] == 3, 0, np.inf)
        self.lower = {
            "angle": -swing,
            "size": bus[:, 12],
            "active": generator[:, 9] / base,
            "reactive": generator[:, 4] / base,
        }
        self.upper = {
            "angle": swing,
            "size": bus[:, 11],
            "active": generator[:, 8] / base,
            "reactive": generator[:, 3] / base,
        }
        self.start = {"angle": np.zeros(len(bus)), "size": np.ones(len(bus))}
        self.start |= {key: (self.lower[key] + self.upper[key]) / 2 for key in ("active", "reactive")}

    def solve(self, demands, **options):
        near, far, sites, rated, own, other, shunt, prices, rating = map(
            torch.tensor,
            (
                self.near,
                self.far,
                self.sites,
                self.rated,
                self.own,
                self.other,
                self.shunt,
                self.prices,
                self.rating,
            ),
        )

        def problem(x, demand):
            voltage = torch.polar(x["size"], x["angle"])
            flow = voltage[near] * (own * voltage[near] + other * voltage[far]).conj()
            used = (demand + x["size"] ** 2 * shunt.conj()).index_add(0, near, flow)
            rows = [eq(used.index_add(0, sites, -torch.complex(x["active"], x["reactive"])), 0)]
            rows += [le(flow[rated].real ** 2 + flow[rated].imag ** 2, rating**2)] * bool(len(rated))
            return ((prices[:, 0] * x["active"] + prices[:, 1]) * x["active"] + prices[:, 2]).sum(), rows

        start = {key: np.tile(part, (len(demands), 1)) for key, part in self.start.items()}
        return minimize(
            problem,
            start,
            args=(torch.tensor(demands),),
            lower=self.lower,
            upper=self.upper,
            batched=True,
            **options,
        )

    def make_ipopt(self):
        """A function from a demand to the cost, or NaN."""
        x = {key: casadi.SX.sym(key, len(part)) for key, part in self.start.items()}
        demand, buses = casadi.SX.sym("demand", 2 * len(self.demand)), np.eye(len(self.demand))
        near, far = self.near.tolist(), self.far.tolist()
        square, both, angle = (
            x["size"][near] ** 2,
            x["size"][near] * x["size"][far],
            x["angle"][near] - x["angle"][far],
        )
        cosine, sine = both * casadi.cos(angle), both * casadi.sin(angle)
        active = square * self.own.real + cosine * self.other.real + sine * self.other.imag
        reactive = -square * self.own.imag + sine * self.other.real - cosine * self.other.imag
        at_ends, at_sites = (casadi.sparsify(casadi.DM(buses[:, part])) for part in (self.near, self.sites))
        balance = demand + casadi.vertcat(
            at_ends @ active + x["size"] ** 2 * self.shunt.real - at_sites @ x["active"],
            at_ends @ reactive - x["size"] ** 2 * self.shunt.imag - at_sites @ x["reactive"],
        )
        loads = [(active**2 + reactive**2)[self.rated.tolist()] - self.rating**2] * bool(len(self.rated))
        cost = casadi.sum1(
            (x["active"] * self.prices[:, 0] + self.prices[:, 1]) * x["active"] + self.prices[:, 2]
        )
        problem = {
            "x": casadi.vertcat(*x.values()),
            "p": demand,
            "f": cost,
            "g": casadi.vertcat(balance, *loads),
        }
        solver = casadi.nlpsol(
            "flow", "ipopt", problem, peers.QUIET | {"ipopt": {"print_level": 0, "sb": "yes"}}
        )
        limits = {
            key: np.concatenate(list(part.values()))
            for key, part in {"x0": self.start, "lbx": self.lower, "ubx": self.upper}.items()
        }
        limits |= {"lbg": np.r_[np.zeros(balance.numel()), np.full(len(self.rated), -np.inf)], "ubg": 0}

        def solve(demand):
            cost = float(solver(p=np.r_[demand.real, demand.imag], **limits)["f"])
            return cost if solver.stats()["success"] else np.nan

        return solve


def main():
    options, rows = dict(command_line(__doc__).parse_args().options), []
    torch.set_num_threads(1)
    for buses, size, least, most in WORKLOADS:
        grid = Grid(buses)
        demands, peer = (
            grid.demand * np.random.default_rng(0).uniform(least, most, (size, buses)),
            grid.make_ipopt(),
        )
        first, _ = timed(grid.solve, demands, **options)
        theirs, costs = fastest(lambda peer=peer, demands=demands: np.array(list(map(peer, demands))))
        ours, result = fastest(grid.solve, demands, **options)
        agree = np.where(
            np.isnan(costs),
            (result.status == Status.INFEASIBLE).numpy(),
            result.success.numpy() & (result.loss.numpy() < costs * (1 + 1e-5)),
        )
        rows.append(
            {
                "Buses": buses,
                "Members": size,
                "Infeasible": int(np.isnan(costs).sum()),
                "Same verdict": int(agree.sum()),
                "Evaluator": result.plan.evaluator.name,
                "First solve, s": f"{first:.1f}",
                "Time / IPOPT": f"{ours / theirs:.2f}",
            }
        )
    table(
        "Optimal power flow",
        rows,
        "The quickest of three, once the functions are traced. Building IPOPT is left out.",
    )


if __name__ == "__main__":
    main()
