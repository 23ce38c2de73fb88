"""Batches and warm solves beside CasADi's solvers compiled to C, thread for thread. It needs gcc.

For a quick look:  python -m benchmarks.compiled --families curve --peers "sqp-reflect, all C"
"""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import geometric_mean, median

import casadi
import numpy as np
import torch

from . import peers
from .batches import HEADLINE, SQP
from .families import FAMILIES
from .harness import command_line, table, timed
from .judge import Judge

SMALL = 64  # members
SAMPLE = 256  # members that the peers are timed and judged on
TURNS, WARM_PROBLEMS, MOVE = 12, 30, 0.01
# Each peer's options, and whether the whole solver becomes C or only its functions. fatrop is C++ already.
COMPILED = {"fatrop": (None, False)}
COMPILED |= {
    name + ", all C" * is_whole: (options, is_whole)
    for name, options in SQP.items()
    for is_whole in (False, True)
}


@contextmanager
def mute():
    """Some of the solvers print from C, whatever their options say."""
    sys.stdout.flush()
    saved = [os.dup(stream) for stream in (1, 2)]
    try:
        with open(os.devnull, "w") as void:
            for stream in (1, 2):
                os.dup2(void.fileno(), stream)
            yield
    finally:
        sys.stdout.flush()
        for stream, copy in zip((1, 2), saved, strict=True):
            os.dup2(copy, stream)
            os.close(copy)


def build_library(functions, folder):
    """Generate C for these CasADi functions, and compile it for this processor."""
    generator, home = casadi.CodeGenerator("peer.c"), Path(casadi.__file__).parent
    for function in functions:
        generator.add(function)
    library = Path(tempfile.mkdtemp(dir=folder)) / "peer.so"
    command = ["gcc", "-O2", "-march=native", "-shared", "-fPIC", generator.generate(f"{library.parent}/")]
    command += [
        f"-I{home}/include",
        f"-I{home}/include/daqp",
        f"-L{home}",
        f"-Wl,-rpath,{home}",
        "-ldaqp",
        "-lm",
    ]
    subprocess.run([*command, "-o", library], check=True, capture_output=True)
    return str(library)


def make_solver(name, family, **more):
    if name != "fatrop":
        return peers.sqp(family, **COMPILED[name][0], **more)
    options = {"structure_detection": "none", "equality": (family.c_lower == family.c_upper).tolist()}
    return casadi.nlpsol(
        "fatrop", name, family.nlp(), {**peers.QUIET, **options, "fatrop": {"print_level": 0}, **more}
    )


def make_peer(name, family, folder):
    """A CasADi function from x0, p and both kinds of multipliers to x and those multipliers."""
    solver = peers.ipopt(family) if name == "ipopt" else make_solver(name, family)
    is_whole = name != "ipopt" and COMPILED[name][1]
    if name != "ipopt" and not is_whole:
        library = build_library(map(solver.get_function, solver.get_function()), folder)
        solver = make_solver(
            name, family, cache={part: casadi.external(part, library) for part in solver.get_function()}
        )
    inputs = {key: casadi.MX.sym(key, solver.size1_in(key)) for key in ("x0", "p", "lam_x0", "lam_g0")}
    answer = solver(**inputs, **peers.limits(family))
    function = casadi.Function(
        "peer", list(inputs.values()), [answer[key] for key in ("x", "lam_x", "lam_g")]
    )
    return casadi.external("peer", build_library([function], folder)) if is_whole else function


class Bound:
    """A peer on arrays of its own, since CasADi's conversions take longer than a warm solve."""

    def __init__(self, function, members):
        mapped = function.map(members) if members > 1 else function
        self.inputs = [np.zeros((members, function.size1_in(k))) for k in range(function.n_in())]
        self.outputs = [np.zeros((members, function.size1_out(k))) for k in range(function.n_out())]
        self._kept, (self._buffer, self._call) = mapped, mapped.buffer()
        for k, array in enumerate(self.inputs):
            self._buffer.set_arg(k, memoryview(array))
        for k, array in enumerate(self.outputs):
            self._buffer.set_res(k, memoryview(array))

    def time(self, *inputs):
        for target, source in zip(self.inputs, inputs, strict=False):
            target[:] = source
        with mute():
            return timed(self._call)[0]


def find_fastest_peer(family, names, folder):
    """The name and the function of the quickest that solves 99% of the members that IPOPT does."""
    judge, sample, found, wanted = Judge(family), family[:SAMPLE], [], None
    for name in ["ipopt", *names]:
        with suppress(RuntimeError, subprocess.CalledProcessError):
            with mute():
                function = make_peer(name, family, folder)
            bound = Bound(function, len(sample))
            seconds = bound.time(sample.x0, sample.p)
            seconds = min(seconds, bound.time()) if seconds < 0.5 else seconds
            solved = np.array([judge(x, p)[0] for x, p in zip(bound.outputs[0], sample.p, strict=True)])
            wanted = solved if wanted is None else wanted
            if solved[wanted].mean() >= 0.99:
                found.append((seconds, name, function))
    return min(found, key=lambda entry: entry[0])[1:]


def time_batches(family, function, options):
    """The seconds for a member: the peer's, ours in the whole batch, and ours in small prepared ones."""
    sample, peer, solve = family[:SAMPLE], Bound(function, SAMPLE), family[:SMALL].prepare(**options)
    parts = list(
        zip(sample.tensor(sample.x0).split(SMALL), sample.tensor(sample.p).split(SMALL), strict=True)
    )
    turns = []
    for _ in range(TURNS):
        small = timed(lambda: [solve(x0, args=(p,)) for x0, p in parts])[0] / SAMPLE
        turns.append([peer.time(sample.x0, sample.p) / SAMPLE, small])
    # Only now, since the large batch brings on machine code that the small ones would not have earned.
    for turn in turns:
        turn[0] = min(turn[0], peer.time() / SAMPLE)
        turn.append(timed(family.solve, **options)[0] / len(family))
    return np.min(turns, axis=0), turns[0][2]


def time_warm(family, functions, options):
    """The median seconds from one problem's solution, once its data have moved: ours, and the peers'."""
    solve, peers_, times = (
        family.prepare(batched=False, **options),
        [Bound(part, 1) for part in functions],
        [],
    )
    moves = 1 + MOVE * np.random.default_rng(0).normal(size=family.p[:WARM_PROBLEMS].shape)
    for x0, p, move in zip(family.x0, family.p, moves, strict=False):
        start, moved = family.tensor(x0), (family.tensor(p * move),)
        earlier = solve(start, args=(family.tensor(p),))
        times.append([min(timed(solve, start, args=moved, warm_start=earlier)[0] for _ in range(3))])
        for peer in peers_:
            peer.time(x0, p, 0, 0)
            x, *multipliers = (part.copy() for part in peer.outputs)
            times[-1].append(min(peer.time(x, p * move, *multipliers) for _ in range(3)))
    return [median(column) for column in zip(*times, strict=True)]


def main():
    parser = command_line(__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--peers", nargs="+", choices=COMPILED, default=list(COMPILED))
    parser.add_argument("--size", type=int, default=HEADLINE)
    arguments, rows, ratios = parser.parse_args(), [], []
    torch.set_num_threads(1)
    for name in arguments.families:
        family, options = FAMILIES[name](arguments.size), dict(arguments.options)
        with tempfile.TemporaryDirectory() as folder:
            peer, function = find_fastest_peer(family, arguments.peers, folder)
            warm, by_ipopt, by_peer = time_warm(
                family, [make_peer("ipopt", family, folder), function], options
            )
            (theirs, small, large), first = time_batches(family, function, options)
        ratios.append([theirs / large, theirs / small, warm / by_ipopt])
        rows.append(
            {
                "Family": name,
                "Fastest peer": peer,
                "µs each: peer": f"{1e6 * theirs:.0f}",
                "torchtr": f"{1e6 * large:.0f}",
                "Throughput / peer": f"{theirs / large:.2f}",
                "in its first solve": f"{theirs / first:.2f}",
                f"{SMALL} prepared / peer": f"{theirs / small:.2f}",
                "Warm µs": f"{1e6 * warm:.0f}",
                "Warm / IPOPT": f"{warm / by_ipopt:.2f}",
                "Warm / peer": f"{warm / by_peer:.1f}",
            }
        )
    large, small, warm = zip(*ratios, strict=True)
    note = (
        f"{arguments.size:,} members: {min(large):.2f} times the peer's throughput on the worst family. "
        "Geometric means: "
        f"{geometric_mean(large):.2f} for those, {geometric_mean(small):.2f} for {SMALL} prepared, and "
        f"{geometric_mean(warm):.2f} of IPOPT's time for one warm problem.\n"
        f"Each has one thread and the best of {TURNS} turns. The peers solve the first {SAMPLE} members."
    )
    table("Beside compiled peers", rows, note)


if __name__ == "__main__":
    main()
