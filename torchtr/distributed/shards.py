"""The problem of a `TRNLP` whose ranks each hold a shard of the data: the mean of their problems.

Every rank runs the whole algorithm on the same averaged numbers, and so takes the same steps.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..linalg import Dense
from ..options import Options
from ..problem.autograd import Place
from ..problem.base import Problem, Processes
from ..problem.bounds import Bounds
from ..problem.calls import NO_GRADIENT, DomainErrors, is_domain_error
from ..problem.closures import Batch, Closures
from ..problem.derivatives import Derivatives
from ..problem.evaluator import Wrapper
from ..problem.functions import Output
from ..problem.values import Values
from ..problem.variables import Variables
from .collectives import Collectives


def build_problem(
    variables: Variables,
    bounds: Bounds,
    constraints: Any,
    options: Options,
    wrappers: Sequence[DistributedDataParallel],
) -> tuple[Problem, Closures]:
    """Build the problem of this process alone, or the mean over the options' `process_group`."""
    if options.process_group is None:
        closures = Closures(variables, constraints, options.domain_errors)
        return Problem(closures, bounds), closures
    collectives = Collectives(options, variables.device)
    shard = _Shard(variables, constraints, options.domain_errors, collectives, wrappers)
    problem = Problem(shard, bounds, _Ranks(collectives))
    problem.use(_Mean(problem, shard, collectives))
    return problem, shard


def share_callback(options: Options, device: torch.device) -> Options:
    """Make the callback stop, or raise, on all ranks when it does on one. This is a collective call."""
    if options.process_group is None:
        return options
    collectives, own = Collectives(options, device), options.callback
    if not collectives.agree({"next call": "TRNLP"}, [own is not None])[0]:
        return options

    def callback(result: Any) -> bool:
        with collectives.together():
            stops = own is not None and bool(own(result))
            return bool(collectives.agree({"next call": "callback"}, [stops])[0])

    return replace(options, callback=callback)


class _Ranks(Processes):
    is_alone = False

    def __init__(self, collectives: Collectives) -> None:
        self._collectives = collectives

    def holds_anywhere(self, flag: bool) -> bool:
        return bool(self._collectives.agree({"next call": "a flag"}, [flag])[0])

    def mean(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        self._collectives.agree({"next call": "a mean", "shapes": [part.shape for part in tensors]})
        return self._collectives.mean(tensors)

    def gather(self, content: Any) -> list[Any]:
        return self._collectives.gather({"next call": "a gathering"}, content)

    @contextmanager
    def together(self) -> Iterator[None]:
        with self._collectives.together():
            yield
            self._collectives.agree({"next call": "the end of a step"})


class _Shard(Closures):
    """One rank's closures. Building them is a collective call, which hands out the parameters of rank 0."""

    def __init__(
        self,
        variables: Variables,
        constraints: Any,
        errors: DomainErrors,
        group: Collectives,
        wrappers: Sequence[DistributedDataParallel],
    ) -> None:
        super().__init__(variables, constraints, errors)
        self._collectives, self._wrappers = group, wrappers
        self._draws_anywhere = self._side_effects_anywhere = False
        self._handled: BaseException | None = None
        self._constant_loss: Tensor | None = None
        group.agree({"next call": "TRNLP", **group.options, **variables.layout, "dtypes": variables.dtypes})
        own = variables.flatten([parameter.detach() for parameter in self.parameters], (variables.size,))
        group.broadcast(x := own.clone())
        if not torch.equal(x, own):  # A write would spoil a forward pass that has been made already.
            variables.write(x)

    @property
    def is_first_call(self) -> bool:
        """Whether the present step has yet to call the closure."""
        return self._calls == 0

    @property
    def draws(self) -> bool:
        """Each rank undoes its own side effects, but all step as carefully as the one with the most."""
        return self._draws_anywhere

    @property
    def has_side_effects(self) -> bool:
        return self._side_effects_anywhere

    def check_point(self, x: Tensor) -> None:
        super().check_point(x)
        self._collectives.agree({"next call": "a point", "parameters (by checksum)": _checksum(x.double())})

    def record_once(
        self, closure: Callable[[], Any], tolerant: bool, has_others: Callable[[], bool]
    ) -> Batch:
        found = super().record_once(closure, tolerant, has_others)
        own = self.has_loss_gradient, round(math.log2(self.precision.epsilon))
        has_gradient, coarseness = self._collectives.agree({"next call": "a minibatch"}, own)
        self.has_loss_gradient = bool(has_gradient)
        self.precision = self.precision._replace(epsilon=2.0**coarseness)
        return found

    def call(self, x: Tensor, members: Tensor) -> Output:
        """DDP stays out of the trial points, since one that fails on a single rank would leave it waiting."""
        with ExitStack() as stack:
            for wrapper in self._wrappers:
                stack.enter_context(wrapper.no_sync())
            return super().call(x, members)

    def begin(self, closure: Callable[[], Any], again: bool) -> None:
        super().begin(closure, again)
        self._handled, self._constant_loss = sys.exception(), None
        self._collectives.enter()

    def end(self, x: Tensor) -> None:
        """End the step, and tell the others of an exception, whatever has raised it."""
        super().end(x)
        error, handled, self._handled = sys.exception(), self._handled, None
        if error is None or error is handled:
            self._collectives.agree({"next call": "the end of a step"})
        else:
            self._collectives.fail(error)

    def agree_on(self, place: Place, bounds: Bounds, loss: Tensor | None) -> bool:
        """Check that all ranks are at one point of one problem, and share what may differ by shard.

        Returns whether any has no `loss` there.
        """
        if loss is not None and not self.has_loss_gradient:
            # The mean has a gradient if any shard has, which must not hide a shard whose graph is cut.
            if self._constant_loss is not None and bool(((loss - self._constant_loss).abs() > 0).any()):
                raise ValueError(NO_GRADIENT)
            self._constant_loss = loss
        facts = {
            "next call": "values",
            **self.rows.layout,
            "bounds (by checksum)": list(map(_checksum, bounds)),
            "parameters (by checksum)": [len(place.members), _checksum(place.x)],
        }
        draws, differentiator, precision = self._randomness.draws, self.differentiator, self.precision
        flags = [
            loss is None,
            self.has_loss_gradient,
            draws or bool(self._buffers.changed),
            draws,
            differentiator.custom,
            precision.shows_single,
        ]
        sizes = differentiator.entries, round(math.log2(precision.epsilon))
        *agreed, differentiator.entries, coarseness = self._collectives.agree(facts, [*flags, *sizes])
        undefined, self.has_loss_gradient, self._side_effects_anywhere, *rest = map(bool, agreed)
        self._draws_anywhere, differentiator.custom, shows_single = rest
        self.precision = precision._replace(epsilon=2.0**coarseness, shows_single=shows_single)
        return undefined


class _Mean(Wrapper):
    """Averages autograd's values and derivatives over the ranks, once for each point."""

    def __init__(self, problem: Problem, shard: _Shard, collectives: Collectives) -> None:
        super().__init__(problem.autograd)
        self._autograd, self._bounds, self._shard = problem.autograd, problem.bounds, shard
        self._collectives = collectives
        self._evaluated: tuple[Place, Values] | None = None
        self._differentiated: tuple[Place, tuple[Values, Derivatives]] | None = None

    def values(self, x: Tensor, members: Tensor) -> Values:
        if self._evaluated is not None and self._evaluated[0].is_at(x, members):
            return self._evaluated[1]
        shard, place, self._evaluated = self._shard, Place(x, members), None
        is_first = shard.is_first_call
        try:
            _, tape, own = self._autograd.evaluate(x, members)
        except Exception as error:
            if not is_first and is_domain_error(error, shard.domain_errors):
                shard.agree_on(place, self._bounds.whole, None)
            raise
        if shard.agree_on(place, self._bounds.whole, tape.loss):
            self.forget()
            raise torch.linalg.LinAlgError("the point is outside the domain of another rank's functions")
        is_range = (own.low != own.high).double()
        loss, low, high, is_range = self._collectives.mean([own.loss, own.low, own.high, is_range])
        # Two sums of the same numbers may round apart, and an equality must stay one.
        high = torch.where((is_range == 0) | (high < low), low, high)
        if is_first and isinstance(shard.first_loss, Tensor):
            shard.first_loss = loss.to(shard.first_loss, copy=True).view_as(shard.first_loss)
        values = Values.of(loss, low, high)
        self._evaluated = place, values
        return values

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        if weights is None and self._differentiated is not None and self._differentiated[0].is_at(x, members):
            return self._differentiated[1]
        self._differentiated = None
        values = self.values(x, members)
        _, own = self.inner.derivatives(x, members, weights)
        no_hessian, all_used = self._collectives.agree(
            {"next call": "derivatives", "members": len(members)}, [own.hessian is None, own.unused is None]
        )
        used = None if all_used or own.unused is None else (~own.unused).double()
        second = None if no_hessian or own.hessian is None else own.hessian.to_dense()
        parts = [own.gradient, own.jacobian.to_dense(), second, used]
        means = iter(self._collectives.mean([part for part in parts if part is not None]))
        gradient, jacobian = next(means), Dense(next(means))
        hessian = None if no_hessian else Dense(next(means))
        mean = Derivatives(gradient, jacobian, hessian, None if all_used else next(means) == 0)
        self._differentiated = Place(x, members), (values, mean._replace(hessian=None))
        return values, mean

    def forget(self) -> None:
        self._evaluated = self._differentiated = None
        self.inner.forget()

    refresh = note_smoothing = forget


def _checksum(tensor: Tensor) -> int:
    """Sum the bits, folded so that equal changes to the high bits of many entries do not cancel."""
    bits = tensor.contiguous().view(torch.int64)
    return int((bits ^ (bits >> 32)).sum())
