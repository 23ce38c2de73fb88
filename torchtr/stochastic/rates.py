"""The learning rates and AdamW's other settings, where the user gives them (Loshchilov and Hutter, 2019)."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple


class Rate(NamedTuple):
    """What a parameter's group says. Without an `lr` the step size is found, and only the decay counts."""

    lr: float | None = None
    weight_decay: float = 0.0
    betas: tuple[float, float] = (0.9, 0.999)
    eps: float = 1e-8


class Clock(NamedTuple):
    """A parameter's steps under an `lr`, and the bias corrections that its two moments have had."""

    steps: int = 0
    first: float = 0.0
    second: float = 0.0


class Stretch(NamedTuple):
    """Neighbouring parameters that are treated alike in one step."""

    parameters: range
    rate: Rate
    is_idle: bool  # AdamW passes over a parameter that has no gradient.
    first: tuple[float, float]  # the weights of the old momentum and of the gradient
    second: tuple[float, float]  # and the same for the squares


def advance_clocks(clocks: Sequence[Clock], rates: Sequence[Rate], reached: Sequence[bool]) -> list[Clock]:
    """Count a step for each parameter that has an `lr` and that a gradient has `reached`."""
    return [
        Clock(clock.steps + 1, *(1 - beta ** (clock.steps + 1) for beta in rate.betas))
        if rate.lr is not None and is_reached
        else clock
        for clock, rate, is_reached in zip(clocks, rates, reached, strict=True)
    ]


def find_stretches(
    rates: Sequence[Rate],
    clocks: tuple[Sequence[Clock], Sequence[Clock]],
    shares: tuple[float, float],
) -> list[Stretch]:
    """Merge the parameters into stretches, from their `clocks` before and after this step.

    The moments are kept with their bias corrected. Without an `lr` the gradient has these `shares` in them.
    """
    stretches, first = [], 0
    for (rate, old, new), alike in groupby(zip(rates, *clocks, strict=True)):
        last, is_idle = first + len(list(alike)), rate.lr is not None and old == new
        if is_idle:
            weights = [(1.0, 0.0)] * 2
        elif rate.lr is None:
            weights = [(1 - share, share) for share in shares]
        else:
            pairs = zip(rate.betas, (old.first, old.second), (new.first, new.second), strict=True)
            weights = [(beta * before / now, (1 - beta) / now) for beta, before, now in pairs]
        stretches.append(Stretch(range(first, last), rate, is_idle, *weights))
        first = last
    return stretches
