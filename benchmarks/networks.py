"""Networks under hundreds of dense rows, beside a penalty and an augmented Lagrangian; and at 5,000 rows."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import pi

import torch
from sklearn.datasets import load_digits
from threadpoolctl import threadpool_limits
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss

from torchtr import TRNLP, eq, ge, le

from .harness import command_line, in_fresh_process, peak_memory, table

TIME_FACTOR = 3
MULTIPLIER_ITERATIONS = 50  # of L-BFGS, between two updates of the multipliers


@dataclass
class Task:
    model: nn.Module
    evaluate: Callable  # returns the loss, the rows and their limit
    relation: Callable  # eq or ge
    weight: float  # of the penalty: the best power of ten
    error: Callable | None = None  # against the known truth; a task without one is judged by its loss
    iterations: int = 400  # of the penalty's L-BFGS

    def closure(self):
        loss, rows, limit = self.evaluate()
        return loss, self.relation(rows, limit)

    def measure(self, shift=0):
        """The loss, and what the rows miss their limit by once they are shifted."""
        loss, rows, limit = self.evaluate()
        misses = rows - limit + shift
        return loss, misses if self.relation is eq else misses.clamp(max=0)


def network(*widths, dtype=torch.float64):
    layers = [(nn.Linear(*sizes, dtype=dtype), nn.Tanh()) for sizes in pairwise(widths)]
    return nn.Sequential(*[layer for pair in layers for layer in pair][:-1])


def scatter(count):
    return 2 * torch.quasirandom.SobolEngine(2, scramble=True).draw(count, dtype=torch.float64) - 1


def slope(values, points):
    return torch.autograd.grad(values.sum(), points, create_graph=True)[0]


def with_laplacian(function, points):
    points = points.detach().requires_grad_()
    values = function(points).flatten()
    first = slope(values, points)
    return values, slope(first[:, 0], points)[:, 0] + slope(first[:, 1], points)[:, 1]


def relative_error(model, truth):
    points = scatter(4000)
    return lambda: (model(points)[:, 0] - truth(points)).norm() / truth(points).norm()


def ridge(points):
    x, y = points.T
    return torch.sin(2 * x + y) * torch.exp(-y * y) + x / 2


def poisson():
    """Δu = f on a square. The residual is the loss, and 152 boundary values are equalities."""

    def truth(points):
        x, y = points.T
        return torch.sin(pi * x) * torch.cos(pi * y / 2) + x * y / 2

    model, inside = network(2, 32, 32, 1), scatter(256)
    along = torch.linspace(-1, 1, 39, dtype=torch.float64)[:-1]
    one = torch.ones_like(along)
    sides = (along, -one), (one, along), (-along, one), (-one, -along)
    edge, source = torch.cat([torch.stack(side, 1) for side in sides]), with_laplacian(truth, inside)[1]
    source, on_edge = source.detach(), truth(edge)

    def evaluate():
        return mse_loss(with_laplacian(model, inside)[1], source), model(edge)[:, 0], on_edge

    return Task(model, evaluate, eq, 100, relative_error(model, truth))


def collocation(widths=(32, 32), rows=600):
    """u³ − kΔu = f with k unknown. The misfit at 60 sensors is the loss, and the residuals are equalities."""

    def operator(function, diffusion):
        values, laplacian = with_laplacian(function, inside)
        return values**3 - diffusion * laplacian

    model, inside, sensors = network(2, *widths, 1), scatter(rows), scatter(60)
    model.diffusion = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))
    source, readings = operator(ridge, 0.2).detach(), ridge(sensors)

    def evaluate():
        return mse_loss(model(sensors)[:, 0], readings), operator(model, model.diffusion), source

    return Task(model, evaluate, eq, 0.01, relative_error(model, ridge), 300)


def monotone(widths=(32, 32), rows=500):
    """A regression on noisy data that may not fall along its first input."""
    model, inputs, checks = network(2, *widths, 1), scatter(300), scatter(rows)
    x, y = inputs.T
    targets = torch.sigmoid(10 * (x - y * y + 0.3)) + torch.sin(3 * y) / 2 + 0.1 * torch.randn_like(x)

    def evaluate():
        points = checks.detach().requires_grad_()
        decay = sum(parameter.square().sum() for parameter in model.parameters())
        return mse_loss(model(inputs)[:, 0], targets) + 2e-5 * decay, slope(model(points), points)[:, 0], 0

    return Task(model, evaluate, ge, 100)


def orthogonal():
    """A float32 digit classifier with an orthonormal first layer: 400 equalities, of which 210 differ."""
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images, model = ((images - images.mean(0)) / 16).float(), network(64, 20, 10, dtype=torch.float32)
    first, last = model[0].weight, model[2].weight

    def evaluate():
        loss = cross_entropy(model(images), labels) + 1e-4 * last.square().sum()
        return loss, first @ first.T, torch.eye(20)

    return Task(model, evaluate, eq, 100, iterations=600)


def interpolation(widths, rows):
    """The smallest weights that meet given values."""
    model, points = network(2, *widths, 1), scatter(rows)

    def evaluate():
        decay = sum(parameter.square().sum() for parameter in model.parameters())
        return 1e-6 * decay, model(points)[:, 0], ridge(points)

    return Task(model, evaluate, eq, 1)


def descend(task, iterations, shift=0, adam=0):
    """Adam and then L-BFGS, on the loss plus the weight times the mean squared miss."""
    parameters = list(task.model.parameters())

    def closure():
        task.model.zero_grad()
        loss, misses = task.measure(shift)
        total = loss + task.weight * misses.square().mean()
        total.backward(inputs=parameters)
        return total

    optimizer = torch.optim.Adam(parameters, lr=1e-2)
    for _ in range(adam):
        optimizer.step(closure)
    settings = {"history_size": 50, "tolerance_grad": 0, "tolerance_change": 0}
    torch.optim.LBFGS(parameters, max_iter=iterations, line_search_fn="strong_wolfe", **settings).step(
        closure
    )


def augmented_lagrangian(task, seconds):
    """The method of multipliers with the penalty's weight. `shift` is the multipliers over that weight."""
    deadline, shift, adam = time.perf_counter() + seconds, 0, 100
    while time.perf_counter() < deadline:
        descend(task, MULTIPLIER_ITERATIONS, shift, adam)
        shift, adam = task.measure(shift)[1].detach(), 0


def run(make, seed, solver):
    """The error or the loss, the violation, and the seconds."""
    torch.manual_seed(seed)
    task, start = make(), time.perf_counter()
    solver(task)
    seconds, (loss, misses) = time.perf_counter() - start, task.measure()
    return (task.error() if task.error else loss).item(), misses.abs().max().item(), seconds


def compare(make, seed, options):
    penalty = run(make, seed, lambda task: descend(task, task.iterations, adam=100))
    seconds = TIME_FACTOR * penalty[2]
    solvers = {
        "Penalty, as long": lambda task: descend(task, TIME_FACTOR * task.iterations, adam=100),
        "Augmented Lagrangian": lambda task: augmented_lagrangian(task, seconds),
        "torchtr": lambda task: TRNLP(task.model.parameters(), **options).solve(
            task.closure, max_time=seconds
        ),
    }
    found = {"Penalty": penalty} | {name: run(make, seed, solver) for name, solver in solvers.items()}
    return {"Task": make.__name__} | {
        name: f"{figure:.2e}, {violation:.0e} ({spent / penalty[2]:.1f})"
        for name, (figure, violation, spent) in found.items()
    }


def warm_up():
    task = monotone((8, 8), 20)
    descend(task, 1, adam=1)
    TRNLP(task.model.parameters()).solve(task.closure, max_iter=5)


def measure_size(make, width, rows, seconds, options):
    warm_up()
    torch.manual_seed(0)
    task, times = make((width,) * 3, rows), []
    first, start = task.measure(), time.perf_counter()
    first = first[0].item(), first[1].abs().max().item()
    options = options | {"callback": lambda _: times.append(time.perf_counter() - start)}
    result = TRNLP(task.model.parameters(), **options).solve(task.closure, max_time=seconds)
    return {
        "Task": make.__name__,
        "Parameters": f"{sum(parameter.numel() for parameter in task.model.parameters()):,}",
        "Rows": f"{rows:,}",
        "First step, s": f"{times[0]:.1f}",
        "Seconds": f"{result.seconds['total']:.0f}",
        "Iterations": result.iterations,
        "Loss": f"{first[0]:.1e} to {result.loss:.1e}",
        "Violation": f"{first[1]:.0e} to {result.violation:.0e}",
        "Peak GiB": f"{peak_memory() / 2**10:.1f}",
    }


def measure_inactive(count, options, iterations=40):
    """The seconds for an iteration of `collocation` with bounds on its values that are far from active."""
    torch.manual_seed(0)
    task, points = collocation(), scatter(max(count, 1))

    def closure():
        loss, equalities = task.closure()
        return loss, [equalities, le(task.model(points), 100)] if count else equalities

    result = TRNLP(task.model.parameters(), **options).solve(closure, max_iter=iterations)
    return result.seconds["total"] / result.iterations


def compare_inactive(options, counts=(0, 600, 6000), repeats=3):
    runs = [[measure_inactive(count, options) for count in counts] for _ in range(repeats)]
    plain, *others = map(min, zip(*runs, strict=True))
    return [
        {
            "Inactive rows": f"{count:,}",
            "Time over that with none": f"{seconds / plain:.2f}",
            "Cost of one over an equality's": f"{(seconds / plain - 1) * 600 / count:.2f}",
        }
        for count, seconds in zip(counts[1:], others, strict=True)
    ]


def main():
    parser = command_line(__doc__)
    parts = ["peers", "inactive", "sizes"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--seconds", type=float, default=60, help="for 100,000 parameters; a tenth gets a tenth"
    )
    arguments = parser.parse_args()
    options = dict(arguments.options)
    if "sizes" in arguments.parts:
        sizes = (70, 500, arguments.seconds / 10), (223, 5000, arguments.seconds)
        tasks = interpolation, monotone, collocation
        rows = [in_fresh_process(measure_size, make, *size, options) for size in sizes for make in tasks]
        table("Three hidden layers", rows, "The peak is that of a whole fresh process, torch included.")
    threadpool_limits(1)
    torch.set_num_threads(1)
    warm_up()
    if "inactive" in arguments.parts:
        table("Inactive inequalities beside 600 equalities", compare_inactive(options))
    if "peers" in arguments.parts:
        rows = [
            compare(make, arguments.seed, options) for make in (poisson, collocation, monotone, orthogonal)
        ]
        table("Error or loss, violation (time over the penalty's)", rows)


if __name__ == "__main__":
    main()
