"""The options that both front doors take, checked once."""

from __future__ import annotations

import difflib
import inspect
import math
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict, TypeVar, get_args

import torch
from numpy.typing import ArrayLike

from .qp import has_qpth
from .result import Result

HessianOption = Literal["auto", "exact", "bfgs", "lbfgs"]
QpOption = Literal["auto", "qpth", "native"]
VariantOption = Literal["robust", "paper"]
NormOption = Literal["inf", "l1"]
ErrorsOption = Literal["least_squares", "likelihood"]
Bound = torch.Tensor | ArrayLike | Sequence[float | None] | None
Door = TypeVar("Door", bound=Callable[..., Any])

CHOICES = {"hessian": get_args(HessianOption), "qp": get_args(QpOption), "variant": get_args(VariantOption)}
CHOICES |= {"norm": (*get_args(NormOption), None), "errors": (*get_args(ErrorsOption), None)}
# What to say to those who bring an option of torch.optim or of SciPy.
FOREIGN_OPTIONS = {
    "bounds": "give the bounds as `lower` and `upper`",
    **dict.fromkeys(("jac", "hess"), "autograd takes the derivatives, so leave it out"),
}
# AdamW's settings, each with what to do instead on a fixed problem.
RATE_OPTIONS = {
    "lr": "there is no learning rate, since the solver sets the length of each step, so leave it out",
    "weight_decay": "add the squared weights to the loss",
    **dict.fromkeys(("betas", "eps"), "leave it out"),
}


class KeywordOptions(TypedDict, total=False):
    """
    lower, upper: Hard bounds on the variables: numbers, tensors, arrays, pandas objects or lists, which
        broadcast. None is no bound. No function is ever evaluated outside them.
    batched: Solve many independent problems at once, along a leading dimension. Default False.
    minibatch: For `TRNLP`: whether each `step` brings other data. By default that is detected.
    lr, weight_decay, betas, eps: AdamW's, with minibatch=True. Each may also stand in a parameter group.
        Without `lr` the step size is found. The weight decay is zero by default.
    errors: Give the Result `standard_errors` and a `covariance`. "least_squares" estimates the noise from the
        residuals of a sum of squares, and "likelihood" takes the loss as a negative log-likelihood.
    multiplier_grad: Give the Result's `multipliers` and `bound_multipliers` gradients too. Default False.
    device_kernel: Solve on an NVIDIA GPU in one kernel, with a thread for each member. Default False.
    hessian: "auto" (the default) chooses by size among "exact", "bfgs" and "lbfgs", and fits a sum of squares
        by Gauss-Newton's method.
    qp: The subproblems' back end: "auto" is "native" (a compiled kernel) on a CPU, and "qpth" elsewhere.
    variant: "robust" (the default), or "paper" for the algorithm as it was published.
    radius, penalty: The first trust-region radius and penalty. By default the derivatives decide.
    norm: "inf" or "l1" fixes the norm of the penalty function. By default L1 is tried if L∞ fails.
    tol: The tolerance of the KKT conditions. By default 1e-8 in float64 and 1e-5 in float32, or, once
        progress has ended, 1e-6 and 1e-3.
    max_iter, max_time: Iterations (2000) and seconds (no limit), after which a run ends at its best point.
    domain_errors: A tuple of exception classes by which the functions refuse a point, such as an ODE
        integrator's. A trial point that raises one is rejected, as one that gives NaN is.
    callback: Called with the Result after each iteration. A true value stops the run.
    log_dir, writer, log_every: A folder or a SummaryWriter for TensorBoard, and the iterations between rows.
    progress: Draw a progress bar. Default False.
    process_group: A torch.distributed group to share the work with.
    compile: Whether to trace the functions. True also spares most of their calls, as large batches do.
    """

    lower: Bound | Mapping[Any, Bound]
    upper: Bound | Mapping[Any, Bound]
    batched: bool
    minibatch: bool | None
    lr: float | torch.Tensor | None
    weight_decay: float
    betas: tuple[float, float]
    eps: float
    errors: ErrorsOption | None
    multiplier_grad: bool
    device_kernel: bool
    hessian: HessianOption
    qp: QpOption
    variant: VariantOption
    radius: float | None
    penalty: float | None
    norm: NormOption | None
    tol: float | None
    max_iter: int
    max_time: float | None
    domain_errors: tuple[type[Exception], ...]
    compile: bool | None
    log_dir: str | os.PathLike[str] | None
    writer: object
    log_every: int
    progress: bool
    callback: Callable[[Result[Any]], object] | None
    process_group: torch.distributed.ProcessGroup | None


def describe_options(door: Door) -> Door:
    """Add the options to a docstring, since the wheel has no manual."""
    if door.__doc__ and KeywordOptions.__doc__:
        options = textwrap.indent(inspect.cleandoc(KeywordOptions.__doc__), "    ")
        door.__doc__ = f"{inspect.cleandoc(door.__doc__)}\n\nKeyword Args:\n{options}"
    return door


@dataclass(frozen=True)
class Options:
    """The KeywordOptions, with their defaults. None stands for a value that is chosen from the problem."""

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
    max_time: float | None = None
    compile: bool | None = None
    log_dir: str | os.PathLike[str] | None = None
    writer: Any = None
    log_every: int = 1
    progress: bool = False
    callback: Callable[[Any], Any] | None = None
    process_group: Any = None
    minibatch: bool | None = None
    domain_errors: tuple[type[Exception], ...] = ()
    lr: float | torch.Tensor | None = None
    weight_decay: float | None = None
    betas: tuple[float, float] | None = None
    eps: float | None = None
    errors: str | None = None
    multiplier_grad: bool = False
    device_kernel: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Give the options from keyword arguments."""
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                close = difflib.get_close_matches(name, known, n=1)
                mend = f"did you mean `{close[0]}`?" if close else f"the options are {', '.join(known)}"
                raise TypeError(f"unknown option `{name}`; {FOREIGN_OPTIONS.get(name, mend)}")
        return cls(**{name: value for name, value in given.items() if value is not None or name in CHOICES})

    @property
    def reports(self) -> bool:
        """Whether a log or a progress bar follows the iterations."""
        return self.progress or self.logs

    @property
    def is_followed(self) -> bool:
        """Whether anything must see the iterations: a report, a callback or another process."""
        return self.reports or self.callback is not None or self.process_group is not None

    @property
    def logs(self) -> bool:
        return self.log_dir is not None or self.writer is not None

    @property
    def rates(self) -> dict[str, Any]:
        """Those of AdamW's settings that were given."""
        return {name: getattr(self, name) for name in RATE_OPTIONS if getattr(self, name) is not None}

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"`{name}` must be one of {choices}, but got {getattr(self, name)!r}")
        for name in ("radius", "penalty", "tol", "max_time"):
            check_positive(name, getattr(self, name))
        check_count("max_iter", self.max_iter, 0)
        check_count("log_every", self.log_every, 1)
        for name in ("batched", "progress", "multiplier_grad", "device_kernel"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"`{name}` must be True or False, but got {getattr(self, name)!r}")
        for name in ("compile", "minibatch"):
            if not isinstance(getattr(self, name), bool | None):
                raise TypeError(f"`{name}` must be True, False or None, but got {getattr(self, name)!r}")
        check_rates(self.rates, self.minibatch is True)
        if self.minibatch:
            check_errors_on_minibatches(self)
        errors = self.domain_errors
        if not (isinstance(errors, tuple) and all(_is_exception_class(error) for error in errors)):
            raise TypeError(
                f"`domain_errors` must be a tuple of exception classes, but got {errors!r}; "
                "write domain_errors=(SomeError,)"
            )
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
                "`qp` is 'qpth', which is not installed; use qp='native', or run "
                "`pip install cvxpy` and `pip install --no-deps qpth==0.0.18`"
            )


def _is_exception_class(given: object) -> bool:
    return isinstance(given, type) and issubclass(given, Exception)


def check_errors_on_minibatches(options: Options) -> None:
    if options.errors is not None:
        raise ValueError(
            f"errors={options.errors!r} needs a solution on all the data, but the steps bring minibatches; "
            "train without `errors`, and then solve on all the data with it"
        )


def check_rates(given: Mapping[str, Any], is_training: bool) -> None:
    """Refuse settings of AdamW that are out of range, or that come without minibatch=True."""
    for name, value in given.items():
        if not is_training:
            raise TypeError(f"`{name}` needs TRNLP with minibatch=True; otherwise {RATE_OPTIONS[name]}")
        if name == "betas":
            is_pair = isinstance(value, tuple | list) and len(value) == 2
            if not (is_pair and all(_is_between(beta, 0, 1) for beta in value)):
                raise ValueError(f"`betas` must be two numbers from 0 to below 1, but got {value!r}")
        elif not _is_between(value, 0, math.inf) or (name == "eps" and not value):
            least = "above" if name == "eps" else "of at least"
            raise ValueError(f"`{name}` must be a finite number {least} 0, but got {value!r}")


def _is_between(value: Any, least: float, beyond: float) -> bool:
    is_number = isinstance(value, Real) or (isinstance(value, torch.Tensor) and value.numel() == 1)
    return is_number and not isinstance(value, bool) and least <= float(value) < beyond


def check_positive(name: str, value: Any) -> None:
    """Refuse anything but None or a positive number, which only a time may have infinite."""
    number = isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0
    if value is not None and not (number and (name == "max_time" or float(value) < math.inf)):
        raise ValueError(f"`{name}` must be a positive finite number or None, but got {value!r}")


def check_count(name: str, value: Any, least: int) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be an integer of at least {least}, but got {value!r}")
