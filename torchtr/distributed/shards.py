"""The problem of a `TRNLP` whose ranks each hold a shard of the data: the mean of their problems.

Every rank runs the whole algorithm on the same averaged numbers, and so takes the same steps.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from ..constraints import Constraint
from ..linalg import Dense
from ..options import Options
from ..problem.base import _Evaluation
from ..problem.bounds import Bounds
from ..problem.closures import ClosureProblem
from ..problem.derivatives import Derivatives, Tape
from ..problem.errors import NO_GRADIENT, is_domain_error
from ..problem.values import Values
from ..problem.variables import Variables
from ..tracing import TracedClosures
from .collectives import Collectives


def build_problem(variables: Variables, bounds: Bounds, constraints: Any, options: Options) -> ClosureProblem:
    """The problem of this process alone, or the mean over the options' `process_group`."""
    if options.process_group is None:
        return TracedClosures(variables, bounds, constraints, compile=options.compile)
    return _MeanProblem(variables, bounds, constraints, Collectives(options, variables.device))


def share_callback(options: Options, device: torch.device) -> Options:
    """Options whose callback stops, or raises, on all ranks when it does on one. A collective call."""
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


class _MeanProblem(ClosureProblem):
    """Building it is a collective call, which gives every rank the parameters of rank 0."""

    is_local = serves_host = _draws_anywhere = _side_effects_anywhere = False

    def __init__(self, variables: Variables, bounds: Bounds, constraints: Any, group: Collectives) -> None:
        super().__init__(variables, bounds, constraints)
        self._collectives = group
        self._handled: BaseException | None = None
        self._constant_loss: Tensor | None = None
        layout = {**variables.layout, "dtypes": variables.dtypes}
        group.agree({"next call": "TRNLP", **group.options, **layout})
        x = variables.flatten(
            [parameter.detach() for parameter in self.parameters], (variables.size,)
        ).clone()
        group.broadcast(x)
        variables.write(x)

    @property
    def draws(self) -> bool:
        """Each rank undoes its own side effects, but all step as carefully as the one with the most."""
        return self._draws_anywhere

    @property
    def has_side_effects(self) -> bool:
        return self._side_effects_anywhere

    def holds_anywhere(self, flag: bool) -> bool:
        return bool(self._collectives.agree({"next call": "a flag"}, [flag])[0])

    def mean(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        self._collectives.agree({"next call": "a mean", "shapes": [part.shape for part in tensors]})
        return self._collectives.mean(tensors)

    @contextmanager
    def together(self) -> Iterator[None]:
        with self._collectives.together():
            yield
            self._collectives.agree({"next call": "the end of a step"})

    def check_point(self, x: Tensor) -> None:
        super().check_point(x)
        self._collectives.agree({"next call": "a point", "parameters (by checksum)": _checksum(x.double())})

    def record_once(
        self, closure: Callable[[], Any], tolerant: bool
    ) -> tuple[Tape | None, dict[str, Constraint]]:
        found, differentiator = super().record_once(closure, tolerant), self.differentiator
        own = self.has_loss_gradient, differentiator.entries, round(math.log2(self.epsilon))
        agreed = self._collectives.agree({"next call": "a minibatch", **self.rows.layout}, own)
        self.has_loss_gradient = bool(agreed[0])
        differentiator.entries = agreed[1]
        self.epsilon = 2.0 ** agreed[2]
        return found

    def _check_module(self, module: nn.Module) -> None:
        if isinstance(module, DistributedDataParallel):
            raise TypeError(
                "the closure calls a DistributedDataParallel module, but with `process_group` TRNLP does the "
                "averaging itself; call the plain module (wrapper.module), and leave it unwrapped"
            )

    def begin(self, closure: Callable[[], Any], again: bool) -> None:
        super().begin(closure, again)
        self._handled, self._constant_loss = sys.exception(), None
        self._collectives.enter()

    def end(self, x: Tensor) -> None:
        """Every step ends here, so this is where the others hear of an exception, whatever raised it."""
        super().end(x)
        error, handled, self._handled = sys.exception(), self._handled, None
        if error is None or error is handled:
            self._collectives.agree({"next call": "the end of a step"})
        else:
            self._collectives.fail(error)

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        known = None if self._differentiated is None else self._differentiated[1]
        values, own = super().derivatives(x, members, weights)
        if own is known:
            return values, own
        no_hessian, all_used = self._collectives.agree(
            {"next call": "derivatives", "members": len(members)}, [own.hessian is None, own.unused is None]
        )
        used = None if all_used or own.unused is None else (~own.unused).double()
        second = None if no_hessian or own.hessian is None else own.hessian.to_dense()
        parts = [own.gradient, own.jacobian.to_dense(), second, used]
        means = iter(self._collectives.mean([part for part in parts if part is not None]))
        gradient, jacobian, hessian = (
            next(means),
            Dense(next(means)),
            None if no_hessian else Dense(next(means)),
        )
        mean = Derivatives(gradient, jacobian, hessian, None if all_used else next(means) == 0)
        if self._differentiated is not None:
            self._differentiated = self._differentiated[0], mean._replace(hessian=None)
        return values, mean

    def _evaluate(self, x: Tensor, members: Tensor) -> _Evaluation:
        if self._latest is not None and self._latest.is_at(x, members):
            return self._latest
        first = self._calls == 0
        try:
            latest = super()._evaluate(x, members)
        except Exception as error:
            if not first and is_domain_error(error):
                self._agree_on(x, members, None)
            raise
        if self._agree_on(x, members, latest.tape.loss):
            self.forget()
            raise torch.linalg.LinAlgError("the point is outside the domain of another rank's functions")
        own = latest.values
        loss, low, high, ranged = self._collectives.mean([*own[:3], (own.low != own.high).double()])
        # Two sums of the same numbers may round apart, and an equality must stay one.
        high = torch.where((ranged == 0) | (high < low), low, high)
        if first and isinstance(self.first_loss, Tensor):
            self.first_loss = loss.to(self.first_loss, copy=True).view_as(self.first_loss)
        self._latest = latest._replace(values=Values.of(loss, low, high))
        return self._latest

    def _agree_on(self, x: Tensor, members: Tensor, loss: Tensor | None) -> bool:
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
            "bounds (by checksum)": [_checksum(self.lower), _checksum(self.upper)],
            "parameters (by checksum)": [len(members), _checksum(x)],
        }
        draws = self._randomness.draws
        buffers = bool(self._buffers.changed)
        differentiator = self.differentiator
        flags = [
            loss is None,
            self.has_loss_gradient,
            draws or buffers,
            draws,
            differentiator.custom,
            self.shows_single,
        ]
        sizes = differentiator.entries, round(math.log2(self.epsilon))
        *agreed, differentiator.entries, coarseness = self._collectives.agree(facts, [*flags, *sizes])
        undefined, self.has_loss_gradient, self._side_effects_anywhere, *rest = map(bool, agreed)
        self._draws_anywhere, differentiator.custom, self.shows_single = rest
        self.epsilon = 2.0**coarseness
        return undefined


def _checksum(tensor: Tensor) -> int:
    """Of the bits, folded so that equal changes to the high bits of many entries do not cancel."""
    bits = tensor.contiguous().view(torch.int64)
    return int((bits ^ (bits >> 32)).sum())
