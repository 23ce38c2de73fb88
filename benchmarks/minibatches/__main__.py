"""Training on minibatches: torchtr on its defaults, beside a tuned Cooper and a tuned penalty under Adam.

All see the same start, batches and number of steps, in float32 on one thread. The peers' learning rate
falls linearly to zero. Cooper's two rates come from a grid with two points a decade. The penalty is the
squared violation, with Cooper's primal rate and the best weight of a grid, which is searched in this run.
"""

import math
from functools import partial
from itertools import islice
from statistics import mean, median

import cooper
import torch

from torchtr import TRNLP

from ..harness import clock, command_line, in_fresh_process, peak_memory, table
from .tasks import TASKS, large

STEPS, SEEDS = 800, (0, 1, 2)
PENALTY_WEIGHTS = (0.3, 3, 30, 300, 3000)


def excesses(constraints):
    """The constraints as two vectors: what must be at most zero, and what must be zero."""
    below, zero = [torch.zeros(0)], [torch.zeros(0)]
    for row in constraints.values():
        if row.lower == row.upper:
            zero.append((row.value - row.upper).flatten())
            continue
        if row.upper < math.inf:
            below.append((row.value - row.upper).flatten())
        if row.lower > -math.inf:
            below.append((row.lower - row.value).flatten())
    return torch.cat(below), torch.cat(zero)


def with_torchtr(task, model, closure, batches, **options):
    optimizer = TRNLP(model.parameters(), **options)
    for batch in batches:
        optimizer.step(partial(closure, batch))


def with_cooper(task, model, closure, batches):
    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, batch):
            loss, constraints = closure(batch)
            values = excesses(constraints)
            states = {block: cooper.ConstraintState(violation=values[side]) for side, block in blocks.items()}
            return cooper.CMPState(loss, states)

    problem, blocks = Problem(), {}
    kinds = cooper.ConstraintType.INEQUALITY, cooper.ConstraintType.EQUALITY
    for side, values in enumerate(excesses(task.closure(model, *next(task.batches(0)))[1])):
        if len(values):
            multiplier = cooper.multipliers.DenseMultiplier(len(values))
            blocks[side] = cooper.Constraint(kinds[side], cooper.formulations.Lagrangian, multiplier)
            setattr(problem, kinds[side].name, blocks[side])
    primal = torch.optim.Adam(model.parameters(), lr=task.rates[0])
    dual = torch.optim.SGD(problem.dual_parameters(), lr=task.rates[1], maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)
    for step, batch in enumerate(batches):
        primal.param_groups[0]["lr"] = task.rates[0] * (1 - step / STEPS)
        optimizer.roll({"batch": batch})


def with_penalty(task, model, closure, batches, weight):
    optimizer = torch.optim.Adam(model.parameters())
    for step, batch in enumerate(batches):
        optimizer.param_groups[0]["lr"] = task.rates[0] * (1 - step / STEPS)
        optimizer.zero_grad()
        loss, constraints = closure(batch)
        below, zero = excesses(constraints)
        (loss + weight * (below.relu().square().sum() + zero.square().sum())).backward()
        optimizer.step()


def train(task, solver, seed, steps=STEPS):
    """The loss and the violation on all the data, the seconds of each step, and the closure's calls."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    model, calls, times = task.model(), [], []

    def batches():
        for batch in islice(task.batches(seed), steps):
            times.append(clock())
            yield batch
            times[-1] = clock() - times[-1]

    solver(task, model, lambda batch: calls.append(0) or task.closure(model, *batch), batches())
    peak = peak_memory()
    with torch.no_grad():
        loss, constraints = task.closure(model, *task.data)
    below, zero = excesses(constraints)
    violation = torch.cat([below.relu(), zero.abs()]).max()
    return {
        "loss": float(loss),
        "violation": float(violation),
        "times": times,
        "calls": len(calls),
        "peak": peak,
    }


def tune_penalty(task):
    """The lowest loss among the weights that end nearly feasible, or else the least violation."""
    runs = {weight: train(task, partial(with_penalty, weight=weight), 0) for weight in PENALTY_WEIGHTS}
    return min(
        runs, key=lambda weight: (max(runs[weight]["violation"], task.tolerance), runs[weight]["loss"])
    )


def compare(name, options):
    task = TASKS[name]()
    weight = tune_penalty(task)
    solvers = {"torchtr": partial(with_torchtr, **options), "Cooper": with_cooper}
    solvers[f"penalty {weight:g}"] = partial(with_penalty, weight=weight)
    for solver in solvers.values():
        train(task, solver, 0, steps=10)  # Imports and compilation are not timed.
    by_seed = [{label: train(task, solver, seed) for label, solver in solvers.items()} for seed in SEEDS]
    for label in solvers:
        runs = [seed[label] for seed in by_seed]
        ratios = [sum(seed[label]["times"]) / sum(seed["Cooper"]["times"]) for seed in by_seed]
        yield {
            "Task": name,
            "Solver": label,
            "Mean loss": f"{mean(run['loss'] for run in runs):.4g}",
            "Worst loss": f"{max(run['loss'] for run in runs):.4g}",
            "Worst violation": f"{max(run['violation'] for run in runs):.2g}",
            "Calls a step": f"{mean(run['calls'] for run in runs) / STEPS:.2f}",
            "Time / Cooper": f"{median(ratios):.2f}",
        }


def measure_large(solver, rows, options):
    """The seconds of a step, and the growth of the peak memory in vectors of the parameters' size."""
    solver = partial(with_torchtr, **options) if solver == "torchtr" else with_cooper
    train(TASKS["logistic"](), solver, 0, steps=10)
    task, before = large(rows), peak_memory()
    run = train(task, solver, 0, steps=20)
    vector = sum(4 * part.numel() for part in task.model().parameters()) / 2**20
    return median(run["times"]), (run["peak"] - before) / vector


def main():
    parser = command_line(__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--rows", nargs="*", type=int, default=[1, 10], help="of the large network")
    arguments = parser.parse_args()
    options = dict(arguments.options)
    rows = [row for name in arguments.tasks for row in compare(name, options)]
    table(f"{STEPS} steps, {len(SEEDS)} seeds", rows, "On all the data, after the last step.")
    rows = []
    for count in arguments.rows:
        ours, theirs = (
            in_fresh_process(measure_large, name, count, options) for name in ("torchtr", "Cooper")
        )
        rows.append(
            {
                "Rows": count,
                "Seconds a step": f"{ours[0]:.2f}",
                "Time / Cooper": f"{ours[0] / theirs[0]:.2f}",
                "Peak, in vectors": f"{ours[1]:.1f}",
                "Over rows + 4": f"{ours[1] / (count + 4):.1f}",
                "Cooper's peak": f"{theirs[1]:.1f}",
            }
        )
    table(
        "Ten million parameters", rows, "A vector is as large as the parameters. The peak includes the model."
    )


if __name__ == "__main__":
    main()
