"""Fit a model to each of 20,000 voxels in one call, and draw the maps with their standard errors.

In diffusion MRI the signal falls with the weighting b as two exponentials: a fast one from the blood's
perfusion, and a slow one from the water in the tissue (Le Bihan and others, 1988). The slice is simulated,
so the errors can be held against the truth.

    python examples/voxel_fits.py [--device cuda] [--small]
"""

import argparse
import time
from pathlib import Path

import torch

from torchtr import minimize

WEIGHTINGS = [0, 10, 20, 30, 50, 80, 100, 150, 200, 400, 600, 800, 1000]  # b, in s/mm²
START = {"signal": 1000, "fraction": 0.1, "perfusion": 0.02, "diffusion": 1e-3}
LOWER = {"signal": 0, "fraction": 0, "perfusion": 4e-3, "diffusion": 1e-4}
UPPER = {"fraction": 0.7, "perfusion": 0.3, "diffusion": 3e-3}
NOISE = 10.0


def model(p, b):
    fast, slow = (-b * p["perfusion"]).exp(), (-b * p["diffusion"]).exp()
    return p["signal"] * (p["fraction"] * fast + (1 - p["fraction"]) * slow)


def simulate(height, width, b):
    """An organ with a lesion that has little blood. Returns the true parameters and the noisy signals."""
    y, x = torch.cartesian_prod(*(torch.linspace(-1, 1, count, dtype=b.dtype) for count in (height, width))).T
    organ, lesion = (x / 0.8) ** 2 + (y / 0.7) ** 2 < 1, (x - 0.3) ** 2 + (y + 0.1) ** 2 < 0.06
    truth = {
        "signal": 1000 + 300 * x,
        "fraction": 0.1 + 0.2 * organ - 0.28 * lesion,
        "perfusion": 0.03 + 0.02 * organ.double(),
        "diffusion": 1e-3 * (1 + 0.5 * organ - 0.8 * lesion),
    }
    truth = {name: values.to(b) for name, values in truth.items()}
    noise = torch.randn(len(x), len(b), generator=torch.Generator().manual_seed(0), dtype=b.dtype)
    return truth, torch.vmap(model, (0, None))(truth, b) + NOISE * noise.to(b)


def fit(signals, b, **options):
    def squares(p, measured):  # written for one voxel
        return (model(p, b) - measured).square().sum()

    start = {name: signals.new_full((len(signals),), value) for name, value in START.items()}
    return minimize(
        squares,
        start,
        args=(signals,),
        lower=LOWER,
        upper=UPPER,
        batched=True,
        errors="least_squares",
        **options,
    )


def draw(result, shape, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, len(START), figsize=(14, 5), layout="constrained")
    for name, column in zip(START, axes.T, strict=True):
        maps = {name: result.x[name], "its standard error": result.standard_errors[name]}
        for panel, (title, values), colours in zip(column, maps.items(), ("viridis", "magma"), strict=True):
            top = values[values.isfinite()].quantile(0.97).item()
            # An infinite error, where the data do not determine the parameter, is left white.
            image = panel.imshow(values.view(shape).cpu(), colours, vmax=top, interpolation="nearest")
            panel.set(title=title, xticks=[], yticks=[])
            figure.colorbar(image, shrink=0.8)
    figure.savefig(path, dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Fit a model to each voxel of a slice.")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--small", action="store_true", help="500 voxels")
    arguments = parser.parse_args()
    run = Path("runs", "voxel_fits", time.strftime("%m%d-%H%M%S"))

    shape = (20, 25) if arguments.small else (125, 160)
    b = torch.tensor(WEIGHTINGS, dtype=torch.float64, device=arguments.device)
    truth, signals = simulate(*shape, b)
    result = fit(signals, b, log_dir=run, progress=True)
    print(result)
    # With nine degrees of freedom, Student's t puts 66% within one standard error.
    covered = {
        name: ((result.x[name] - truth[name]).abs() <= errors).double().mean().item()
        for name, errors in result.standard_errors.items()
    }
    print(
        "Within one standard error of the truth:",
        ", ".join(f"{name} {share:.0%}" for name, share in covered.items()),
    )
    draw(result, shape, run / "maps.png")
    print(f"Log and plot: {run}")
