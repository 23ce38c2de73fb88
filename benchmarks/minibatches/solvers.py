"""The training loops, and a timed run of one."""

import math
from functools import partial
from itertools import islice
from statistics import mean, median

import cooper
import torch

from torchtr import TRNLP

from ..harness import clock, peak_memory
from .tasks import TASKS, capped_groups

STEPS = 800
SETTLING = 64  # steps that are not timed. They compile, and have more backward passes.


def excesses(constraints):
    """The constraints as two vectors: what must be at most zero, and what must be zero. NaN is left out."""
    below, zero = [torch.zeros(0)], [torch.zeros(0)]
    for row in constraints.values():
        if row.lower == row.upper:
            zero.append((row.value - row.upper).flatten())
            continue
        if row.upper < math.inf:
            below.append((row.value - row.upper).flatten())
        if row.lower > -math.inf:
            below.append((row.lower - row.value).flatten())
    return torch.cat(below).nan_to_num(0.0), torch.cat(zero)


def with_torchtr(task, model, closure, batches, **options):
    optimizer = TRNLP(model.parameters(), **options)
    for batch in batches:
        optimizer.step(partial(closure, batch))


def with_backward(task, model, closure, batches, **options):
    optimizer = TRNLP(model.parameters(), **options | {"minibatch": True})
    for batch in batches:
        optimizer.zero_grad()
        optimizer.backward(*closure(batch))
        optimizer.step()
    optimizer.eval()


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


def compare_steps(task, solvers, steps, rounds):
    """The mean seconds of Cooper's step, and each solver's ratio to it. They take turns."""
    times = [
        [
            mean(train(task, solver, 0, SETTLING + steps)["times"][SETTLING:])
            for solver in (with_cooper, *solvers)
        ]
        for _ in range(rounds)
    ]
    ratios = [median(found[place] / found[0] for found in times) for place in range(1, len(solvers) + 1)]
    return median(found[0] for found in times), ratios


def measure_memory(solver, rows, options):
    """The growth of the peak memory under ten million parameters, in vectors of their size."""
    solver = partial(with_torchtr, **options) if solver == "torchtr" else with_cooper
    train(TASKS["logistic"](), solver, 0, steps=10)
    task, before = capped_groups(rows, 3130, 256), peak_memory()
    run = train(task, solver, 0, steps=20)
    return (run["peak"] - before) / (sum(4 * part.numel() for part in task.model().parameters()) / 2**20)
