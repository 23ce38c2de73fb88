"""The evaluator that turns to traced programs, once they have agreed with autograd."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import indices, perturbation_direction, put, take
from ..batch.devices import HOST, move
from ..compiler.executable import Linked
from ..problem.autograd import Autograd
from ..problem.bounds import VariableBounds
from ..problem.derivatives import Derivatives, Tape
from ..problem.evaluator import Wrapper
from ..problem.graph import has_custom_function
from ..problem.squares.residuals import Misfit, SumOfSquares, read_residuals
from ..problem.values import Values
from ..problem.variables import is_double
from .agreement import DOUBLE_AGREEMENT, SINGLE_AGREEMENT, agree_in_derivatives, agree_in_values
from .frozen import Frozen
from .graph import DATA, SHARED, Untraceable
from .guards import Guards
from .matrices import restrict_to
from .program import TracedProgram
from .recorded import MemberData, Outline
from .recorder import Recorder, RecordingWitness
from .recording import gather_inputs, join_columns
from .trace import (
    DERIVATIVE_ORDERS,
    MISFIT,
    RESIDUALS,
    SECOND_ORDER,
    SECOND_ORDERS,
    SPARSE_ORDERS,
    VALUES,
    Patterns,
    Trace,
    find_trace,
    name_order,
)

CHECKED_MEMBERS = 3  # A wrong rule shows in any member.


class TraceLimits(NamedTuple):
    """What the plan allows a trace."""

    count_nodes: Callable[[int], int]  # that it may have, for functions of so many of torch's operations
    is_trusted: bool  # whether it gives the values too, so that the functions need not be called
    is_demanded: bool  # whether a failure deserves a warning
    minds_effects: bool  # whether functions with side effects are to be called at every point
    takes_residuals: Callable[[SumOfSquares, int], bool]  # whether they will be asked for, by the operations
    serves_device: bool = False  # whether it gives the values of points on a device too, by way of the host


class Traced(Wrapper):
    """Evaluates by traced programs, and by autograd where they cannot serve.

    Autograd serves the first call, so bad input meets the usual errors, and all calls after a `failure`.
    Unless the trace is trusted, the functions must give its values wherever Python sees a point. The
    programs run on the host, so the derivatives at a point on a device are always left to autograd.
    """

    def __init__(self, autograd: Autograd, bounds: VariableBounds, limits: TraceLimits) -> None:
        super().__init__(autograd)
        self._autograd = autograd
        self._functions = autograd.functions
        self._bounds = bounds
        self._limits = limits
        self._smoothing, self._envelopes = self._functions.smoothing, self._functions.smoothing.outline
        self.count_nodes = limits.count_nodes
        self.agreement = (
            DOUBLE_AGREEMENT if is_double(self._functions.variables.epsilon) else SINGLE_AGREEMENT
        )
        self.failure: str | None = None  # why the functions are not traced
        self.has_effects = False  # whether they have been seen to keep a record of their calls, or the like
        self.operations = 0  # of torch's, in a call of the functions
        self._is_unchanged = self._has_moved = self._has_residuals = False
        self._trace: Trace | None = None
        self._data = self._shared = torch.empty(0, device="cpu")  # its inputs
        self._earlier: tuple[Trace, tuple[Tensor, Tensor]] | None = None  # before the last `refresh`
        self._programs: dict[str, tuple[TracedProgram, Linked]] = {}  # by the order of their derivatives

    @property
    def takes_chunks(self) -> bool:
        spares_calls = self._limits.is_trusted and self.failure is None and self._autograd.is_on_host
        return self.inner.takes_chunks or spares_calls

    @property
    def is_unchanged(self) -> bool:
        return self._is_unchanged

    def forget(self) -> None:
        # A trusted trace makes no new graphs, and the gradient of a solution is cheap only with one at hand.
        if self._functions.evaluates_all or self._envelopes or not (self.is_trusted and self._programs):
            self.inner.forget()

    def refresh(self) -> None:
        self.inner.refresh()
        self._earlier = None if self._trace is None else (self._trace, (self._data, self._shared))
        self._trace, self._programs, self._is_unchanged = None, {}, False

    def note_smoothing(self) -> None:
        if not self._smoothing.is_traceable:
            self.stop("the envelope of a largest entry or of a sort has no trace")
        elif self._smoothing.outline != self._envelopes:
            self._trace, self._programs = None, {}
        self._envelopes, self._is_unchanged = self._smoothing.outline, False
        self.inner.note_smoothing()

    def stop(self, reason: str) -> None:
        """Leave all further evaluations to autograd."""
        self.failure = self.failure or reason
        self._trace, self._programs, self._is_unchanged = None, {}, False

    def values(self, x: Tensor, members: Tensor) -> Values:
        if self._smoothing.is_suspended:
            return self.inner.values(x, members)
        if not x.is_cpu and self._limits.serves_device and self.failure is None:
            return move(self.values(*move((x, members), HOST)), x.device)
        if not x.is_cpu:
            if self._is_due(x) and self._limits.is_trusted and self._functions.evaluates_all:
                self._begin(*move((x, members), HOST))  # Only its trace shows that a closure is unchanged.
            return self.inner.values(x, members)
        if self._is_due(x):
            self._begin(x, members)
        if not (self.is_trusted and self._programs):
            return self.inner.values(x, members)
        return self._execute(x, members, None, VALUES)[0]

    def derivatives(
        self, x: Tensor, members: Tensor, weights: Tensor | None, is_sparse: bool = False
    ) -> tuple[Values, Derivatives]:
        """Take the derivatives. If they are to be sparse, they are so only where the trace gives them."""
        if not x.is_cpu:
            return self.inner.derivatives(x, members, weights)
        order = name_order(weights is not None, is_sparse)
        if self._is_due(x):
            self._begin(x, members)
        if self._trace is not None and (order not in self._programs or not self._is_checked(order)):
            with self._attempt():
                self._prepare(order, x, members)
        if order not in self._programs:
            return self.inner.derivatives(x, members, weights)
        called = None if self.is_trusted else self.inner.values(x, members)
        values, derivatives, finite = self._execute(x, members, weights, order)
        if called is not None:
            if not bool(agree_in_values(called, values, x, derivatives, self.agreement).all()):
                self.give_up(Untraceable("they have changed"))
                return self.inner.derivatives(x, members, weights)
            values = called
        if bool(finite.all()):
            return values, derivatives._replace(is_finite=True)
        # Where a factor is infinite, only autograd knows what torch's conventions make of it.
        if len(again := indices(~finite & values.finite())):
            _, exact = self.inner.derivatives(*take((x, members, weights), again))
            exact = restrict_to(exact, self._trace.find_patterns()) if is_sparse and self._trace else exact
            derivatives = put(derivatives, again, exact._replace(unused=take(derivatives.unused, again)))
        return values, derivatives

    def misfit(self, x: Tensor, members: Tensor, with_jacobian: bool) -> Misfit | None:
        order = MISFIT if with_jacobian else RESIDUALS
        if x.is_cpu and self._is_due(x):
            self._begin(x, members)
        if x.is_cpu and self._trace is not None and self._has_residuals and order not in self._programs:
            with self._attempt():
                self._bind(order)
        if not x.is_cpu or order not in self._programs:
            return self.inner.misfit(x, members, with_jacobian)
        residuals, *entries = self._freeze(members, order).run(x, None)
        if not with_jacobian:
            return Misfit(residuals, residuals.new_empty(*residuals.shape, 0))
        found = Misfit(residuals, entries[0].view(*residuals.shape, x.shape[1]))
        # As in `derivatives`, only autograd knows what torch's conventions make of an infinite factor.
        if len(again := indices(residuals.sum(1).isfinite() & ~entries[0].sum(1).isfinite())):
            found = put(found, again, self.inner.misfit(x[again], members[again], True) or take(found, again))
        return found

    def open(self, x: Tensor, members: Tensor, order: str) -> Outline | None:
        """Get ready for a program to call the trace from these points on, and give None if it cannot.

        That program begins with the derivatives of this `order`, or with the MISFIT and all of them.
        """
        if self._is_due(x):
            self._begin(x, members)
        if self.has_effects or (order == MISFIT and not self._has_residuals):
            return None
        for name in (MISFIT, SECOND_ORDER) if order == MISFIT else (order,):
            if self._trace is not None and name not in self._programs:
                with self._attempt():
                    self.link(name, x, members)
        if self._trace is None:
            return None
        patterns = self._trace.find_patterns() if order in SPARSE_ORDERS else None
        return Outline.of(
            self._functions, self._programs[MISFIT][0].widths[0] if order == MISFIT else 0, patterns
        )

    def find_patterns(self, x: Tensor, members: Tensor) -> Patterns | None:
        """Find where the derivatives may be other than zero, unless the functions cannot be traced."""
        if self._is_due(x):
            self._begin(x, members)
        with self._attempt():
            return None if self._trace is None else self._trace.find_patterns()
        return None

    def link(self, order: str, x: Tensor, members: Tensor) -> Linked:
        """Give a program for another to call, or raise `Untraceable`. A new one is checked at `x`."""
        if self._trace is None:
            raise Untraceable(self.failure)
        if order not in self._programs and order in DERIVATIVE_ORDERS:
            self._prepare(order, x, members)
        return self._bind(order)[1]

    def freeze(self, x: Tensor, members: Tensor, is_sparse: bool, is_demanded: bool) -> Frozen | None:
        """Give the program of the second derivatives, if it is in use or `is_demanded`."""
        order = name_order(True, is_sparse)
        if is_demanded:
            with self._attempt():
                self.link(order, x, members)
        if order not in self._programs or self._envelopes:
            return None
        frozen = self._freeze(members, order)
        return frozen._replace(data=frozen.data.clone())  # It may be the user's own tensor.

    def select_data(self, x: Tensor, members: Tensor) -> MemberData:
        assert self._trace is not None
        data = self._select_data(members) if self._data.shape[1] else x[:, :0]
        unused = self._trace.unused
        return MemberData(self._bounds.select(members), data, None if unused is None else unused.expand_as(x))

    def confirm(self, x: Tensor, members: Tensor, m: int) -> Values | None:
        """Give the functions' own values where a program has ended, unless they refute the trace."""
        for order in DERIVATIVE_ORDERS:
            if order in self._programs:
                weights = x.new_zeros(len(x), 1 + m) if order in SECOND_ORDERS else None
                values = self.derivatives(x, members, weights, order in SPARSE_ORDERS)[0]
        return None if self.failure else values

    def check_nearby(self, x: Tensor, members: Tensor) -> bool:
        """Make the checks that a solve would on its way from `x`, and tell whether the trace has passed."""
        nearby = self._bounds.probe(x, members)
        with self._attempt():
            for order in DERIVATIVE_ORDERS:
                if order in self._programs and not self._is_checked(order):
                    self._prepare(order, nearby, members)
        return self.failure is None

    @property
    def is_trusted(self) -> bool:
        """Whether it gives the values too. Those of envelopes are never shown, and each round tests them."""
        return self._limits.is_trusted or (bool(self._envelopes) and not self.has_effects)

    def _select_data(self, members: Tensor) -> Tensor:
        own = self._data if len(self._data) == len(members) == 1 else take(self._data, members)
        if not self._envelopes:
            return own
        return join_columns(
            [*self._smoothing.select(self._autograd.send(members)).list_data(), own], len(own)
        )

    def _bind(self, order: str) -> tuple[TracedProgram, Linked]:
        if order not in self._programs:
            assert self._trace is not None
            program = self._trace.get_program(order)
            self._programs[order] = program, program.bind(self._shared)
        return self._programs[order]

    def _is_due(self, x: Tensor) -> bool:
        """Tell whether the call at `x` is to be recorded."""
        return self._trace is None and self.failure is None and len(x) > 0

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        try:
            yield
        except Untraceable as reason:
            self.give_up(reason)

    def give_up(self, reason: Untraceable) -> None:
        if self._limits.is_demanded and self.failure is None and not self._envelopes:
            warnings.warn(
                "compile=True cannot trace the loss and the constraints, so autograd evaluates them. "
                f"The reason: {reason}",
                stacklevel=2,
            )
        self.stop(str(reason))

    def _record(self, x: Tensor, members: Tensor) -> tuple[Tape, Recorder]:
        """Evaluate at `x`, and record a call: on one member if the code is written for one, else on all."""
        functions = self._functions
        autograd = self._autograd
        witness = RecordingWitness(self._limits.count_nodes)
        is_mapped = functions.list_member_data() is not None
        if is_mapped:
            autograd.evaluate(x, members)  # The first call may find out that vmap does not work.
        else:
            autograd.forget()
        earlier, functions.witness = functions.witness, witness
        try:
            if is_mapped:
                tape = functions.record(*autograd.send((x[:1], members[:1])))
            else:
                tape = autograd.evaluate(x, members).tape
        finally:
            functions.witness = earlier
        assert witness.recorder is not None
        return tape, witness.recorder

    def _begin(self, x: Tensor, members: Tensor) -> None:
        """Record a call, and take the trace that fits it."""
        guards = Guards(self._functions.list_code(), with_data=False) if self._limits.minds_effects else None
        tape, recorder = self._record(x, members)
        self.has_effects |= guards is not None and (guards.reaches_outside or guards.show_change())
        self.operations = len(recorder.operations)
        variables, data = self._functions.variables, self._functions.list_member_data()
        with self._attempt():
            residuals = None
            if (
                self._limits.takes_residuals(self._functions.squares, self.operations)
                and recorder.failure is None
            ):
                with recorder:  # Its guard would take our own backward pass for the user's.
                    residuals = read_residuals(tape)
            self._has_residuals = residuals is not None
            outputs = [tape.loss, tape.rows, tape.lower, tape.upper]
            recording = recorder.finish(outputs if residuals is None else [*outputs, residuals])
            if tape.gradient is not None:
                raise Untraceable("the loss has no graph")
            if has_custom_function([tape.loss, tape.rows]):
                raise Untraceable("they use a custom autograd.Function")
            if data is None:
                first = sum(part[0].numel() for part in self._smoothing.select(None).list_data())
                self._data = gather_inputs(recording, recorder.values, DATA)[:, first:]
            else:
                self._data = join_columns(data, variables.size)
            self._shared = gather_inputs(recording, recorder.values, SHARED)
            dtypes = frozenset([torch.float64, *variables.dtypes])
            self._trace = find_trace(recording, self._limits.count_nodes(len(recording.operations)), dtypes)
            if self.is_trusted:
                self._prepare(VALUES, x, members)
                self._is_unchanged = not self._envelopes and self._is_like_earlier()

    def _is_like_earlier(self) -> bool:
        if self._earlier is None:
            return False
        trace, inputs = self._earlier
        return trace is self._trace and all(map(torch.equal, inputs, (self._data, self._shared)))

    def _is_checked(self, order: str) -> bool:
        """Tell whether the program has agreed with autograd at a start, which is special, and elsewhere."""
        return self._trace is not None and {(order, True), (order, False)} <= self._trace.agreements

    def _prepare(self, order: str, x: Tensor, members: Tensor) -> None:
        """Take a program into use, and compare it with autograd unless an earlier solve has."""
        assert self._trace is not None
        self._bind(order)
        if order == VALUES:
            # The values are compared in each solve, for functions that change from call to call.
            self._samples = [(x, members, True), (self._bounds.probe(x, members), members, False)]
        if self.is_trusted:  # The latest evaluation comes first, since it is still at hand.
            samples = self._samples[:: 1 if order == VALUES else -1]
        else:
            samples, self._has_moved = [(x, members, not self._has_moved)], True
        for point, own, is_start in samples:
            if order == VALUES or (order, is_start) not in self._trace.agreements:
                self._compare(order, point, own, is_start)
                self._trace.agreements.add((order, is_start))

    def _compare(self, order: str, x: Tensor, members: Tensor, is_start: bool) -> None:
        tape, called = self._evaluate_sample(x, members)
        weights = perturbation_direction(x.new_empty(len(tape.loss), 1 + tape.rows.shape[1]))
        values, traced, finite = self._execute(
            x, members, weights[: len(x)] if order in SECOND_ORDERS else None, order
        )
        agree = agree_in_values(called, values, x, traced, self.agreement)
        if traced is not None and self._trace is not None:
            direction = perturbation_direction(x[:1].expand(len(weights), -1), 1)
            try:
                seeds = self._autograd.send((weights, direction if order in SECOND_ORDERS else None))
                exact = self._autograd.fetch(self._functions.differentiator.sample(tape, *seeds), x)
            except RuntimeError:
                raise Untraceable("autograd has no such derivatives for them") from None
            self._trace.unused = None if exact.unused is None else exact.unused[:1].clone()
            sound = indices(finite & called.finite())
            spacing = max(1, len(sound) // CHECKED_MEMBERS)  # Neighbours are often alike.
            places = sound[::spacing][:CHECKED_MEMBERS]
            exact = take(exact, members[places] if len(weights) > len(x) else places)
            if is_start:  # At a point such as 0⁰ autograd's second derivatives are not even symmetric.
                exact = exact._replace(curvature=None)
            parts = take((traced, weights, direction), places)
            agree[places] &= agree_in_derivatives(exact, *parts, self.agreement)
        if not bool(agree.all()):
            raise Untraceable("their trace disagrees with autograd; do they change from call to call?")

    def _evaluate_sample(self, x: Tensor, members: Tensor) -> tuple[Tape, Values]:
        """Evaluate by autograd, for a comparison.

        Functions may refuse a point that no run would come to, so there an error only ends the tracing.
        """
        try:
            _, tape, values = self._autograd.evaluate(x, members)
        except Exception as error:
            try:
                self._autograd.evaluate(x, members)
            except Exception:
                raise Untraceable(f"they raise {error!r} nearby") from None
            raise  # It is not about the point, and may never show again.
        return tape, values

    def _execute(
        self, x: Tensor, members: Tensor, weights: Tensor | None, order: str
    ) -> tuple[Values, Any, Any]:
        """Run a program for the values, the derivatives of this `order`, and where those are finite."""
        frozen = self._freeze(members, order)
        return frozen.unpack(frozen.run(x, weights), weights is not None)

    def _freeze(self, members: Tensor, order: str) -> Frozen:
        assert self._trace is not None
        data = self._select_data(members) if self._data.shape[1] or self._envelopes else self._data
        patterns = self._trace.find_patterns() if order in SPARSE_ORDERS else None
        return Frozen(*self._programs[order], data, patterns, self._trace.unused)
