"""The options that both front doors take, checked once."""

from __future__ import annotations

import difflib
import math
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import torch

from .qp import has_qpth

CHOICES = {
    "hessian": ("auto", "exact", "bfgs", "lbfgs"),
    "qp": ("auto", "qpth", "native"),
    "variant": ("robust", "paper"),
    "norm": ("inf", "l1", None),
}


@dataclass(frozen=True)
class Options:
    """See docs/api.md. None stands for a value that is chosen from the problem."""

    lower: Any = None
    upper: Any = None
    batched: bool = False
    hessian: str = "auto"
    qp: str = "auto"
    variant: str = "robust"
    radius: float | None = None
    penalty: float | None = None
    norm: str | None = None
    tol: float | None = None
    max_iter: int = 2000
    compile: bool | None = None
    log_dir: str | os.PathLike[str] | None = None
    writer: Any = None
    log_every: int = 1
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    process_group: Any = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """The options from keyword arguments."""
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                mend = f"did you mean `{close[0]}`?" if close else f"the options are {', '.join(known)}"
                raise TypeError(f"unknown option `{name}`; {mend}")
        return cls(**{name: value for name, value in given.items() if value is not None or name in CHOICES})

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"`{name}` must be one of {choices}, but got {getattr(self, name)!r}")
        for name in ("radius", "penalty", "tol"):
            value = getattr(self, name)
            if value is not None and (
                isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf
            ):
                raise ValueError(f"`{name}` must be a positive finite number or None, but got {value!r}")
        check_count("max_iter", self.max_iter, 0)
        check_count("log_every", self.log_every, 1)
        for name in ("batched", "progress"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"`{name}` must be True or False, but got {getattr(self, name)!r}")
        if self.compile is not None and not isinstance(self.compile, bool):
            raise TypeError(f"`compile` must be True, False or None, but got {self.compile!r}")
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"`callback` must be a function of the Result, but got {self.callback!r}")
        if self.log_dir is not None and not isinstance(self.log_dir, str | os.PathLike):
            raise TypeError(f"`log_dir` must be the path of a folder, but got {self.log_dir!r}")
        if self.writer is not None and not hasattr(self.writer, "add_scalar"):
            raise TypeError(
                f"`writer` must be a SummaryWriter, but got {self.writer!r}; a folder goes in `log_dir`"
            )
        if self.writer is not None and self.log_dir is not None:
            raise ValueError("got both `log_dir` and `writer`; give one of them")
        group = self.process_group
        if group is not None and not isinstance(group, torch.distributed.ProcessGroup):
            raise TypeError(
                f"`process_group` must be a group that this process belongs to, but got {group!r}; "
                "call torch.distributed.init_process_group and pass torch.distributed.group.WORLD"
            )
        if self.qp == "qpth" and not has_qpth():
            raise ValueError(
                "`qp` is 'qpth', which is not installed; install qpth==0.0.18 or use qp='native'"
            )


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, but got {value!r}")
