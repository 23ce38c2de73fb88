"""The user's bounds as two float64 rows for each member."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..batch import perturbation_direction
from ..batch.conversion import to_limits
from ..batch.devices import move
from ..compiler import fused
from .variables import Variables

Bounds = tuple[Tensor, Tensor]


def has_bounds(bounds: Bounds) -> bool:
    lower, upper = bounds
    return bool(lower.stride(1)) and bool((lower > -math.inf).any() | (upper < math.inf).any())


class BoundsReader:
    """Checks the bounds that the user gives for each of the `variables`' tensors."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._numbers: tuple[list[Any], Bounds] | None = None

    def read(self, lowers: Sequence[Any], uppers: Sequence[Any]) -> Bounds:
        """Read each tensor's bounds as two (members, n) tensors, of values that its dtype can hold."""
        given = [*lowers, *uppers]
        if not all(bound is None or isinstance(bound, Real) for bound in given):
            return self._build(lowers, uppers)
        # TRNLP asks at every step, and for a large model building them takes longer than the step.
        if self._numbers is None or self._numbers[0] != given:
            self._numbers = given, self._build(lowers, uppers)
        return self._numbers[1]

    def _build(self, lowers: Sequence[Any], uppers: Sequence[Any]) -> Bounds:
        variables = self._variables
        if variables.count > 1 and all(bound is None for bound in (*lowers, *uppers)):
            infinity = torch.full((1, 1), math.inf, dtype=torch.float64, device=variables.device)
            return (-infinity).expand(variables.size, variables.count), infinity.expand(
                variables.size, variables.count
            )
        sides = []
        for index, (name, dtype) in enumerate(zip(variables.names, variables.dtypes, strict=True)):
            lower = self._convert("lower", lowers[index], -math.inf, index)
            upper = self._convert("upper", uppers[index], math.inf, index)
            if not bool(((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all()):
                raise ValueError(_bad_bounds(name, lower, upper))
            if dtype.is_floating_point and dtype != torch.float64:
                lower, upper = _round_inward(lower, upper, dtype)
            sides.append((lower, upper))
        members = variables.size if any(len(side) != 1 for pair in sides for side in pair) else 1
        lower, upper = (torch.cat([pair[side].expand(members, -1) for pair in sides], 1) for side in (0, 1))
        return lower.expand(variables.size, -1), upper.expand(variables.size, -1)

    def _convert(self, option: str, bound: Any, absent: float, index: int) -> Tensor:
        """Give one bound as (members, width), or as (1, width) where the members share it."""
        variables = self._variables
        name, shape, width = variables.names[index], variables.shapes[index], variables.widths[index]
        if bound is not None and variables.dtypes[index].is_complex:
            raise ValueError(
                f"`{option}` cannot order the complex {name}; constrain its .real, .imag or .abs()"
            )
        if bound is None or isinstance(bound, Real):
            value = absent if bound is None else float(bound)
            return torch.full((1, width), value, dtype=torch.float64, device=variables.device)
        if isinstance(bound, Tensor) and bound.dim() and bound.device != variables.device:
            raise ValueError(
                f"`{option}` is on {bound.device} but {name} is on {variables.device}; move it there"
            )
        bound = to_limits(bound, absent, f"`{option}`", variables.device).detach()
        leading = (variables.size,) if variables.batched and bound.dim() > len(shape) else ()
        try:
            return bound.expand(leading + shape).reshape(math.prod(leading), width)
        except RuntimeError:
            raise ValueError(
                f"`{option}` has shape {tuple(bound.shape)}, which does not broadcast to {name}'s "
                f"{leading + shape}; give each tensor a bound of its own shape"
            ) from None


class VariableBounds:
    """The bounds in force, and the ways to stay within them. `members` names the rows of each `x`."""

    def __init__(self, variables: Variables, whole: Bounds) -> None:
        self._variables = variables
        self.whole = whole  # those of all members
        self._copies: dict[str, tuple[Bounds, Bounds]] = {}  # the last of each kind, with its original

    def project(self, x: Tensor, members: Tensor) -> Tensor:
        """Find the nearest point within the bounds that the user's tensors can hold."""
        return self._variables.round(torch.clamp(x, *self.select(members)))

    def perturb(self, x: Tensor, members: Tensor, shift: Tensor) -> Tensor:
        """Add `shift` to x, with each entry turned round that would leave the bounds."""
        return self._variables.round(_shift_inside(x, shift, self.select(members)))

    def probe(self, x: Tensor, members: Tensor, distance: float = 0.01) -> Tensor:
        """Find a point at this relative distance, by default far above rounding and yet near."""
        return self.perturb(x, members, distance * perturbation_direction(x) * x.abs().clamp_min(1.0))

    def select(self, members: Tensor) -> Bounds:
        """Pick the lower and upper bounds of these members, on the members' device."""
        bounds = self.whole
        if members.device != bounds[0].device:
            bounds = self._look_up("host", bounds) or self._copy_to(members.device, bounds)
        (lower, upper), size = bounds, len(members)
        if len(lower) == size == 1:
            return bounds
        if lower.stride(0):
            return lower[members], upper[members]
        # The kernels need bounds that all members share written out.
        if (written := self._look_up("shared", bounds)) is None or len(written[0]) < size:
            written = lower[:1].repeat(size, 1), upper[:1].repeat(size, 1)
            self._copies["shared"] = bounds, written
        return written[0][:size], written[1][:size]

    def _copy_to(self, device: torch.device, bounds: Bounds) -> Bounds:
        rows = slice(None if bounds[0].stride(0) else 1)
        lower, upper = move((bounds[0][rows], bounds[1][rows]), device)
        self._copies["host"] = bounds, (lower.expand(bounds[0].shape), upper.expand(bounds[1].shape))
        return self._copies["host"][1]

    def _look_up(self, kind: str, bounds: Bounds) -> Bounds | None:
        known = self._copies.get(kind)
        return known[1] if known and known[0][0] is bounds[0] and known[0][1] is bounds[1] else None


@fused
def _shift_inside(x: Tensor, shift: Tensor, bounds: Bounds) -> Tensor:
    lower, upper = bounds
    leaves = (x + shift < lower) | (x + shift > upper)
    return torch.where(leaves, x - shift, x + shift).clamp(lower, upper)


def _round_inward(lower: Tensor, upper: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Round to `dtype` without leaving the interval, unless it holds no such number at all."""
    least, most = lower.to(dtype), upper.to(dtype)
    least = torch.where(least < lower, least.nextafter(torch.full_like(least, math.inf)), least)
    most = torch.where(most > upper, most.nextafter(torch.full_like(most, -math.inf)), most)
    empty = least > most
    return torch.where(empty, lower.to(dtype), least).double(), torch.where(
        empty, lower.to(dtype), most
    ).double()


def _bad_bounds(name: str, lower: Tensor, upper: Tensor) -> str:
    for option, bound in (("lower", lower), ("upper", upper)):
        if bool(bound.isnan().any()):
            return f"`{option}` holds NaN for {name}; use ±inf or None where there is no bound"
    lower, upper = torch.broadcast_tensors(lower, upper)
    wrong = (lower > upper) | (lower == math.inf) | (upper == -math.inf)
    return (
        f"no value of {name} lies between `lower` = {float(lower[wrong][0]):g} and `upper` = "
        f"{float(upper[wrong][0]):g}; make lower ≤ upper (equal bounds fix a variable)"
    )
