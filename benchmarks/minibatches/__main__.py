"""Training on minibatches: torchtr on its defaults, beside a tuned Cooper and a tuned penalty under Adam.

All see the same start, batches and number of steps, in float32 on one thread. The peers' learning rate
falls linearly to zero. Cooper's two rates come from a grid with two points a decade, except for
`unlearning` and `groups`. The penalty is the squared violation, with Cooper's primal rate and the best
weight of a grid, which is searched in this run.
"""

from functools import partial
from statistics import mean, median

from ..harness import command_line, in_fresh_process, table
from .solvers import (
    STEPS,
    compare_steps,
    measure_memory,
    train,
    with_backward,
    with_cooper,
    with_penalty,
    with_torchtr,
)
from .tasks import TASKS, capped_groups

SEEDS = (0, 1, 2)
PENALTY_WEIGHTS = (0.3, 3, 30, 300, 3000)
PARTS = ("tasks", "steps", "memory")
# Each network's width and batch size, its timed steps, and the rounds of those.
NETWORKS = ((32, 128, 256, 5), (256, 256, 128, 5), (1024, 64, 32, 3))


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


def time_steps(rows, options):
    solvers = [partial(solver, **options) for solver in (with_torchtr, with_backward)]
    for width, batch_size, steps, rounds in NETWORKS:
        for count in rows:
            task = capped_groups(count, width, batch_size)
            seconds, (closure, backward) = compare_steps(task, solvers, steps, rounds)
            yield {
                "Parameters": f"{sum(part.numel() for part in task.model().parameters()):,}",
                "Batch": batch_size,
                "Rows": f"{count:,}",
                "Cooper, ms": f"{1000 * seconds:.1f}",
                "Closure / Cooper": f"{closure:.2f}",
                "backward / Cooper": f"{backward:.2f}",
            }


def main():
    parser = command_line(__doc__)
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--rows", nargs="*", type=int, default=[1, 100, 10_000], help="for steps and memory")
    arguments = parser.parse_args()
    options = dict(arguments.options)
    if "tasks" in arguments.parts:
        rows = [row for name in arguments.tasks for row in compare(name, options)]
        table(f"{STEPS} steps, {len(SEEDS)} seeds", rows, "On all the data, after the last step.")
    if "steps" in arguments.parts:
        table("A step", list(time_steps(arguments.rows, options)), "Medians over the rounds.")
    if "memory" in arguments.parts:
        rows = [
            {"Rows": f"{count:,}"}
            | {
                name: f"{in_fresh_process(measure_memory, name, count, options):.1f}"
                for name in ("torchtr", "Cooper")
            }
            for count in arguments.rows
        ]
        table("Peak memory under ten million parameters", rows, "In vectors of their size, with the model.")


if __name__ == "__main__":
    main()
