"""Fits linear dynamics to a short, noisy record, under a proof that they are stable.

The proof is a matrix P with eigenvalues between 1 and 30, for which each step shrinks xᵀPx (Lyapunov). P is
a variable too, so the problem is not convex. The record is simulated.

    python examples/stable_dynamics.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch.linalg import eigvals, eigvalsh

from torchtr import between, le, minimize

RADIUS = 0.98
run = Path("runs", "stable_dynamics", time.strftime("%m%d-%H%M%S"))
size = 4 if "--small" in sys.argv else 6

torch.manual_seed(3)
identity = torch.eye(size, dtype=torch.float64)
truth = 0.97 * torch.linalg.qr(torch.randn_like(identity)).Q


def simulate(dynamics, start, steps, noise=0.0):
    states = [start]
    for _ in range(steps):
        states.append(dynamics @ states[-1] + noise * torch.randn_like(start))
    return torch.stack(states)


record = simulate(truth, torch.ones_like(identity[0]), 2 * size, noise=0.5)


def loss(x):
    return (record[:-1] @ x["A"].T - record[1:]).square().mean()


def constraints(x):
    proof = (x["P"] + x["P"].T) / 2
    return {
        "proof": between(eigvalsh(proof), 1, 30),
        "decay": le(eigvalsh(x["A"].T @ proof @ x["A"] - RADIUS**2 * proof), 0),
    }


result = minimize(loss, {"A": 0 * identity, "P": identity}, constraints, log_dir=run)
print(result)
fits = {"least squares": torch.linalg.lstsq(record[:-1], record[1:]).solution.T, "stable": result.x["A"]}
radii = {name: float(eigvals(fit).abs().max()) for name, fit in fits.items()}

figure, (plane, forecast) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
plane.add_patch(plt.Circle((0, 0), 1, fill=False, color="grey"))
for (name, fit), marker in zip(fits.items(), "xo", strict=True):
    print(f"{name}: spectral radius {radii[name]:.3f}, loss {loss({'A': fit}):.4f}")
    plane.plot(eigvals(fit).real, eigvals(fit).imag, marker, label=name)
    forecast.semilogy(simulate(fit, record[-1], 80).norm(dim=1), label=name)
plane.set(aspect="equal", title="Eigenvalues")
forecast.set(xlabel="steps ahead", ylabel="length of the state", title="Forecast")
forecast.legend()
figure.savefig(run / "stability.png", dpi=120)
print(f"Log and plot: {run}")
