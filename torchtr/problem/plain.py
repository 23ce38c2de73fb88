"""The code that `minimize` takes: plain functions of x and args, mapped over a batch."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..constraints import Constraint
from ..internals.torch_names import tree_leaves, tree_map, tree_map_only
from .calls import DomainErrors, call_closures, call_function, is_domain_error
from .derivatives import Tape
from .functions import Functions, Output
from .graph import depends_on, list_leaves
from .modes import ShareTies
from .rows import concatenate, gather
from .variables import Variables
from .whole_batch import CALL_ERRORS, call_on_one, takes_whole_batch

MIXED_DTYPES = (
    "x has the dtype of `x0`, and a list or an array counts as float64; give `x0` as a tensor of your "
    "data's dtype, or convert the data to that of x with .double() or .float()"
)
Args = tuple[Any, ...]
Named = dict[str, Constraint]


class PlainFunctions(Functions):
    """Functions of x and `args`. In a batch each tensor in `args` has the members first."""

    def __init__(
        self,
        variables: Variables,
        loss: Any,
        constraints: Any,
        args: Args,
        domain_errors: DomainErrors = (),
        has_data: bool = False,
    ) -> None:
        """Keep the functions. If one problem `has_data`, a trace takes its real `args` as a batch's."""
        super().__init__(variables, domain_errors)
        self._has_data = has_data or variables.batched
        self.loss, self.constraints = loss, constraints
        self.is_mappable = True
        self._takes_batch = False  # whether they are written for a whole batch
        self._envelopes = self.smoothing.select(None)  # of the present call
        self._adopt(self._move_args(args) if variables.batched else args)

    def call(self, x: Tensor, members: Tensor) -> Output:
        self._envelopes = self.smoothing.select(members)
        try:
            inputs, args = self._make_arguments(x, members)
            data = self._envelopes.list_data() + (self.list_data(args) if self._has_data else [])
            with self.witness.watch_call(inputs, data, 1):
                return self._call_at(inputs, args)
        except RuntimeError as error:
            if not self._inspected and {"double", "float"} <= set(re.findall(r"\w+", str(error).lower())):
                error.add_note(MIXED_DTYPES)
            # One problem's `args` may lie elsewhere on purpose, so they are only moved if they fail there.
            if self._inspected or all(
                arg.device == self.variables.device for arg in _list_tensors(self.args)
            ):
                raise
        self._adopt(self._move_args(self.live_args))
        return self.call(x, members)

    def _move_args(self, args: Args) -> Args:
        with torch.enable_grad():
            return tree_map_only(Tensor, lambda arg: arg.to(self.variables.device), args)

    def _adopt(self, args: Args) -> None:
        self.live_args = args
        self.args = tree_map_only(Tensor, lambda arg: arg.detach() if arg.requires_grad else arg, args)
        if self._has_data and not self.variables.batched:  # The functions may also capture one, or its base.
            self.args = tree_map_only(Tensor, Tensor.clone, self.args)

    def _make_arguments(self, x: Tensor, members: Tensor) -> tuple[list[Tensor], Args]:
        inputs = [part.detach().requires_grad_() for part in self.variables.unflatten(x)]
        if not self.variables.batched:
            return inputs, self.args
        return inputs, tree_map_only(Tensor, lambda arg: arg.index_select(0, members), self.args)

    def list_code(self) -> list[Any]:
        return [self.loss, self.constraints, *(arg for arg in self.args if not isinstance(arg, Tensor))]

    def list_member_data(self) -> list[Tensor] | None:
        return self.list_data(self.args) if self._has_data else None

    def list_data(self, args: Args) -> list[Tensor]:
        """List the tensors that a trace takes as data. One problem's indices and masks shape its trace."""
        return [
            arg
            for arg in _list_tensors(args)
            if self.variables.batched or arg.is_floating_point() or arg.is_complex()
        ]

    def call_plainly(self, tensors: Sequence[Tensor], args: Args) -> tuple[Any, Any, Named]:
        """Call the functions as they are, and give the loss, the nesting and the constraints by name."""
        x = self.variables.arrange(tensors)
        found = gather(
            call_function("loss", self.loss, (x, *args)), call_closures(self.constraints, x, *args)
        )
        self.smoothing.note_constraints(found[2])
        return found

    def call_for_one(self, tensors: Sequence[Tensor], args: Args) -> tuple[Any, Any, Named]:
        return (
            call_on_one(self.call_plainly, tensors, args)
            if self._takes_batch
            else self.call_plainly(tensors, args)
        )

    def evaluate_plainly(self, tensors: list[Tensor], args: Args) -> tuple[Tensor, ...]:
        """Give all members' loss, rows and limits in float64, with other `args`."""
        size = self.variables.size
        loss, _, constraints = (
            self._call_at(tensors, args)[1:4] if self.variables.batched else self.call_plainly(tensors, args)
        )
        parts, lower, upper = self.rows.flatten(constraints, size, self.variables.device)
        if size > 1:
            lower, upper = lower.expand(size, -1), upper.expand(size, -1)
        return self._loss(loss, size).double(), concatenate(parts).double(), lower, upper

    def _call_at(self, inputs: list[Tensor], args: Args) -> Output:
        if not self.variables.batched:
            return Output(inputs, *self._call_functions(inputs, args))
        if self._takes_batch and not (self.smoothing.is_applied and len(inputs[0])):
            return Output(inputs, *self.call_plainly(inputs, args))
        if not len(inputs[0]):
            return self._call_empty(inputs, args)
        if not self.is_mappable:
            return self._call_in_turn(inputs, args)
        try:
            return self._call_mapped(inputs, args)
        except CALL_ERRORS as error:
            if is_domain_error(error) or isinstance(error, torch.OutOfMemoryError):
                raise
            if not self._inspected and takes_whole_batch(self.call_plainly, inputs, args):
                self.is_mappable, self._takes_batch = False, True
                return self._call_at(inputs, args)
            output = self._call_in_turn(inputs, args)  # Raises the fault if vmap is not its cause.
            self.is_mappable = False
            warnings.warn(
                "torch.func.vmap cannot map the loss or the constraints over the batch, so the members "
                f"are evaluated one by one, which is slower. Its reason: {error}",
                stacklevel=2,
            )
            return output

    def record_live(self, x: Tensor, members: Tensor) -> Tape:
        """Evaluate as `record` does, with a graph that also reaches back into `args`."""
        detached, self.args = self.args, self.live_args
        try:
            return self.record(x, members)
        finally:
            self.args = detached

    def _inspect(self, output: Output, tape: Tape) -> None:
        super()._inspect(output, tape)
        # A captured tensor makes the loss require grad even where x is cut off from it.
        self.has_loss_gradient = depends_on(tape.loss, tape.inputs)

    def _call_empty(self, inputs: list[Tensor], args: Args) -> Output:
        """Call on a batch of none. Where an operation refuses that, a made-up member shows the shapes."""
        with suppress(RuntimeError, TypeError, ValueError, IndexError):
            return self._call_mapped(inputs, args)
        args = tree_map_only(Tensor, _make_placeholder, args)
        listed, *structure = self._call_member([leaf.sum(0) + 1 for leaf in inputs], args)
        return _rebuild_output(inputs, [tensor.expand(0, *tensor.shape) for tensor in listed], *structure)

    def _call_functions(
        self, tensors: Sequence[Tensor], args: Args, place: int | None = None
    ) -> tuple[Any, Any, Named]:
        with self.smoothing.apply(self._envelopes, place):
            return self.call_for_one(tensors, args)

    def _call_member(
        self, tensors: Sequence[Tensor], args: Args, place: int | None = None
    ) -> tuple[list[Tensor], Any, Named]:
        """Call on one member, and list its tensors: the loss, then each value and its tensor limits."""
        loss, nesting, found = self._call_functions(tensors, args, place)
        if not isinstance(loss, Tensor):
            loss = self._loss(loss, 1)
        if loss.numel() != 1:
            raise ValueError(
                f"the loss must be a scalar, but has shape {tuple(loss.shape)}; with batched=True the "
                "functions are still written for one problem, so reduce it with .sum() or .mean(); or write "
                "them all for the whole batch, with the members first in the loss and in each constraint"
            )
        listed = [loss]
        for constraint in found.values():
            value = constraint.value
            listed += [value, *(limit.expand_as(value) for limit in _tensor_limits(constraint))]
        return listed, nesting, found

    def _call_mapped(self, inputs: list[Tensor], args: Args) -> Output:
        seen: list[Any] = []

        def member(tensors: list[Tensor], args: Args) -> list[Tensor]:
            with ShareTies():
                listed, *seen[:] = self._call_member(tensors, args)
            return listed

        dimensions = tree_map(lambda arg: 0 if isinstance(arg, Tensor) else None, args)
        return _rebuild_output(inputs, torch.func.vmap(member, in_dims=(0, dimensions))(inputs, args), *seen)

    def _call_in_turn(self, inputs: list[Tensor], args: Args) -> Output:
        members = [
            self._call_member(tensors, tree_map_only(Tensor, itemgetter(place), args), place)
            for place, tensors in enumerate(zip(*(leaf.unbind() for leaf in inputs), strict=True))
        ]
        listed = [torch.stack(parts) for parts in zip(*(member[0] for member in members), strict=True)]
        _, nesting, found = members[0]
        output = _rebuild_output(inputs, listed, nesting, found)
        for name, constraint in output.constraints.items():
            # A limit that is a number may still differ by member, if it came from .item().
            limits = {}
            for side in ("lower", "upper"):
                numbers = [getattr(member[2][name], side) for member in members]
                if isinstance(numbers[0], float) and len(set(numbers)) > 1:
                    column = torch.tensor(numbers, dtype=torch.float64, device=constraint.value.device)
                    limits[side] = column.view(-1, *[1] * (constraint.value.dim() - 1))
            output.constraints[name] = Constraint(**{**vars(constraint), **limits})
        return output


def _list_tensors(args: Args) -> list[Tensor]:
    if all(type(arg) is Tensor for arg in args):  # The usual case, in a tenth of the time.
        return list(args)
    return [arg for arg in tree_leaves(args) if isinstance(arg, Tensor)]


def outside_leaves(tape: Tape) -> list[Tensor]:
    """Give the leaves of the tape's graph, other than the variables."""
    outputs = [tape.loss, tape.rows, tape.lower, tape.upper]
    own = set(map(id, tape.inputs))
    return [leaf for leaf in list_leaves(outputs) if id(leaf) not in own]


def _make_placeholder(arg: Tensor) -> Tensor:
    """Make one member's entry for an empty `arg`, likely to be valid: an index, a scale or a covariance."""
    shape = arg.shape[1:]
    if not (arg.is_floating_point() or arg.is_complex()):
        return arg.new_zeros(shape)
    if len(shape) >= 2 and shape[-1] == shape[-2]:
        return arg.new_ones(shape[:-1]).diag_embed()
    return arg.new_ones(shape)


def _tensor_limits(constraint: Constraint) -> list[Tensor]:
    limits = [constraint.lower] + [constraint.upper] * (constraint.lower is not constraint.upper)
    return [limit for limit in limits if isinstance(limit, Tensor)]


def _rebuild_output(inputs: list[Tensor], listed: list[Tensor], nesting: Any, found: Named) -> Output:
    """Give the output of one member, with the whole batch's tensors in the places of its own."""
    tensors = iter(listed)
    loss, constraints = next(tensors), {}
    for name, constraint in found.items():
        value = next(tensors)
        limits = {id(limit): next(tensors) for limit in _tensor_limits(constraint)}
        lower, upper = (limits.get(id(limit), limit) for limit in (constraint.lower, constraint.upper))
        constraints[name] = Constraint(value, lower, upper)
    return Output(inputs, loss, nesting, constraints)
