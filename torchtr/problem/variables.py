"""The user's tensors as one float64 row for each member, with the bounds on that row."""

import math
import sys
from collections.abc import Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from ..batch.conversion import to_limits
from ..batch.devices import has_double

DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
Bounds = tuple[Tensor, Tensor]


def is_double(epsilon: float) -> bool:
    return epsilon <= sys.float_info.epsilon


def to_real(tensor: Tensor) -> Tensor:
    return torch.stack([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor


class Variables:
    """The layout of the tensors to solve for. A complex entry counts as two variables."""

    def __init__(self, tensors: Sequence[Tensor], names: list[str], batched: bool, keys: Any) -> None:
        """The user sees the tensors as a dict with these `keys`, as a `list`, or for None as one."""
        _check(tensors, names, batched)
        self.tensors, self.names, self.keys = list(tensors), names, keys
        self.batched = batched
        self.device = tensors[0].device
        self.size = len(tensors[0]) if batched else 1
        self.shapes = [tuple(tensor.shape[batched:]) for tensor in tensors]
        self.dtypes = [tensor.dtype for tensor in tensors]
        self.widths = [math.prod(tensor.shape[batched:]) * (1 + tensor.is_complex()) for tensor in tensors]
        self.count = sum(self.widths)
        self.epsilon = max(torch.finfo(dtype).eps for dtype in self.dtypes)
        # What stored state must share with these variables. The keys are stored too.
        self.layout = {
            "batch size": self.size if batched else None,
            "parameter shapes": [list(shape) for shape in self.shapes],
            "variable count": self.count,
        }
        self._numbers: tuple[list[Any], Bounds] | None = None
        if not self.count:
            raise ValueError("the parameters have no entries; give at least one variable to solve for")

    def flatten(self, tensors: Sequence[Tensor], leading: tuple[int, ...]) -> Tensor:
        """Tensors laid out like the variables, as (*leading, n). It may share their memory."""
        parts = [
            to_real(tensor).reshape(*leading, width)
            for tensor, width in zip(tensors, self.widths, strict=True)
        ]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).double()

    def unflatten(self, x: Tensor) -> list[Tensor]:
        """(members, n) as tensors of the user's shapes and dtypes. They may share its memory."""
        leading = (len(x),) if self.batched else ()
        parts = x.split(self.widths, 1) if len(self.widths) > 1 else [x]
        return [
            torch.complex(*part.reshape(*leading, *shape, 2).unbind(-1)).to(dtype)
            if dtype.is_complex
            else part.reshape(leading + shape).to(dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        ]

    def arrange(self, tensors: Sequence[Tensor]) -> Any:
        """Tensors in the form that the user gave."""
        if self.keys is None:
            return tensors[0]
        return list(tensors) if self.keys is list else dict(zip(self.keys, tensors, strict=True))

    def read(self) -> Tensor:
        """A copy of the point that the tensors hold. In a batch, one that is not finite fails alone."""
        x = self.flatten([tensor.detach() for tensor in self.tensors], (self.size,)).clone()
        self.check_finite(x)
        return x

    def check_finite(self, x: Tensor) -> None:
        if not self.batched and not bool(x.isfinite().all()):
            name = self.names[[bool(tensor.isfinite().all()) for tensor in self.tensors].index(False)]
            raise ValueError(f"{name} holds NaN or infinity; start from finite values")

    def write(self, x: Tensor) -> None:
        for tensor, part in zip(self.tensors, self.unflatten(x), strict=True):
            with torch.inference_mode() if tensor.is_inference() else torch.no_grad():
                tensor.copy_(part)
        torch.clear_autocast_cache()  # It holds copies of the old values.

    def round(self, x: Tensor) -> Tensor:
        """The nearest point that the tensors can hold."""
        return x if is_double(self.epsilon) else self.flatten(self.unflatten(x), (len(x),))

    def bounds(self, lowers: Sequence[Any], uppers: Sequence[Any]) -> Bounds:
        """Each tensor's bounds as two (members, n) tensors, of values that its dtype can hold."""
        given = [*lowers, *uppers]
        if not all(bound is None or isinstance(bound, Real) for bound in given):
            return self._build_bounds(lowers, uppers)
        # TRNLP asks at every step, and for a large model building them takes longer than the step.
        if self._numbers is None or self._numbers[0] != given:
            self._numbers = given, self._build_bounds(lowers, uppers)
        return self._numbers[1]

    @staticmethod
    def has_bounds(bounds: Bounds) -> bool:
        return bool(bounds[0].stride(1)) and bool(
            (bounds[0] > -math.inf).any() | (bounds[1] < math.inf).any()
        )

    def _build_bounds(self, lowers: Sequence[Any], uppers: Sequence[Any]) -> Bounds:
        if self.count > 1 and all(bound is None for bound in (*lowers, *uppers)):
            infinity = torch.full((1, 1), math.inf, dtype=torch.float64, device=self.device)
            return (-infinity).expand(self.size, self.count), infinity.expand(self.size, self.count)
        sides = []
        for index, (name, dtype) in enumerate(zip(self.names, self.dtypes, strict=True)):
            lower = self._bound("lower", lowers[index], -math.inf, index)
            upper = self._bound("upper", uppers[index], math.inf, index)
            if not bool(((lower <= upper) & (lower < math.inf) & (upper > -math.inf)).all()):
                raise ValueError(_bad_bounds(name, lower, upper))
            if dtype == torch.float32:
                lower, upper = _round_inward(lower, upper)
            sides.append((lower, upper))
        members = self.size if any(len(side) != 1 for pair in sides for side in pair) else 1
        lower, upper = (torch.cat([pair[side].expand(members, -1) for pair in sides], 1) for side in (0, 1))
        return lower.expand(self.size, -1), upper.expand(self.size, -1)

    def _bound(self, option: str, bound: Any, absent: float, index: int) -> Tensor:
        """One bound as (members, width), or as (1, width) where the members share it."""
        name, shape, width = self.names[index], self.shapes[index], self.widths[index]
        if bound is not None and self.dtypes[index].is_complex:
            raise ValueError(
                f"`{option}` cannot order the complex {name}; constrain its .real, .imag or .abs()"
            )
        if bound is None or isinstance(bound, Real):
            value = absent if bound is None else float(bound)
            return torch.full((1, width), value, dtype=torch.float64, device=self.device)
        if isinstance(bound, Tensor) and bound.dim() and bound.device != self.device:
            raise ValueError(f"`{option}` is on {bound.device} but {name} is on {self.device}; move it there")
        bound = to_limits(bound, absent, f"`{option}`", self.device).detach()
        leading = (self.size,) if self.batched and bound.dim() > len(shape) else ()
        try:
            return bound.expand(leading + shape).reshape(math.prod(leading), width)
        except RuntimeError:
            raise ValueError(
                f"`{option}` has shape {tuple(bound.shape)}, which does not broadcast to {name}'s "
                f"{leading + shape}; give each tensor a bound of its own shape"
            ) from None


def _round_inward(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Round to float32 without leaving the interval, unless it holds no float32 at all."""
    least, most = lower.float(), upper.float()
    least = torch.where(least < lower, least.nextafter(torch.full_like(least, math.inf)), least)
    most = torch.where(most > upper, most.nextafter(torch.full_like(most, -math.inf)), most)
    empty = least > most
    return torch.where(empty, lower.float(), least).double(), torch.where(empty, lower.float(), most).double()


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


def _check(tensors: Sequence[Tensor], names: Sequence[str], batched: bool) -> None:
    if not tensors:
        raise ValueError("there is nothing to solve for; pass at least one tensor that requires grad")
    for tensor, name in zip(tensors, names, strict=True):
        if tensor.dtype not in DTYPES:
            raise TypeError(
                f"{name} is {tensor.dtype}, whose precision is too low to compare the losses of two "
                "nearby points; convert it with .float() or .double()"
            )
        if tensor.device != tensors[0].device:
            raise ValueError(
                f"{name} is on {tensor.device} but {names[0]} is on {tensors[0].device}; "
                "move all parameters to one device"
            )
        if not tensor.is_cpu and tensor is tensors[0] and not has_double(tensor.device):
            raise TypeError(
                f"{name} is on {tensor.device}, which has no float64 for the solver's algebra; "
                "move the parameters and their data to the CPU, with .cpu()"
            )
        if batched and (not tensor.dim() or len(tensor) != len(tensors[0])):
            raise ValueError(
                f"with batched=True all parameters need the same leading batch dimension, but {name} has "
                f"shape {tuple(tensor.shape)}; add that dimension, or drop batched=True"
            )
