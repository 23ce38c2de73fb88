"""The exact line search on a soft program's objective, which is convex and piecewise quadratic."""

import torch
from torch import Tensor

SEARCHES = 30  # Newton's method on a line takes a few, and bisection backs it up.


def search_line(slope: float, curvature: float, rows: tuple[Tensor, ...], penalty: float) -> float:
    """The t ≥ 0 that minimises slope·t + ½curvature·t² + ½μ‖violation of low ≤ values + t·change ≤ high‖²."""
    (values, change, low, high), length, short, long = rows, 0.0, 0.0, torch.inf
    for _ in range(SEARCHES):
        moved = torch.add(values, change, alpha=length)
        excess = moved - moved.clamp(low, high)
        first = slope + length * curvature + penalty * float(excess @ change)
        second = curvature + penalty * float(change.square() @ ((excess != 0) | (low == high)).to(change))
        short, long = (length, long) if first < 0 else (short, length)
        if not (second > 0 and long > 0 and abs(first) > 1e-9 * length * second):
            break
        length -= first / second
        length = length if short < length < long else (short + long) / 2
    return length
