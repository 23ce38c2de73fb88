"""The KKT conditions at a solution: ∇ₓL = 0, row − limit = 0 and x − bound = 0, for the limits that hold."""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..internals.torch_names import tree_leaves
from ..linalg import Jacobian
from ..problem.base import Problem
from ..problem.variables import Variables
from ..result import Result
from ..tracing.frozen import Frozen
from .faults import Fault


class KktPoint(NamedTuple):
    """Where some members stand."""

    members: Tensor
    x: Tensor
    multipliers: Tensor  # (members, m); the sign tells which limit holds
    bound_multipliers: Tensor  # (members, n)
    lower: Tensor  # the bounds
    upper: Tensor
    loss_scale: Tensor  # This and the variables' units are the solver's own.
    units: Tensor

    @property
    def weights(self) -> Tensor:
        """Those of the loss and the rows in the Lagrangian."""
        return torch.nn.functional.pad(self.multipliers, (1, 0), value=1.0)


class Triple(NamedTuple):
    """Something for each variable, row and bound. Each part is (members, seeds, entries)."""

    variables: Tensor
    rows: Tensor
    bounds: Tensor


class Curvature(Protocol):
    """The Lagrangian's Hessian H, or what products tell of it."""

    def times(self, vector: Tensor) -> Tensor: ...

    def get_diagonal(self) -> Tensor: ...

    def abs(self) -> "Curvature": ...

    def split_finite(self) -> tuple["Curvature", "Curvature | None"]:
        """Make zero what is not finite. If there was any, also give a matrix that marks it."""


class Form(Enum):
    """How H and the Jacobian are given."""

    DENSE = auto()
    SPARSE = auto()
    PRODUCTS = auto()  # for H
    PRODUCTS_AND_SPARSE_ROWS = auto()


class Linearisation(NamedTuple):
    """The derivatives of the conditions. All lie where `gradient` does."""

    form: Form
    gradient: Tensor  # of the loss
    jacobian: Jacobian
    hessian: Curvature
    low: Tensor  # limit − row
    high: Tensor
    unused: Tensor | None
    epsilon: float  # the precision of the functions
    hessian_epsilon: float  # and that of the Hessian's entries
    # Given u, w and a step in x and y: how Hu + Jᵀw changes along that step.
    measure_change: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    is_leaving: Tensor | None = None  # the rows of kinks whose subgradient is at its limit, if there are any
    # A dearer way to the derivatives, and the fault that it may mend.
    fallback: tuple[Callable[[], "Linearisation"], Fault] | None = None


class Conditions(Protocol):
    """Those of some members that have succeeded, as functions of the data."""

    point: KktPoint  # Kinks may have added rows to it.
    inputs: list[Tensor]  # with their graphs, and the members first
    epsilon: float

    @property
    def trace(self) -> Frozen | None:
        """What gives their derivatives, unless autograd must."""

    def linearise(self) -> Linearisation: ...

    def has_moving_limits(self) -> bool:
        """Tell whether the rows depend on data that have derivatives."""

    def pull(self, stationarity: Tensor | None, rows: Tensor, loss: Tensor | None) -> Sequence[Tensor | None]:
        """Give the gradients of the inputs, from those of ∇ₓL, row − limit and the loss."""

    def push(self, tangents: Sequence[Tensor]) -> Sequence[Tensor]:
        """Give the tangents of those three, from the inputs'."""


def read_solution(result: Result, problem: Problem) -> KktPoint:
    """Read every member's point and reported multipliers, laid out as the rows and the variables."""
    x, variables = result._warm["x"], problem.variables
    parts = [] if problem.rows.count else [torch.zeros_like(x[:, :1])]
    for block in problem.rows.blocks:
        part = result._named_multipliers[block.name].reshape(len(x), math.prod(block.shape))
        parts += [part.clamp_max(0.0), part.clamp_min(0.0)] if block.doubled else [part]
    return KktPoint(
        torch.arange(len(x), device=x.device),
        x,
        torch.cat(parts, 1),
        variables.flatten(tree_leaves(result.bound_multipliers), (len(x),)),
        *problem.bounds.whole,
        result._warm["loss_scale"],
        result._warm["variable_scale"],
    )


def subtract_limits(values: Tensor | float, multipliers: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Subtract the limit on the side that each multiplier names. Only the graph of this matters."""
    limit = torch.where(multipliers > 0, upper, lower)
    return values - limit.where(limit.isfinite(), 0.0)


def requires_grad(bound: Any) -> bool:
    return isinstance(bound, Tensor) and bound.requires_grad


def offset_bounds(bounds: Sequence[Sequence[Any]], variables: Variables, point: KktPoint) -> Tensor | None:
    """Give x − bound with its graph, if a bound has one. `bounds` are each tensor's, as they were given."""
    if not any(requires_grad(bound) for side in bounds for bound in side):
        return None
    size, device = variables.size, variables.device

    def spread(bound: Any, shape: tuple[int, ...], width: int) -> Tensor:
        if not requires_grad(bound):
            return torch.zeros(size, width, dtype=torch.float64, device=device)
        return bound.to(device, torch.float64).expand(size, *shape).reshape(size, width)

    lower, upper = (
        torch.cat(list(map(spread, side, variables.shapes, variables.widths)), 1) for side in bounds
    )
    return subtract_limits(0.0, point.bound_multipliers, lower, upper)
