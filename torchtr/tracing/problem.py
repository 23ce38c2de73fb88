"""The problem of `minimize` that turns to traced programs, once they have agreed with autograd."""

import time
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..batch import indices, join, put, take
from ..problem.base import Values
from ..problem.derivatives import Derivatives
from ..problem.functions import FunctionProblem
from ..problem.perturbation import perturbation_direction, probe
from .graph import Untraceable
from .program import Program
from .trace import Trace, build_cached_program, build_program, record_trace

# Tracing pays from this many members on, for graphs of this many nodes for each of them.
LEAST_MEMBERS, NODES_FOR_A_MEMBER = 256, 40
# A larger graph is mostly products of matrices, which torch does better.
MOST_NODES = 300_000
CHECKED_MEMBERS = 3  # A wrong rule shows in any member, and autograd is slow.
# The two routes round differently, by this share of a member's largest entry or of this least one.
TOLERANCE, LEAST_ENTRY = 1e-9, 1e-3


class TracedProblem(FunctionProblem):
    """Autograd serves until derivatives are first needed, so bad input meets the usual errors.

    If tracing was `demanded`, its programs are remembered and its failure gives a warning.
    """

    def __init__(self, *arguments: Any, demanded: bool) -> None:
        super().__init__(*arguments)
        self._demanded = demanded
        self._failed = False
        self._trace: Trace | None = None
        self._programs: dict[int, Program] = {}  # by the order of their derivatives
        self._unused: Tensor | None = None

    def values(self, x: Tensor, members: Tensor) -> Values:
        if not self._programs:
            return super().values(x, members)
        start = time.perf_counter()
        values = self._values(x, members)
        self.seconds += time.perf_counter() - start
        return values

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        start, before = time.perf_counter(), self.seconds
        if _order(weights) not in self._programs and not self._failed and len(x):
            self._prepare(x, members, weights)
        if _order(weights) in self._programs:
            found, finite = self._derivatives(x, members, weights)
            # Where a factor is infinite, only autograd knows what torch's conventions make of it.
            if not bool(finite.all()) and len(again := indices(~finite & found[0].finite())):
                exact = super().derivatives(*take((x, members, weights), again))[1]
                found = found[0], put(found[1], again, exact._replace(unused=take(found[1].unused, again)))
        else:
            found = super().derivatives(x, members, weights)
        self.seconds = before + time.perf_counter() - start
        return found

    def forget(self) -> None:
        # Traced functions have no state, and `sources` is cheap only with an evaluation at hand.
        if not self._programs:
            super().forget()

    def _prepare(self, x: Tensor, members: Tensor, weights: Tensor | None) -> None:
        """Build and check the program that this call needs, or else give tracing up."""
        limit = MOST_NODES if self._demanded else min(MOST_NODES, NODES_FOR_A_MEMBER * self.variables.size)
        build = build_cached_program if self._demanded else build_program
        try:
            if not x.is_cpu or self.shows_single or set(self.variables.dtypes) != {torch.float64}:
                raise Untraceable("they are not float64 on the CPU")
            if self.differentiator.entries > limit:
                raise Untraceable(f"their tensors hold more than {limit:,} entries")
            self._trace = self._trace or record_trace(self, x[:1], members[:1], limit)
            self._programs |= {order: build(self._trace, order) for order in (_order(weights), 0)}
            self._check(x, members, weights)
        except Exception as reason:  # A fault in the user's code shows again under autograd.
            self._failed, self._programs = True, {}
            if self._demanded:
                warnings.warn(
                    "compile=True cannot trace the loss and the constraints, so autograd evaluates them. "
                    f"The reason: {reason if isinstance(reason, Untraceable) else repr(reason)}",
                    stacklevel=2,
                )

    def _check(self, x: Tensor, members: Tensor, weights: Tensor | None) -> None:
        """Compare with autograd for a few members: where they stand, and nearby, since starts are special."""
        sound = indices(x.isfinite().all(1))
        places = sound[:: max(1, len(sound) // CHECKED_MEMBERS)][:CHECKED_MEMBERS]
        if not len(places):
            raise Untraceable("no start is finite")
        x, members = x[places], members[places]
        samples = [(x, members), (probe(self, x, members), members)]
        for x, members in [join(samples)] if self.variables.batched else samples:
            weights = None if weights is None else perturbation_direction(weights[:1].expand(len(x), -1))
            values, exact = super().derivatives(x, members, weights)
            if weights is not None and exact.hessian is None:
                raise Untraceable("autograd has no second derivatives for them")
            self._unused = None if exact.unused is None else exact.unused[:1]
            (traced_values, traced), finite = self._derivatives(x, members, weights)
            finite &= values.finite()
            pairs = [*zip(values * 2, traced_values + self._values(x, members), strict=True)]
            for wanted, found in zip(exact[:3], traced[:3], strict=True):
                if wanted is not None and found is not None:
                    # Autograd also gives NaN where it multiplies infinity by a zero that the graph lacks.
                    pairs.append((wanted.where(wanted.isfinite(), found)[finite], found[finite]))
            if not all(_agree(*pair) for pair in pairs):
                raise Untraceable("their trace disagrees with autograd; do they change from call to call?")

    def _inputs(self, x: Tensor, members: Tensor, weights: Tensor | None) -> Tensor:
        args = [arg for arg in tree_leaves(self.args) if isinstance(arg, Tensor)]
        args = [arg.index_select(0, members) if self.variables.batched else arg[None] for arg in args]
        columns = [arg.reshape(len(x), arg.shape[1:].numel()).double() for arg in args]
        return torch.cat([x, *columns, *([] if weights is None else [weights])], 1).detach()

    def _values(self, x: Tensor, members: Tensor) -> Values:
        loss, *rows = self._programs[0](self._inputs(x, members, None))
        return Values(loss[:, 0], *rows)

    def _derivatives(
        self, x: Tensor, members: Tensor, weights: Tensor | None
    ) -> tuple[tuple[Values, Derivatives], Tensor]:
        """The program's results, and the members whose derivatives are all finite."""
        tables = self._programs[_order(weights)](self._inputs(x, members, weights))
        loss, low, high, violations, total, gradient, jacobian, hessian = tables
        size, n = x.shape
        derivatives = Derivatives(
            gradient,
            jacobian.view(size, low.shape[1], n),
            None if weights is None else hessian.view(size, n, n),
            None if self._unused is None else self._unused.repeat(size, 1),
        )
        return (Values(loss[:, 0], low, high, violations), derivatives), total[:, 0].isfinite()


def _order(weights: Tensor | None) -> int:
    return 1 if weights is None else 2


def _agree(wanted: Tensor, found: Tensor) -> bool:
    if not wanted.numel():
        return True
    wanted, found = wanted.reshape(len(wanted), -1), found.reshape(len(found), -1)
    scale = wanted.nan_to_num(0, 0, 0).abs().amax(1, keepdim=True).clamp_min(LEAST_ENTRY)
    close = (wanted - found).abs() <= TOLERANCE * scale
    return bool((close | (wanted == found) | (wanted.isnan() & found.isnan())).all())
