"""Batches of small problems: torchtr beside IPOPT, CasADi's SQP and SLSQP.

For a quick look:  python -m benchmarks.batches --families arm --sizes 10000 --parts sizes
"""

import os
import tempfile
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from math import ceil
from statistics import geometric_mean, mean, median
from unittest import mock

import numpy as np
import torch

from . import peers
from .families import FAMILIES
from .harness import command_line, fastest, figure, in_fresh_process, peak_memory, table, timed
from .judge import RULE, Judge, as_low

HEADLINE = 10_000  # the batch size at which solvers are compared
THREADS = 2
CHUNK = 100  # members that a peer gets in one call
TURNS = 10
CONVEX = {"convexify_margin": 1e-3, "max_iter_eig": 2000}
SQP = {
    "sqp-exact": {},
    "sqp-clip": {"convexify_strategy": "eigen-clip", **CONVEX},
    "sqp-reflect": {"convexify_strategy": "eigen-reflect", **CONVEX},
    "sqp-bfgs": {"hessian_approximation": "limited-memory", "lbfgs_memory": 200, "max_iter": 200},
}
PEERS = ["ipopt", *SQP, "slsqp"]
SOLVERS = ["torchtr", "torchtr-qpth", *PEERS]
PARTS = ["sizes", "peers", "single", "compile"]


@dataclass
class Run:
    """One solver on one batch. The verdicts cover its first members."""

    members: int
    seconds: float
    solved: np.ndarray
    losses: np.ndarray

    @classmethod
    def judged(cls, family, seconds, points, sample):
        judge = Judge(family)
        solved, losses = zip(*map(judge, points[:sample], family.p), strict=True)
        return cls(len(points), seconds, np.array(solved), np.array(losses))

    @property
    def each(self):
        return self.seconds / self.members

    def against(self, ipopt):
        """Among the members that IPOPT solves: the share solved, and the share solved with a loss as low."""
        members = np.flatnonzero(ipopt.solved[: len(self.solved)])
        solved = self.solved[members]
        return solved.mean(), (solved & as_low(self.losses[members], ipopt.losses[members])).mean()


def scan(name, arguments):
    """torchtr at each size, from the smallest, so that the peak memory belongs to the latest."""
    make, options = FAMILIES[name], dict(arguments.options)
    make(2, arguments.device).solve(**options)
    baseline, measured = peak_memory(), {}
    for size in sorted(arguments.sizes):
        family = make(size, arguments.device)
        seconds, result = fastest(family.solve, **options)
        memory = peak_memory() - baseline
        run = Run.judged(family, seconds, result.x.cpu().numpy(), arguments.sample)
        shares = {
            part: result.seconds[part] / result.seconds["total"] for part in ("derivatives", "subproblems")
        }
        row = {
            "Family": name,
            "Members": f"{size:,}",
            "Seconds": f"{seconds:.3f}",
            "µs each": f"{1e6 * run.each:,.0f}",
            "Solved": f"{run.solved.mean():.1%}",
            "OPTIMAL": f"{result.success.double().mean():.1%}",
            "Mean iterations": f"{result.iterations.double().mean():.1f}",
            "Most": int(result.iterations.max()),
            **{part.capitalize(): f"{share:.0%}" for part, share in shares.items()},
            "Rest": f"{1 - sum(shares.values()):.0%}",
            "Peak MiB": f"{memory:,.0f}",
        }
        measured[size] = run, row
        del result
    return measured


def with_slsqp(family, differentiate=peers.in_one_pass):
    def solve(x0, p):
        return peers.slsqp(lambda x: (family.loss(x, p), family.rows(x, p)), x0, family, differentiate).x

    return np.array(list(map(solve, family.x0, torch.from_numpy(family.p))))


def chunk_solver(name, family):
    """A function from some members to the seconds that the peer took for them, and its points."""
    if name == "slsqp":
        return lambda chunk: timed(with_slsqp, chunk)
    solver, threads = (peers.sqp(family, **SQP[name]), THREADS) if name in SQP else (peers.ipopt(family), 1)
    limits = peers.limits(family)

    def alone(x0, p):
        with suppress(RuntimeError):
            return solver(x0=x0, p=p, **limits)["x"].full()[:, 0]
        return np.full_like(x0, np.nan)

    def solve(chunk):
        mapped = solver.map(len(chunk), "thread", threads) if threads > 1 else solver.map(len(chunk))
        with suppress(RuntimeError):
            seconds, answer = timed(mapped, x0=chunk.x0.T, p=chunk.p.T, **limits)
            return seconds, answer["x"].full().T
        # One member's error ends CasADi's whole map. Solve them singly, and credit perfect threading.
        seconds, points = timed(lambda: list(map(alone, chunk.x0, chunk.p)))
        return seconds / threads, points

    return solve


def run_peer(name, family, arguments):
    """Solve the first members until the sample is done or the time is up. IPOPT does the whole sample."""
    solve, seconds, points = chunk_solver(name, family), 0.0, []
    family = family[: arguments.sample]
    with peers.silence():
        solve(family[:2])
        while len(points) < len(family) and (name == "ipopt" or seconds < arguments.seconds):
            spent, more = solve(family[len(points) : len(points) + CHUNK])
            seconds += spent
            points.extend(more)
    return Run.judged(family, seconds, points, arguments.sample)


def run_qpth(name, size, arguments):
    family, options = FAMILIES[name](size, arguments.device), {**dict(arguments.options), "qp": "qpth"}
    family[:2].solve(**{**options, "max_iter": 1})
    family = family[: CHUNK if arguments.device == "cpu" else size]
    seconds, result = timed(family.solve, **options)
    return Run.judged(family, seconds, result.x.cpu().numpy(), arguments.sample)


def report_peers(name, size, runs):
    ipopt, rows = runs.get("ipopt"), []
    for solver, run in runs.items():
        row = {"Solver": solver, "Timed on": f"{run.members:,}", "µs each": f"{1e6 * run.each:,.0f}"}
        row["Solved"] = f"{run.solved.mean():.1%}"
        if ipopt:
            solved, low = run.against(ipopt)
            row["Of IPOPT's"], row["Loss as low"] = f"{solved:.1%}", f"{low:.1%}"
            row["Throughput / IPOPT"] = f"{ipopt.each / run.each:.2f}"
        rows.append(row)
    table(f"{name}, {size:,} members", rows)


def best_peer(runs):
    """The fastest peer that solves 99% of what IPOPT does."""
    counted = [name for name in PEERS if name in runs and runs[name].against(runs["ipopt"])[0] >= 0.99]
    return min(counted, key=lambda name: runs[name].each, default="ipopt")


def time_in_turns(name, size, peer, arguments):
    """The seconds for a member by each door, precision and peer, and the least share that is OPTIMAL.

    They take turns, so that a busy machine slows them alike. In each, the peers get a part of the sample. The
    first turns are timed apart, since machine code comes only with use.
    """
    double, single = (
        FAMILIES[name](size, arguments.device, dtype) for dtype in (torch.float64, torch.float32)
    )
    ways = {"minimize": double.solve, "TRNLP": double.optimize, "float32": single.solve}
    options, sample = dict(arguments.options), FAMILIES[name](size)[: arguments.sample]
    successes = min(float(solve(**options).success.double().mean()) for solve in ways.values())
    rivals = {rival: chunk_solver(rival, sample) for rival in ("ipopt", peer)}
    share, rounds = ceil(len(sample) / TURNS), []
    with peers.silence():
        for solve in rivals.values():
            solve(sample[:2])
        for _ in range(2):
            rounds.append(seconds := defaultdict(list))
            for part in (sample[first : first + share] for first in range(0, len(sample), share)):
                for way, solve in ways.items():
                    seconds[way].append(timed(solve, **options)[0] / size)
                for rival, solve in rivals.items():
                    seconds[rival].append(solve(part)[0] / len(part))
    early = mean(rounds[0]["ipopt"]) / mean(rounds[0]["minimize"])
    return {way: median(times) for way, times in seconds.items()}, early, successes


def report_summary(compared, arguments):
    rows, gains, doors, singles = [], [], [], []
    for name, runs in compared.items():
        peer = best_peer(runs)
        each, early, successes = in_fresh_process(
            time_in_turns, name, runs["torchtr"].members, peer, arguments
        )
        gains.append(each["ipopt"] / each["minimize"])
        doors.append(each["ipopt"] / each["TRNLP"])
        singles.append(each["float32"] / each["minimize"])
        rows.append(
            {
                "Family": name,
                "Throughput / IPOPT": f"{gains[-1]:.1f}",
                f"over its first {TURNS} turns": f"{early:.1f}",
                "Fastest peer that counts": peer,
                "Throughput / that peer": f"{each[peer] / each['minimize']:.2f}",
                "TRNLP / IPOPT": f"{doors[-1]:.1f}",
                "float32's time / float64's": f"{singles[-1]:.2f}",
                "Least OPTIMAL of the three": f"{successes:.1%}",
            }
        )
    note = (
        f"Geometric means: {geometric_mean(gains):.1f} times one IPOPT process through `minimize`, "
        f"{geometric_mean(doors):.1f} through `TRNLP`, and {geometric_mean(singles):.2f} for float32.\n"
        f"A peer counts if it solves 99% of what IPOPT does. CasADi's SQP runs on {THREADS} threads.\n"
        f"Here the solvers take {2 * TURNS} turns, of which the median of the last {TURNS} counts. "
        f"The peers solve the first {arguments.sample:,} members.\n"
        f"In the tables above each runs by itself, a peer on those begun within {arguments.seconds:g} s, "
        f"and qpth on a CPU on one batch of {CHUNK}."
    )
    table("Summary", rows, note)


def report_single(arguments, count=20):
    rows, ratios, options = [], [], dict(arguments.options)
    for name in arguments.families:
        family, on_device = FAMILIES[name](count), FAMILIES[name](count, arguments.device)
        judge, seconds, solved = Judge(family), [], []
        # The two take turns, so that a busy machine slows both alike.
        for i, p in enumerate(family.p):
            ours, result = fastest(on_device[i : i + 1].solve, batched=False, repeats=2, **options)
            runs = [timed(with_slsqp, family[i : i + 1], way) for way in peers.DIFFERENTIATORS]
            theirs, (point,) = min(runs, key=lambda run: run[0])
            seconds.append([ours, theirs])
            solved.append([judge(x, p)[0] for x in (result.x.cpu().numpy(), point)])
        means = np.array(seconds)[np.all(solved, axis=1)].mean(axis=0)
        ratios.append(means[0] / means[1])
        row = {"Family": name}
        for solver, each, share in zip(["torchtr", "SLSQP"], means, np.mean(solved, axis=0), strict=True):
            row |= {f"{solver} ms": f"{1e3 * each:.1f}", f"{solver} solved": f"{share:.0%}"}
        rows.append(row | {"Time / SLSQP": f"{ratios[-1]:.2f}"})
    note = (
        f"Geometric mean: {geometric_mean(ratios):.2f}. Means over those of {count} problems that both solve."
    )
    note += "\nEach has the better of two runs; SLSQP's differ in how autograd takes the derivatives."
    table("One problem alone", rows, note)


def first_call(arguments):
    """How much longer a process's first solve takes than its second."""
    family = FAMILIES["arm"](100, arguments.device)
    first, second = (timed(family.solve, **dict(arguments.options))[0] for _ in range(2))
    return first - second


def report_compile(arguments):
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        rows = [
            {"First solve": case, "Extra seconds": f"{in_fresh_process(first_call, arguments):.1f}"}
            for case in ["after installing (compiles the kernel)", "of each later process (loads it)"]
        ]
    table("Compile time, left out of every other table", rows)


def report_sizes(scans, arguments):
    note = f"Solved: {RULE}, checked outside the solver on the first {arguments.sample:,} members."
    note += "\nPeak MiB: the growth of the process's peak memory on the host, with data and result."
    if len(arguments.sizes) > 1:
        small, large = sorted(arguments.sizes)[-2:]
        growth = (f"{name} {by[large][0].each / by[small][0].each:.2f}" for name, by in scans.items())
        note += f"\nTime per member at {large:,} over that at {small:,}: {', '.join(growth)}."
    table("torchtr by batch size", [row for by_size in scans.values() for _, row in by_size.values()], note)


def plot(scans, compared):
    with figure("throughput", len(scans), (3.1 * len(scans), 3.8), sharey=True) as panels:
        for axes, (name, by_size) in zip(panels, scans.items(), strict=True):
            axes.loglog(list(by_size), [1 / run.each for run, _ in by_size.values()], "o-", label="torchtr")
            runs = compared.get(name, {})
            shown = {"ipopt", "slsqp", best_peer(runs)} if "ipopt" in runs else set()
            for peer in filter((shown & set(runs)).__contains__, PEERS):
                axes.axhline(1 / runs[peer].each, color=f"C{1 + PEERS.index(peer)}", ls="--", label=peer)
            axes.set(title=name, xlabel="batch size")
            axes.legend(loc="lower right", fontsize="small")
        panels[0].set_ylabel("problems per second")


def main():
    parser = command_line(__doc__, plot=True)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**k for k in range(6)])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="the tables to make")
    parser.add_argument("--sample", type=int, default=1000, help="members to judge, and to time peers on")
    parser.add_argument("--seconds", type=float, default=2, help="a slow peer's time on each family")
    arguments = parser.parse_args()
    size = HEADLINE if HEADLINE in arguments.sizes else max(arguments.sizes)
    if "sizes" not in arguments.parts:
        arguments.sizes = [size]
    parts = set(arguments.parts) & set(PARTS if "torchtr" in arguments.solvers else ["peers"])

    scans, compared = {}, {}
    for name in arguments.families:
        runs = compared[name] = {}
        if "torchtr" in arguments.solvers and parts & {"sizes", "peers"}:
            scans[name] = in_fresh_process(scan, name, arguments)
            runs["torchtr"] = scans[name][size][0]
        if "peers" in parts:
            if "torchtr-qpth" in arguments.solvers:
                runs["torchtr-qpth"] = run_qpth(name, size, arguments)
            for peer in filter(arguments.solvers.__contains__, PEERS):
                runs[peer] = run_peer(peer, FAMILIES[name](size), arguments)
            report_peers(name, size, runs)
    if "peers" in parts and {"torchtr", "ipopt"} <= set(arguments.solvers):
        report_summary(compared, arguments)
    if "sizes" in parts:
        report_sizes(scans, arguments)
    if "single" in parts:
        report_single(arguments)
    if "compile" in parts:
        report_compile(arguments)
    if arguments.plot and scans:
        plot(scans, compared)


if __name__ == "__main__":
    main()
