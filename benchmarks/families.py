"""Families of small problems, each written for torch and again for CasADi.

One member minimises loss(x, p) with c_lower <= rows(x, p) <= c_upper and lower <= x <= upper.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch


@dataclass
class Family:
    x0: np.ndarray  # (members, variables)
    p: np.ndarray  # (members, data)
    lower: np.ndarray
    upper: np.ndarray
    c_lower: np.ndarray
    c_upper: np.ndarray
    loss: Callable
    rows: Callable
    symbolic: Callable  # (casadi, x, p) -> loss, rows
    device: str = "cpu"
    dtype: torch.dtype = torch.float64

    def __len__(self):
        return len(self.x0)

    def __getitem__(self, members: slice):
        return replace(self, x0=self.x0[members], p=self.p[members])

    def tensor(self, array):
        return torch.as_tensor(array, dtype=self.dtype, device=self.device)

    def solve(self, p=None, batched=True, **options):
        """Solve with torchtr: all members, or the first one alone. `p` replaces the data."""
        from torchtr import between, minimize

        x0, p = self.tensor(self.x0), self.tensor(self.p) if p is None else p
        limits = self.tensor(self.c_lower), self.tensor(self.c_upper)
        return minimize(
            self.loss,
            x0 if batched else x0[0],
            lambda x, p: between(self.rows(x, p), *limits),
            args=(p if batched else p[0],),
            lower=self.tensor(self.lower),
            upper=self.tensor(self.upper),
            batched=batched,
            **options,
        )

    def prepare(self, batched=True, **options):
        """A prepared solver, for all members or for the first alone."""
        from torchtr import between, prepare

        x0, p = (self.tensor(part if batched else part[0]) for part in (self.x0, self.p))
        limits, bounds = (
            (self.tensor(self.c_lower), self.tensor(self.c_upper)),
            {"lower": self.tensor(self.lower), "upper": self.tensor(self.upper)},
        )
        return prepare(
            self.loss,
            x0,
            lambda x, p: between(self.rows(x, p), *limits),
            args=(p,),
            batched=batched,
            **bounds,
            **options,
        )

    def optimize(self, **options):
        """Solve all members through the other door, with a closure on the whole batch."""
        from torchtr import TRNLP, between

        x, p = self.tensor(self.x0).clone().requires_grad_(), self.tensor(self.p)
        limits, loss, rows = (
            map(self.tensor, (self.c_lower, self.c_upper)),
            torch.vmap(self.loss),
            torch.vmap(self.rows),
        )
        limits, bounds = list(limits), {"lower": self.tensor(self.lower), "upper": self.tensor(self.upper)}
        optimizer = TRNLP([x], lambda: between(rows(x, p), *limits), batched=True, **bounds, **options)
        return optimizer.solve(lambda: loss(x, p))

    def nlp(self):
        """One member as CasADi's solvers take it."""
        import casadi

        x, p = casadi.SX.sym("x", self.x0.shape[1]), casadi.SX.sym("p", self.p.shape[1])
        loss, rows = self.symbolic(casadi, x, p)
        return {"x": x, "p": p, "f": loss, "g": rows}


def arm(size, device="cpu", dtype=torch.float64):
    """Inverse kinematics of seven links around an obstacle. A few percent have no solution in reach."""
    rng = np.random.default_rng(1)
    reach, angle = rng.uniform(4, 6.5, size), rng.uniform(0.4, 1.4, size)
    obstacle = rng.uniform(2.5, 3.5, size), rng.uniform(-1, -0.3, size)

    def rows(q, p):
        a = q.cumsum(0)
        x, y = a.cos().cumsum(0), a.sin().cumsum(0)
        return torch.cat([torch.stack([x[-1], y[-1]]) - p[:2], (x - p[2]) ** 2 + (y - p[3]) ** 2])

    def symbolic(ca, q, p):
        a = ca.cumsum(q)
        x, y = ca.cumsum(ca.cos(a)), ca.cumsum(ca.sin(a))
        return ca.sumsqr(q), ca.vertcat(x[-1] - p[0], y[-1] - p[1], (x - p[2]) ** 2 + (y - p[3]) ** 2)

    return Family(
        x0=np.full((size, 7), 0.25),
        p=np.column_stack([reach * np.cos(angle), reach * np.sin(angle), *obstacle]),
        lower=np.full(7, -1.0),
        upper=np.full(7, 1.0),
        c_lower=np.r_[0, 0, np.ones(7)],
        c_upper=np.r_[0, 0, np.full(7, np.inf)],
        loss=lambda q, p: (q * q).sum(),
        rows=rows,
        symbolic=symbolic,
        device=device,
        dtype=dtype,
    )


def portfolio(size, device="cpu", dtype=torch.float64):
    """A long-only allocation over 30 assets with a cap on variance."""
    rng, n = np.random.default_rng(2), 30
    factors = rng.normal(size=(n, 4))
    covariance = factors @ factors.T / 4 + np.diag(rng.uniform(0.5, 1.5, n))
    on_device = torch.tensor(covariance, device=device, dtype=dtype)

    def symbolic(ca, w, p):
        return ca.sumsqr(w) - ca.dot(p[:n], w), ca.vertcat(ca.sum1(w), ca.dot(w, covariance @ w) - p[n])

    return Family(
        x0=np.full((size, n), 1 / n),
        p=np.c_[rng.normal(1, 0.5, (size, n)), rng.uniform(0.08, 0.2, size)],
        lower=np.zeros(n),
        upper=np.full(n, 0.2),
        c_lower=np.array([1, -np.inf]),
        c_upper=np.array([1.0, 0]),
        loss=lambda w, p: w @ w - p[:n] @ w,
        rows=lambda w, p: torch.stack([w.sum(), w @ on_device @ w - p[n]]),
        symbolic=symbolic,
        device=device,
        dtype=dtype,
    )


def curve(size, device="cpu", dtype=torch.float64):
    """A Gaussian peak on a sloping baseline, fitted to 24 noisy samples.

    The variables are height, centre, width, offset and slope. The peak's area has a cap, which binds for
    about half of the members, and the baseline may not end below zero.
    """
    rng, t = np.random.default_rng(3), np.linspace(-1, 1, 24)
    truth = rng.uniform([1, -0.3, 0.15, 0.1, -0.1], [2, 0.3, 0.35, 0.4, 0.1], (size, 5))
    on_device = torch.tensor(t, device=device, dtype=dtype)

    def model(exp, t, height, centre, width, offset, slope):
        return height * exp(-(((t - centre) / width) ** 2) / 2) + offset + slope * t

    def rows(x, p):
        return torch.stack([x[0] * x[2] - p[-1], x[3] + x[4], x[3] - x[4]])

    def symbolic(ca, x, p):
        residual = model(ca.exp, ca.DM(t), *ca.vertsplit(x)) - p[:-1]
        return ca.sumsqr(residual), ca.vertcat(x[0] * x[2] - p[-1], x[3] + x[4], x[3] - x[4])

    samples = model(np.exp, t, *truth.T[:, :, None]) + rng.normal(0, 0.05, (size, len(t)))
    return Family(
        x0=np.tile([1, 0, 0.3, 0.2, 0], (size, 1)),
        p=np.c_[samples, truth[:, 0] * truth[:, 2] * rng.uniform(0.8, 1.2, size)],
        lower=np.array([0, -1, 0.05, -np.inf, -np.inf]),
        upper=np.array([np.inf, 1, 1, np.inf, np.inf]),
        c_lower=np.array([-np.inf, 0, 0]),
        c_upper=np.array([0, np.inf, np.inf]),
        loss=lambda x, p: (model(torch.exp, on_device, *x.unbind()) - p[:-1]).square().sum(),
        rows=rows,
        symbolic=symbolic,
        device=device,
        dtype=dtype,
    )


def control(size, device="cpu", dtype=torch.float64):
    """Ten steps of a unicycle that heads for a goal past an obstacle: ten speeds, then ten turn rates."""
    rng, steps, dt = np.random.default_rng(4), 10, 0.3

    def path(u):
        heading, stride = dt * u[steps:].cumsum(0), dt * u[:steps]
        return (stride * heading.cos()).cumsum(0), (stride * heading.sin()).cumsum(0)

    def loss(u, p):
        x, y = path(u)
        return ((x - p[0]) ** 2 + (y - p[1]) ** 2).mean() + 0.05 * u.square().sum()

    def rows(u, p):
        x, y = path(u)
        return (x - p[2]) ** 2 + (y - p[3]) ** 2

    def symbolic(ca, u, p):
        heading, stride = dt * ca.cumsum(u[steps:]), dt * u[:steps]
        x, y = ca.cumsum(stride * ca.cos(heading)), ca.cumsum(stride * ca.sin(heading))
        tracking = (ca.sumsqr(x - p[0]) + ca.sumsqr(y - p[1])) / steps
        return tracking + 0.05 * ca.sumsqr(u), (x - p[2]) ** 2 + (y - p[3]) ** 2

    return Family(
        x0=np.tile(np.repeat([0.2, 0], steps), (size, 1)),
        p=rng.uniform([2, 0.5, 1.1, -0.2], [3, 1.5, 1.6, 0.2], (size, 4)),
        lower=np.repeat([0, -1.0], steps),
        upper=np.repeat([1.2, 1.0], steps),
        c_lower=np.full(steps, 0.5**2),
        c_upper=np.full(steps, np.inf),
        loss=loss,
        rows=rows,
        symbolic=symbolic,
        device=device,
        dtype=dtype,
    )


FAMILIES = {family.__name__: family for family in (arm, portfolio, curve, control)}
