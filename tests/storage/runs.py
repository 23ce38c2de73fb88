"""Runs of every kind that can be stored. `python -m tests.storage.runs FILE` stores them as a fixture."""

import sys

import torch

from torchtr import TRNLP, eq, ge, le, minimize

PAUSE = 4
LONG_PAUSE = 36  # By then minibatches have been detected, and kinks are smoothed.
KINDS = {
    "exact": {},
    "bfgs": {"hessian": "bfgs"},
    "lbfgs": {"size": 410},
    "paper": {"variant": "paper"},
    "float32": {"dtype": torch.float32},
    "batched": {"leading": (3,), "batched": True},
    "minibatch": {"noise": 0.1},
    "restoring": {"penalty": 1e15, "radius": 1e-3},
}
SINCE_SECOND = {"kinks": {"lasso": 3.0}, "sparse": {"size": 210}, "stabilised": {"size": 50, "layers": True}}
SINCE_THIRD = {
    "learning rate": {"noise": 0.1, "minibatch": True, "lr": 0.01},
    "spectra": {"size": 9, "nuclear": 3.0},
}
LONG_KINDS = "minibatch", "kinks", "spectra"


class Run:
    def __init__(
        self,
        size=5,
        leading=(),
        dtype=torch.float64,
        noise=0.0,
        lasso=0.0,
        nuclear=0.0,
        layers=False,
        **options,
    ):
        start = torch.linspace(-1, 2, size * (leading or (1,))[0], dtype=dtype)
        self.x, self.noise, self.lasso = start.view(*leading, size).requires_grad_(), noise, lasso
        self.nuclear = nuclear
        rows = network_rows if layers else constraints
        self.optimizer = TRNLP([self.x], lambda: rows(self.x), lower=-0.1, **options)

    def loss(self, shift=0.0):
        nuclear = self.nuclear and self.nuclear * torch.linalg.matrix_norm(self.x.view(3, 3), "nuc")
        return loss(self.x, shift) + (self.lasso and self.lasso * (self.x - 0.5).abs().sum(-1)) + nuclear

    def steps(self, numbers):
        for number in numbers:
            self.optimizer.step(lambda number=number: self.loss(self.noise * (-1) ** number))

    def load(self, stored):
        self.x.data.copy_(stored["x"])
        self.optimizer.load_state_dict(stored["state"])


def loss(x, shift=0.0):
    return (x - x.roll(1, -1).exp() + shift).square().sum(-1)


def constraints(x):
    return {"ball": le(x.square().sum(-1), 2), "ends": [eq(x[..., 0], 0.3), ge(x[..., -1], 0.2)]}


def network_rows(x):
    points = torch.linspace(0, 1, 80, dtype=x.dtype).unsqueeze(1)
    return le((points @ x[:25].view(1, 25)).tanh() @ x[25:].view(25, 1), 0.1)


def solve_batch(shift, **options):
    starts = torch.linspace(0, 1, 15, dtype=torch.float64).view(3, 5)
    return minimize(lambda x: loss(x, shift), starts, constraints, batched=True, hessian="bfgs", **options)


def fit_line():
    times = torch.arange(6, dtype=torch.float64)
    return minimize(
        lambda p: (p[0] * times + p[1] - times.sqrt()).square().sum(), [0, 0], errors="least_squares"
    )


if __name__ == "__main__":
    fixture = {"result": solve_batch(0.0), "fit": fit_line()}
    for kind, options in (KINDS | SINCE_SECOND | SINCE_THIRD).items():
        run = Run(**options)
        run.steps(range(LONG_PAUSE if kind in LONG_KINDS else PAUSE))
        fixture[kind] = {"x": run.x.detach().clone(), "state": run.optimizer.state_dict()}
    with open(sys.argv[1], "xb") as file:
        torch.save(fixture, file)
