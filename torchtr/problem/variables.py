"""The user's tensors as one float64 row for each member."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..batch.devices import has_double
from ..internals.torch_names import is_sharded

VARIABLE_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
HALF_DTYPES = (torch.bfloat16, torch.float16)  # Steps on minibatches keep a copy of these in float32.


def is_double(epsilon: float) -> bool:
    return epsilon <= sys.float_info.epsilon


def to_real(tensor: Tensor) -> Tensor:
    return torch.stack([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor


class Variables:
    """The layout of the tensors to solve for. A complex entry counts as two variables."""

    def __init__(
        self, tensors: Sequence[Tensor], names: list[str], batched: bool, keys: Any, allows_half: bool = False
    ) -> None:
        """Check the tensors.

        The user sees them as a dict with these `keys`, as a `list`, or for None as one.
        """
        _check(tensors, names, batched)
        check_dtypes(tensors, names, allows_half)
        self.tensors, self.names, self.keys = list(tensors), names, keys
        self.batched = batched
        self.device = tensors[0].device
        self.size = len(tensors[0]) if batched else 1
        self.shapes = [tuple(tensor.shape[batched:]) for tensor in tensors]
        self.dtypes = [tensor.dtype for tensor in tensors]
        self.widths = [math.prod(tensor.shape[batched:]) * (1 + tensor.is_complex()) for tensor in tensors]
        self.count = sum(self.widths)
        self.epsilon = max(torch.finfo(dtype).eps for dtype in self.dtypes)
        has_double_entries = {torch.float64, torch.complex128} & set(self.dtypes)
        self.real_dtype = torch.float64 if has_double_entries else torch.float32  # that can hold them all
        # What stored state must share with these variables. The keys are stored too.
        self.layout = {
            "batch size": self.size if batched else None,
            "parameter shapes": [list(shape) for shape in self.shapes],
            "variable count": self.count,
        }
        if not self.count:
            raise ValueError("the parameters have no entries; give at least one variable to solve for")

    def flatten(self, tensors: Sequence[Tensor], leading: tuple[int, ...]) -> Tensor:
        """Flatten tensors that are laid out like the variables to (*leading, n).

        It may share their memory.
        """
        parts = [
            to_real(tensor).reshape(*leading, width)
            for tensor, width in zip(tensors, self.widths, strict=True)
        ]
        return (parts[0] if len(parts) == 1 else torch.cat(parts, -1)).double()

    def unflatten(self, x: Tensor) -> list[Tensor]:
        """Turn (members, n) into tensors of the user's shapes and dtypes. They may share its memory."""
        leading = (len(x),) if self.batched else ()
        parts = x.split(self.widths, 1) if len(self.widths) > 1 else [x]
        return [
            torch.complex(*part.reshape(*leading, *shape, 2).unbind(-1)).to(dtype)
            if dtype.is_complex
            else _convert(part.reshape(*leading, *shape) if shape else part.reshape(leading), dtype)
            for part, shape, dtype in zip(parts, self.shapes, self.dtypes, strict=True)
        ]

    def arrange(self, tensors: Sequence[Tensor]) -> Any:
        """Arrange tensors in the form that the user gave."""
        if self.keys is None:
            return tensors[0]
        return list(tensors) if self.keys is list else dict(zip(self.keys, tensors, strict=True))

    def read(self) -> Tensor:
        """Read a copy of the point that the tensors hold. In a batch, one that is not finite fails alone."""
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
        """Give the nearest point that the tensors can hold."""
        return x if is_double(self.epsilon) else self.flatten(self.unflatten(x), (len(x),))


def _convert(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    return tensor if tensor.dtype == dtype else tensor.to(dtype)  # Even doing nothing takes `to` a while.


def check_dtypes(tensors: Sequence[Tensor], names: Sequence[str], allows_half: bool) -> None:
    for tensor, name in zip(tensors, names, strict=True):
        if tensor.dtype not in VARIABLE_DTYPES and not (allows_half and tensor.dtype in HALF_DTYPES):
            other = ", or take only steps, with minibatch=True" if tensor.dtype in HALF_DTYPES else ""
            raise TypeError(
                f"{name} is {tensor.dtype}, whose precision is too low to compare the losses of two "
                f"nearby points; convert it with .float() or .double(){other}"
            )


def _check(tensors: Sequence[Tensor], names: Sequence[str], batched: bool) -> None:
    if not tensors:
        raise ValueError("there is nothing to solve for; pass at least one tensor that requires grad")
    for tensor, name in zip(tensors, names, strict=True):
        if is_sharded(tensor):
            raise TypeError(
                f"{name} is sharded, as by FSDP or as a DTensor, but each of TRNLP's steps needs whole "
                "parameters; use DistributedDataParallel, and a LoRA if the model is too large for that"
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
