"""What users get back."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import itemgetter
from types import NoneType
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from torch import Tensor

from .horizon import Part, find_sources, move_along, move_warm_start
from .internals.torch_names import tree_leaves, tree_map_only
from .plan import Plan, load_plan, store_plan
from .status import Status
from .storage import add_version, migrate, schema, store
from .text.messages import ESTIMATES, choose_tolerance, name_undetermined, write_message
from .text.names import name_variable
from .text.summary import summarise

X = TypeVar("X")
COUNTS = "iterations", "evaluations", "gradient_evaluations"
# The public fields that have an entry for each member of a batch.
MEMBER_FIELDS = (
    "x", "loss", "status", "violation", "stationarity", "multipliers", "bound_multipliers", "standard_errors",
    "covariance", *COUNTS,
)  # fmt: skip

if TYPE_CHECKING:

    class Nested(Tensor):
        """A tensor, or a dict or list of these, as the constraints were given."""

        def __getitem__(self, key: Any) -> Nested: ...
        def items(self) -> Iterable[tuple[Any, Nested]]: ...
        def keys(self) -> Iterable[Any]: ...

else:
    Nested = Tensor | dict | list | tuple | None


@dataclass(eq=False, repr=False)
class Result(Generic[X]):
    """A point, its residuals in your units, and how the run stands. Print it for a summary.

    In a batch every attribute down to `gradient_evaluations` has one entry for each member, and
    `result[i]` is the Result of member `i`.
    `torch.save` and `torch.load` store a Result, without its graph.

    Attributes:
        x: The point, in the form of `x0`. For TRNLP, a list of the parameters, or a dict if they had names.
        loss: The loss there.
        status: A Status; in a batch, an integer tensor. `success` and `message` interpret it.
        violation: The largest violation of a constraint.
        stationarity: The largest entry of the Lagrangian's gradient.
        multipliers: In the form of the constraints. They follow L = loss + Σ λ·(a − b), so λ ≥ 0 at an upper
            limit and λ ≤ 0 at a lower one.
        bound_multipliers: The same for the bounds, in the form of `x`.
        standard_errors: With `errors`, in the form of `x`, and else None. One is infinite if the data do not
            determine its variable, and NaN if there is no solution.
        covariance: With `errors`, a matrix over the flattened variables, in their order.
        iterations: The steps tried, accepted or not.
        evaluations, gradient_evaluations: The points at which values, and derivatives, were taken.
        qp_solves, qp_rescues: The subproblems, and those that one back end left to the other.
        seconds: The time in "total", in "derivatives" and in "subproblems".
        plan: The method that was chosen, with the reason for each part. Print it too.
    """

    x: X
    loss: Tensor
    status: Status | Tensor
    violation: Tensor
    stationarity: Tensor
    multipliers: Nested
    bound_multipliers: X
    standard_errors: X | None
    covariance: Tensor | None
    iterations: int | Tensor
    evaluations: int | Tensor
    gradient_evaluations: int | Tensor
    qp_solves: int
    qp_rescues: int
    seconds: dict[str, float]
    plan: Plan
    # Tensors in the next four always have the members first.
    _violations: dict[str, Tensor]  # each constraint's violation, by name
    _named_multipliers: dict[str, Tensor]
    _causes: Tensor  # (members, 2): a Cause, and the place of the constraint or the variable at fault
    _warm: dict[str, Any]  # what a warm start takes over
    _layout: dict[str, Any]

    @classmethod
    def _defer(cls, build: Callable[[], Result[X]], **known: Any) -> Result[X]:
        """Make a Result whose other fields are built at their first use, which may never come."""
        result = cls.__new__(cls)
        vars(result).update(known, _build=build)
        return result

    if not TYPE_CHECKING:  # To a type checker this would allow any name.

        def __getattr__(self, name: str) -> Any:
            own = vars(self)
            if name not in self.__dataclass_fields__ or "_build" not in own:
                raise AttributeError(f"'Result' object has no attribute {name!r}", name=name, obj=self)
            for key, value in vars(own["_build"]()).items():
                own.setdefault(key, value)
            return own[name]

    @property
    def success(self) -> bool | Tensor:
        """Whether the status is OPTIMAL."""
        return self.status == Status.OPTIMAL

    @property
    def estimated(self) -> bool:
        """Whether the run is on minibatches, so that the values and the multipliers are only estimates."""
        return self._layout.get("estimated", False)

    @cached_property
    def message(self) -> str | list[str]:
        """What happened, which constraints are at fault, and what to try. In a batch, a list."""
        if (plain := vars(self).get("_plain")) is not None:  # Under torch.func the fields cannot be read.
            return plain.message
        columns = [self.loss, self.violation, self.stationarity]
        numbers = zip(*(column.detach().reshape(-1).tolist() for column in columns), strict=True)
        tolerance, name = choose_tolerance(self.loss), partial(name_variable, self.x, self._batched)
        statuses = self.status.tolist() if isinstance(self.status, Tensor) else [self.status]
        messages = [
            write_message(
                Status(status), own, tolerance, cause, self._violations, self._named_multipliers, member, name
            )
            for member, (status, own, cause) in enumerate(
                zip(statuses, numbers, self._causes.tolist(), strict=True)
            )
        ]
        if self.covariance is not None:
            variances = self.covariance.diagonal(dim1=-2, dim2=-1).reshape(
                len(messages), self.covariance.shape[-1]
            )
            for member in variances.isinf().any(1).nonzero()[:, 0].tolist():
                messages[member] += " " + name_undetermined(variances[member], name)
        messages = [f"{ESTIMATES} {message}" for message in messages] if self.estimated else messages
        return messages if self._batched else messages[0]

    def best(self) -> Result[X]:
        """Give the success with the lowest loss in a batch, as the Result of one problem."""
        if not bool(torch.as_tensor(self.success, device=self.loss.device).any()):
            raise ValueError("no member of this Result succeeded, so there is no best; see its `message`")
        if not isinstance(self.status, Tensor):
            return self
        return self[int(self.loss.detach().masked_fill(self.status != Status.OPTIMAL, torch.inf).argmin())]

    def __getitem__(self, members: Any) -> Result[X]:
        """Give one member of a batch as the Result of one problem, or several as a smaller batch.

        `members` is an integer, a slice, a mask, or a list of integers. Graphs are kept. `qp_solves`,
        `qp_rescues` and `seconds` remain those of the whole batch.
        """
        if not isinstance(self.status, Tensor):
            raise TypeError(
                "this Result is of one problem, and has no members; read its fields, as in result.x"
            )
        chosen = _choose_members(members, self.status)
        changes = {
            name: tree_map_only(Tensor, itemgetter(chosen), getattr(self, name)) for name in MEMBER_FIELDS
        }
        for name in ("_violations", "_named_multipliers", "_causes", "_warm"):
            changes[name] = tree_map_only(Tensor, itemgetter(chosen.view(-1)), getattr(self, name))
        if not chosen.dim():
            changes |= {name: int(changes[name]) for name in COUNTS} | {
                "status": Status(int(changes["status"]))
            }
        return replace(
            self, _layout={**self._layout, "batch size": len(chosen) if chosen.dim() else None}, **changes
        )

    def shift(self, steps: int = 1, *, keep: Collection[str] = ()) -> Result[X]:
        """Give the warm start for the next period of a control loop: this plan, moved on along its horizon.

        Each variable and each constraint's multipliers lose their first entry, and repeat their last. The
        horizon is their first dimension, after that of a batch. The loss and the residuals remain those of
        this Result.

        Args:
            steps: How many entries to drop.
            keep: The variables and constraints that have no horizon, by their keys. Scalars need not be
                named.
        """
        if type(steps) is not int or steps < 0:
            raise ValueError(f"`steps` must be an integer from 0 up, but got {steps!r}; leave it out for one")
        keep = {keep} if isinstance(keep, str) else set(keep)
        trail = vars(self).get("_trail")
        tensors = self.x if isinstance(self.x, Mapping) else dict(enumerate(tree_leaves(self.x)))
        layout = self._layout if trail is None else trail.layout
        if unknown := keep - {*tensors, *(name for name, _ in layout["constraints"])}:
            names = [
                *(key for key in tensors if isinstance(key, str)),
                *(name for name, _ in layout["constraints"]),
            ]
            raise ValueError(f"`keep` names {sorted(unknown)}, which this Result lacks; choose among {names}")
        by_name, dim = (
            {name: steps * (name not in keep) for name in (*tensors, *dict(layout["constraints"]))},
            int(self._batched),
        )
        variables = find_sources(
            tuple(
                Part(
                    (*tensor.shape[dim:], *[2] * tensor.is_complex()), 1, by_name[key] * (tensor.dim() > dim)
                )
                for key, tensor in tensors.items()
            )
        )
        doubled = layout.get("doubled constraints", ())
        rows = find_sources(
            tuple(
                Part(tuple(shape), 1 + (name in doubled), by_name[name])
                for name, shape in layout["constraints"]
            )
        )

        def move(given: Any) -> Any:
            if isinstance(given, Mapping):
                return {key: move_along(tensor, dim, by_name[key]) for key, tensor in given.items()}
            own = iter(tensors)
            return tree_map_only(Tensor, lambda tensor: move_along(tensor, dim, by_name[next(own)]), given)

        def build() -> Result[X]:
            if len(rows) != self._warm["multipliers"].shape[1]:
                raise ValueError("an earlier release made this Result, which hides its rows; solve once more")
            moved = iter([by_name[name] for name in self._named_multipliers])
            return replace(
                self,
                x=x,
                multipliers=tree_map_only(
                    Tensor, lambda tensor: move_along(tensor, dim, next(moved)), self.multipliers
                ),
                bound_multipliers=move(self.bound_multipliers),
                _named_multipliers={
                    name: move_along(tensor, 1, by_name[name])
                    for name, tensor in self._named_multipliers.items()
                },
                _warm=move_warm_start(self._warm, variables, rows),
            )

        x, trail = move(self.x), trail and trail.shift(variables, rows)
        shifted = build() if trail is None else Result._defer(build, x=x, status=self.status, _trail=trail)
        vars(shifted)["_chain"] = vars(self).get("_chain")
        return shifted

    @property
    def _batched(self) -> bool:
        return isinstance(self.status, Tensor)

    def __repr__(self) -> str:
        return summarise(vars(self).get("_plain") or self)

    def __getstate__(self) -> dict[str, Any]:
        content = store(self, schema.RESULT) | {"status": self.status if self._batched else int(self.status)}
        content["plan"] = store_plan(self.plan)
        return add_version(tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), content))

    def __setstate__(self, stored: dict[str, Any]) -> None:
        content = migrate(stored, "a saved Result")
        vars(self).update({name: content[key] for name, key in schema.RESULT.items()})
        self.status = self.status if isinstance(self.status, Tensor) else Status(self.status)
        self.plan = load_plan(content["plan"])


def _choose_members(members: Any, status: Tensor) -> Tensor:
    """Give the places of the members that an index picks: one number, or a vector of them."""
    places, size = torch.arange(len(status), device=status.device), len(status)
    if isinstance(members, slice):
        return places[list(range(size)[members])]
    mend = "give an integer, a slice, a mask or a list of integers, and read fields as in result.x"
    if isinstance(members, bool | str | tuple | float | NoneType):
        raise TypeError(f"a Result is indexed by its members, but got {members!r}; {mend}")
    try:
        chosen = places[members]
    except IndexError as error:
        raise IndexError(
            f"this Result has {size} members, which the index does not fit ({error}); {mend}"
        ) from None
    if chosen.dim() > 1:
        raise IndexError(f"the index of a Result has {chosen.dim()} dimensions; {mend}")
    return chosen


# So that torch.load opens a Result with its default weights_only=True.
torch.serialization.add_safe_globals([Result])
