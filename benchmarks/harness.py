"""What the benchmarks share: the command line, clocks, memory, Markdown tables and plots."""

import argparse
import ast
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]


def command_line(description, plot=False):
    """A parser whose `options` go to torchtr; read them with `dict(arguments.options)`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--options", nargs="+", type=option, default=[], metavar="NAME=VALUE", help="options of torchtr"
    )
    if plot:
        parser.add_argument("--plot", action="store_true", help="save the plot into docs/images/")
    return parser


def option(word):
    name, value = word.split("=", 1)
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, value


def clock():
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function, *args, **kwargs):
    """The seconds that a call takes, and its value."""
    start = clock()
    value = function(*args, **kwargs)
    return clock() - start, value


def fastest(function, *args, repeats=3, budget=2.0, **kwargs):
    """The quickest of several `timed` calls. None is begun after `budget` seconds."""
    deadline, runs = clock() + budget, [timed(function, *args, **kwargs)]
    while len(runs) < repeats and clock() < deadline:
        runs.append(timed(function, *args, **kwargs))
    return min(runs, key=lambda run: run[0])


def peak_memory():
    """The most that this process has held so far, in MiB."""
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def workers(count, **settings):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), **settings)


def in_fresh_process(function, *args):
    """Call `function` where no earlier work has touched the peak memory or the caches."""
    with workers(1) as pool:
        return pool.submit(function, *args).result()


def table(title, rows, note=""):
    """Print dicts with the same keys as a Markdown table."""
    if not rows:
        return
    cells = [list(rows[0]), *([str(value) for value in row.values()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    print(f"### {title}\n")
    for row in cells:
        print("| " + " | ".join(map(str.ljust, row, widths)) + " |")
    print(f"\n{note}\n" if note else "", flush=True)


@contextmanager
def figure(name, columns=1, size=(7, 4.5), **settings):
    """Axes to draw on, saved afterwards as docs/images/NAME.png."""
    from matplotlib.figure import Figure

    canvas = Figure(figsize=size, layout="constrained")
    yield canvas.subplots(1, columns, squeeze=False, **settings)[0]
    for axes in canvas.axes:
        axes.grid(alpha=0.3)
    path = ROOT / "docs" / "images" / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    canvas.savefig(path, dpi=110)
    print(f"Saved {path.relative_to(ROOT)}\n")
