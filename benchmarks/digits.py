"""The least weight norm under a cap on each digit's loss: torchtr beside Cooper and a penalty with Adam.

The network has 50,826 parameters and sees all 1,797 images of scikit-learn's digits at every step.
torchtr runs once, on its defaults. Each peer runs over a grid, with a decaying learning rate.

For a quick look:  python -m benchmarks.digits --solvers torchtr
"""

from dataclasses import dataclass, field
from functools import partial
from itertools import product

import torch
from sklearn.datasets import load_digits
from torch import nn

from .harness import clock, command_line, figure, table

CAP, FEASIBLE = 0.1, 1e-4
ACTIVATIONS = {"tanh": nn.Tanh, "relu": nn.ReLU, "silu": nn.SiLU}


class Task:
    def __init__(self, arguments):
        images, labels = load_digits(return_X_y=True)
        where = {"dtype": getattr(torch, arguments.dtype), "device": arguments.device}
        self.images = torch.tensor(images / 16, **where)
        self.labels = torch.tensor(labels, device=arguments.device)
        members = nn.functional.one_hot(self.labels).to(**where)
        self.class_mean = (members / members.sum(0)).T.contiguous()
        torch.manual_seed(0)
        activation = ACTIVATIONS[arguments.activation]
        layers = nn.Linear(64, 256), activation(), nn.Linear(256, 128), activation(), nn.Linear(128, 10)
        self.model = nn.Sequential(*layers).to(**where)

    def __call__(self):
        """Half the squared weight norm, and each class's excess over the cap."""
        losses = nn.functional.cross_entropy(self.model(self.images), self.labels, reduction="none")
        return sum(p.square().sum() for p in self.model.parameters()) / 2, self.class_mean @ losses - CAP


@dataclass
class Curve:
    solver: str
    setting: str
    start: float = field(default_factory=clock)
    points: list = field(default_factory=list)  # (seconds, loss, violation)

    def add(self, loss, excess):
        self.points.append((clock() - self.start, loss.item(), max(excess.max().item(), 0.0)))

    def best(self):
        """The lowest feasible iterate, or else the least violated. A peer gets this hindsight for free."""
        if self.solver == "torchtr":
            return self.points[-1]
        return min(self.points, key=rank)


def rank(point):
    _, loss, violation = point
    return max(violation, FEASIBLE), loss


def with_torchtr(task, options):
    from torchtr import TRNLP, le

    def closure():
        loss, excess = task()
        return loss, {"class loss": le(excess)}

    def record(result):
        curve.points.append((clock() - curve.start, float(result.loss), float(result.violation)))

    curve = Curve("torchtr", "")
    result = TRNLP(task.model.parameters(), callback=record, **options).solve(closure)
    curve.setting = f"{options or 'defaults'}: {result.status.name}, {int(result.iterations)} iterations"
    return curve


def adam(task, rate, steps):
    optimizer = torch.optim.Adam(task.model.parameters(), lr=rate, fused=True)
    return optimizer, torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)


def with_cooper(task, steps, rate, dual_rate):
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self):
            super().__init__()
            like = {"device": task.images.device, "dtype": task.images.dtype}
            self.caps = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY,
                cooper.formulations.Lagrangian,
                cooper.multipliers.DenseMultiplier(10, **like),
            )

        def compute_cmp_state(self):
            loss, excess = task()
            curve.add(loss, excess)
            return cooper.CMPState(loss, {self.caps: cooper.ConstraintState(violation=excess)})

    problem, (primal, schedule) = Problem(), adam(task, rate, steps)
    dual = torch.optim.SGD(problem.dual_parameters(), lr=dual_rate, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)
    curve = Curve("Cooper", f"rate {rate:g}, dual rate {dual_rate:g}")
    for _ in range(steps):
        optimizer.roll()
        schedule.step()
    return curve


def with_penalty(task, steps, rate, weight):
    """A quadratic penalty whose weight grows ten-thousandfold, to `weight`."""
    optimizer, schedule = adam(task, rate, steps)
    curve = Curve("penalty", f"rate {rate:g}, final weight {weight:g}")
    for step in range(steps):
        optimizer.zero_grad()
        loss, excess = task()
        curve.add(loss, excess)
        (loss + weight * 1e4 ** (step / steps - 1) * excess.relu().square().sum()).backward()
        optimizer.step()
        schedule.step()
    return curve


GRIDS = {
    "cooper": (with_cooper, list(product([5e-3, 1e-2], [1, 3]))),
    "penalty": (with_penalty, list(product([1e-3, 2e-3, 4e-3], [3e5]))),
}


def report(curves, steps):
    rows = []
    for curve in curves:
        seconds, loss, violation = curve.best()
        rows.append(
            {
                "Solver": curve.solver,
                "Setting": curve.setting,
                "Loss": f"{loss:.4f}",
                "Violation": f"{violation:.1e}",
                "Reached at, s": f"{seconds:.1f}",
                "Whole run, s": f"{curve.points[-1][0]:.1f}",
            }
        )
    note = f"Peers take {steps:,} steps and show their lowest iterate with violation at most {FEASIBLE:g}."
    ours, peers = curves[0], [curve for curve in curves if curve.solver != "torchtr"]
    if ours.solver == "torchtr" and peers:
        peer = min(peers, key=lambda curve: rank(curve.best()))
        (seconds, loss, _), target = ours.best(), rank(peer.best())
        note += f"\nAgainst the best peer ({peer.solver}, {peer.setting}): {loss / target[1]:.4f} of its loss"
        note += f" in {seconds / peer.points[-1][0]:.2f} of its run's time."
        matched = [point[0] for point in ours.points if rank(point) <= target]
        note += f" torchtr first matches it after {matched[0]:.1f} s." if matched else ""
    table("Digits", rows, note)


def plot(curves):
    with figure("digits", 2, (10, 4)) as (left, right):
        for colour, solver in enumerate(dict.fromkeys(curve.solver for curve in curves)):
            runs = sorted((c for c in curves if c.solver == solver), key=lambda curve: rank(curve.best()))
            for curve in runs:
                seconds, loss, violation = torch.tensor(curve.points).T
                style = (
                    {"label": solver, "zorder": 9 - colour} if curve is runs[0] else {"alpha": 0.2, "lw": 0.7}
                )
                left.semilogy(seconds, violation.clamp(min=1e-7), f"C{colour}", **style)
                right.plot(seconds, loss, f"C{colour}", **style)
        left.axhline(FEASIBLE, color="black", ls=":")
        left.set(xlabel="seconds", ylabel="violation (floored at 1e-7)")
        right.set(xlabel="seconds", ylabel="half the squared weight norm")
        right.set_ylim(0, 3 * min(curve.best()[1] for curve in curves))
        right.legend(title="best run; the others faint")


def main():
    parser = command_line(__doc__, plot=True)
    parser.add_argument("--solvers", nargs="+", choices=["torchtr", *GRIDS], default=["torchtr", *GRIDS])
    parser.add_argument("--steps", type=int, default=2500, help="the length of a peer's run")
    parser.add_argument("--activation", choices=ACTIVATIONS, default="tanh")
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float32")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()

    runs = []
    if "torchtr" in arguments.solvers:
        with_torchtr(Task(arguments), {**dict(arguments.options), "max_iter": 1})  # pays for the imports
        runs.append(partial(with_torchtr, options=dict(arguments.options)))
    for name, (method, grid) in GRIDS.items():
        if name in arguments.solvers:
            runs += [lambda task, m=method, s=setting: m(task, arguments.steps, *s) for setting in grid]
    curves = []
    for run in runs:
        task = Task(arguments)
        curves.append(run(task))
        curves[-1].add(*task())  # the point that the model is left at, measured outside the solver
    report(curves, arguments.steps)
    if arguments.plot:
        plot(curves)


if __name__ == "__main__":
    main()
