"""Shows whether a change has moved any iterate, on problems of every path.

    python -m benchmarks.iterates record FILE    # before the change
    python -m benchmarks.iterates compare FILE   # after it

Each run leaves a digest of the bits of every iterate, of its last multipliers and of its counts. It uses only
what torchtr exports, so PYTHONPATH may point to another checkout.
"""

import argparse
import hashlib
import io
import json
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.utils._pytree import tree_leaves

from torchtr import TRNLP, eq, ge, le, minimize

DOUBLE = torch.float64


class Digest:
    """Takes each Result of a run. It also serves as the callback."""

    def __init__(self):
        self.hash, self.results = hashlib.sha256(), 0

    def __call__(self, result):
        counts = result.status, result.iterations, result.evaluations, result.gradient_evaluations
        self.add(result.x, result.loss, result.multipliers, counts, result.qp_solves, result.qp_rescues)
        self.results += 1

    def add(self, *values):
        for leaf in tree_leaves(values):
            if leaf is not None:
                self.hash.update(torch.as_tensor(leaf).detach().cpu().numpy().tobytes())


def draw(*shape, seed=0, dtype=DOUBLE):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def solve(digest, loss, x0, rows=None, **options):
    """Solve with a callback, which sees each iterate, and without one, when members need not keep pace."""
    options = {"max_iter": 60} | options
    digest(minimize(loss, x0, rows, callback=digest, **options))
    digest(result := minimize(loss, x0, rows, **options))
    digest(minimize(loss, x0, rows, warm_start=result, **options))


def step(digest, parameters, closure_of, steps, rows=None, **options):
    """Step through the closures, with a checkpoint halfway, and then solve the last."""
    optimizer = TRNLP(parameters, rows, **options)
    for number in range(steps):
        if number == steps // 2:
            torch.save(optimizer.state_dict(), file := io.BytesIO())
            optimizer = TRNLP(parameters, rows, **options)
            optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        digest.add(optimizer.step(closure_of(number)))
        digest(optimizer.result)
    digest(optimizer.solve(closure_of(steps), max_iter=15))
    digest.add(optimizer.step(closure_of(steps + 1)), parameters)


def hs71(digest, dtype=DOUBLE, members=None, **options):
    x0 = torch.tensor([1.0, 5, 5, 1], dtype=dtype)
    x0 = x0 if members is None else (x0 + draw(members, 4, dtype=dtype)).clamp(1, 5)
    solve(
        digest,
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        x0,
        lambda x: [ge(x.prod(), 25), eq(x @ x, 40)],
        **{"lower": 1, "upper": 5, "batched": members is not None} | options,
    )


def arms(digest, members, **options):
    """Some targets are out of reach, which calls for restoration and the other norm."""

    def rows(x, target):
        return eq(torch.stack([x.cumsum(0).cos().sum(), x.cumsum(0).sin().sum()]), target)

    x0, targets = torch.full((members, 3), 0.4, dtype=DOUBLE), 1.8 * draw(members, 2)
    solve(digest, lambda x, _: x @ x, x0, rows, args=(targets,), batched=True, **options)


def chain_loss(x):
    return (x[1:] - x[:-1].square()).square().sum() + 0.1 * (x - 1).square().sum()


def chain(digest, n, members=None, whole=0.0, kink=0.0, stride=3, **options):
    """`whole` weighs a term that makes the Hessian dense."""

    def loss(x):
        smooth = chain_loss(x) + (whole * x.sum().cos() if whole else 0)
        return smooth + kink * (x - 0.6).abs().sum() if kink else smooth

    x0 = 0.5 + 0.1 * draw(*([] if members is None else [members]), n)
    options = {"batched": members is not None, "max_iter": 25} | options
    solve(digest, loss, x0, lambda x: le((x[1:] * x[:-1])[::stride], 0.5), lower=0, **options)


def thickening(digest, rows, n=576):
    """The Hessian is sparse at the start, and dense at the solution."""

    def loss(x):
        return (x - 2).square().sum() + (x.sum() - n).relu() ** 3 / n**2

    solve(digest, loss, torch.zeros(n, dtype=DOUBLE), lambda x: eq(x.diff()[:rows], 0), max_iter=20)


def coupled(digest, n, m, kink=0.0, **options):
    matrix, rows = draw(n, n) / n**0.5, draw(m, n, seed=1) / n**0.5

    def loss(x):
        smooth = (matrix @ x - 1).cosh().sum()
        return smooth + kink * x.abs().sum() if kink else smooth

    x0 = torch.zeros(n, dtype=DOUBLE)
    solve(digest, loss, x0, lambda x: le((rows @ x).square(), 0.1), **{"max_iter": 20} | options)


def build_network(width, activation=nn.Tanh, dtype=DOUBLE):
    torch.manual_seed(0)
    layers = nn.Linear(1, width), activation(), nn.Linear(width, width), activation(), nn.Linear(width, 1)
    return nn.Sequential(*layers).to(dtype)


def network(digest, width, count, activation=nn.Tanh, dtype=DOUBLE, drift=0.0, **options):
    model, t = build_network(width, activation, dtype), torch.linspace(-1, 1, count, dtype=dtype)[:, None]

    def closure_of(number):
        return lambda: (model(t) - (3 * t).sin() - drift * number).square().mean()

    step(digest, list(model.parameters()), closure_of, 12, lambda: le(model(t), 0.6), **options)


def stream(digest, kind, width=6, steps=44, **options):
    """Closures that bring minibatches, or a target that moves, or draw for themselves, or stay."""
    model, t = build_network(width), draw(256, 1)

    def closure_of(number):
        def closure():
            places = {
                "minibatches": lambda: torch.arange(32) + 32 * (number % 8),
                "draws": lambda: torch.randint(256, (32,)),
            }.get(kind, lambda: torch.arange(32))()
            output = model(t[places])
            target = t[places].sin() + (0.01 * number if kind == "moving" else 0)
            return (output - target).square().mean(), le(output.mean(), -0.1)

        return closure

    step(digest, list(model.parameters()), closure_of, steps, **options)


def layer(digest, n, **options):
    target = (0.7 + 0.1 * draw(n)).requires_grad_()

    def rows(x, _):
        return le(x[:2].sum(), 1)

    x0 = torch.full((n,), 0.4, dtype=DOUBLE)
    result = minimize(lambda x, a: chain_loss(x) + (x - a).square().sum(), x0, rows, args=target, **options)
    digest(result)
    digest.add(torch.autograd.grad(result.x.sum(), target))


def small(digest, loss, x0, rows=None, **options):
    solve(digest, loss, torch.tensor(x0, dtype=DOUBLE), rows, **options)


RUNS: dict[str, Callable[[Digest], None]] = {
    "exact": hs71,
    "bfgs": partial(hs71, hessian="bfgs"),
    "lbfgs, written out": partial(hs71, hessian="lbfgs"),
    "paper": partial(hs71, variant="paper"),
    "paper, l1": partial(hs71, variant="paper", norm="l1", radius=2, penalty=5),
    "l1": partial(hs71, norm="l1", tol=1e-5),
    "qpth": partial(hs71, qp="qpth"),
    "float32": partial(hs71, dtype=torch.float32),
    "autograd": partial(hs71, compile=False),
    "trusted trace": partial(hs71, compile=True),
    "batch": partial(hs71, members=20),
    "large batch": partial(hs71, members=1500),
    "float32 batch": partial(hs71, members=300, dtype=torch.float32),
    "bfgs batch": partial(hs71, members=300, hessian="bfgs"),
    "infeasible members": partial(arms, members=400),
    "infeasible members, bfgs": partial(arms, members=30, hessian="bfgs"),
    "saddle": partial(small, loss=lambda x: (x * x - 1).square().sum(), x0=[0.0, 0]),
    "flat": partial(small, loss=lambda x: x.prod(), x0=[0.0, 0, 0], lower=-1, upper=1),
    "cusp": partial(
        small, loss=lambda x: -x[0], x0=[0.0, 1], rows=lambda x: le(x[1], (1 - x[0]) ** 3), lower=0
    ),
    "units": partial(small, loss=lambda x: (1e6 * x[0] - 1).cosh() + (1e-6 * x[1] - 1) ** 2, x0=[0.0, 0]),
    "entropy": partial(small, loss=lambda x: (x * x.log()).sum() + 20 * x[0], x0=[0.5, 0.0], lower=0),
    "branch": partial(small, loss=lambda x: x @ x if x[0] > 0.5 else (x - 1).square().sum(), x0=[2.0, 1]),
    "no second derivatives": partial(
        small, loss=lambda x: torch.cdist(x[None], draw(5, 2), p=3).square().sum(), x0=[2.0, 1]
    ),
    "dense chain": partial(chain, n=200, max_iter=8),
    "sparse": partial(chain, n=201),
    "sparse batch": partial(chain, n=210, members=3),
    "sparse Jacobian": partial(chain, n=600, whole=1.0, stride=1, max_iter=10),
    "sparse, kinks": partial(chain, n=220, kink=0.5, max_iter=40),
    "sparse, then dense": partial(chain, n=210, upper=torch.arange(210) * 0 + 2, penalty=1e15, radius=1e-4),
    "sparse, then limited memory": partial(thickening, rows=10),
    "sparse, then only its Jacobian": partial(thickening, rows=575),
    "dense bfgs": partial(coupled, n=220, m=5),
    "low rank": partial(coupled, n=450, m=5),
    "low rank, paper": partial(coupled, n=450, m=5, variant="paper", max_iter=8),
    "many dense rows": partial(coupled, n=420, m=520, max_iter=6),
    "kinks": partial(coupled, n=8, m=2, kink=1.0, max_iter=100),
    "kinks, then exact": partial(coupled, n=205, m=2, kink=1.0, max_iter=45),
    "network": partial(network, width=8, count=10),
    "stabilised": partial(network, width=8, count=150),
    "stabilised, dependent rows": partial(network, width=12, count=40),
    "stabilised, float32": partial(network, width=24, count=60, dtype=torch.float32),
    "stabilised, ReLU": partial(network, width=24, count=60, activation=nn.ReLU),
    "stabilised, moving target": partial(network, width=24, count=60, drift=0.01),
    "minibatches, detected": partial(stream, kind="minibatches"),
    "minibatches, given": partial(stream, kind="minibatches", minibatch=True),
    "minibatches, refused": partial(stream, kind="minibatches", minibatch=False, steps=6),
    "minibatches, drawn": partial(stream, kind="draws"),
    "moving target": partial(stream, kind="moving", steps=10),
    "large model": partial(stream, kind="fixed", width=450, steps=6),
    "layer": partial(layer, n=5),
    "layer, sparse": partial(layer, n=230),
    "layer, matrix-free": partial(layer, n=420, hessian="lbfgs"),
}


def record():
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    digests = {}
    for name, run in RUNS.items():
        run(digest := Digest())
        digests[name] = [digest.results, digest.hash.hexdigest()]
    return digests


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("file", type=Path)
    arguments, found = parser.parse_args(), record()
    if arguments.action == "record":
        arguments.file.write_text(json.dumps(found, indent=1))
    earlier = json.loads(arguments.file.read_text())
    moved = [name for name in found if found[name] != earlier.get(name)]
    print(
        f"{len(found)} runs with {sum(count for count, _ in found.values()):,} Results; {len(moved)} differ"
    )
    sys.exit("\n".join(moved) or 0)
