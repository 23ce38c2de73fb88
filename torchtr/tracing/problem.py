"""A problem that turns to traced programs, once they have agreed with autograd."""

import time
import warnings
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..batch import indices, put, take
from ..batch.directions import perturbation_direction
from ..batch.transfer import HOST, move
from ..linalg import Dense
from ..problem.base import Output, Problem
from ..problem.derivatives import Derivatives, Tape
from ..problem.graph import profile_graph
from ..problem.perturbation import probe
from ..problem.sparsity import Sparsity
from ..problem.values import Values
from ..problem.variables import is_double
from .agreement import DOUBLE_AGREEMENT, SINGLE_AGREEMENT, agree_in_derivatives, agree_in_values
from .graph import DATA, SHARED, VARIABLES, WEIGHTS, Untraceable
from .program import TracedProgram
from .recorder import Recorder
from .recording import Recording, gather_inputs
from .trace import Trace, find_trace

# From this many members on the programs give the values too. Below it, calling the functions costs little.
MIN_TRUSTED_MEMBERS = 256
# Tracing pays for this many nodes for each member. The least number takes a few tenths of a second, once. A
# larger graph than the last is mostly products of matrices, which torch does better.
NODES_FOR_A_MEMBER, MIN_NODES, MAX_NODES = 64, 2**15, 300_000
NODES_FOR_AN_ENTRY = 4  # of the functions' tensors. With derivatives there are seldom fewer.
CHECKED_MEMBERS = 3  # A wrong rule shows in any member.


class TracedProblem(Problem):
    """Autograd serves the first call, so bad input meets the usual errors.

    Unless the trace is `trusted`, the functions are still called at each point, and must give its values.
    The programs run on the host, so a point on a device is always left to autograd.
    """

    def __init__(self, *arguments: Any, compile: bool | None) -> None:
        super().__init__(*arguments)
        size = max(self.variables.size, 1)
        self._demanded, self.trusted = bool(compile), bool(compile) or size >= MIN_TRUSTED_MEMBERS
        # A power of two, so that batches of about one size share their traces.
        self._limit = max(MIN_NODES, NODES_FOR_A_MEMBER << size.bit_length() - 1)
        self._limit = MAX_NODES if compile else min(self._limit, MAX_NODES)
        self._agreement = DOUBLE_AGREEMENT if is_double(self.variables.epsilon) else SINGLE_AGREEMENT
        self._failed = compile is False or not self.variables.size
        self._is_recording = self._has_moved = False
        self._recorder: Recorder | None = None
        self._trace: Trace | None = None
        self._data = self._shared = torch.empty(0, device="cpu")  # its inputs
        self._earlier: tuple[Trace, Tensor, Tensor] | None = None
        self._programs: dict[int, tuple[TracedProgram, Tensor]] = {}  # by the order of their derivatives

    @abstractmethod
    def _record(self, x: Tensor, members: Tensor) -> Tape:
        """Evaluate at `x`, and make a call on the way that goes through `_watch`."""

    def _gather_data(self, recording: Recording, values: Sequence[Tensor]) -> Tensor:
        """(members, columns): the inputs that differ by member."""
        return gather_inputs(recording, values, DATA)

    @property
    def takes_chunks(self) -> bool:
        return super().takes_chunks or (self.trusted and not self._failed and self._is_on_host)

    def refresh(self) -> None:
        super().refresh()
        self._earlier = None if self._trace is None else (self._trace, self._data, self._shared)
        self._trace, self._programs, self.is_unchanged = None, {}, False

    def note_smoothing(self) -> None:
        """The programs know only the sharp functions."""
        self._stop_tracing()
        super().note_smoothing()

    def adopt_sparsity(self, sparsity: Sparsity | None) -> None:
        """The programs write dense matrices."""
        self._stop_tracing()
        super().adopt_sparsity(sparsity)

    def values(self, x: Tensor, members: Tensor) -> Values:
        if not x.is_cpu:
            if self._trace is None and not self._failed and self.trusted and self.evaluates_all:
                self._begin(*move((x, members), HOST))  # Only its trace shows that a closure is unchanged.
            return super().values(x, members)
        if self._trace is None and not self._failed and len(x):
            self._begin(x, members)
        if not (self.trusted and self._programs):
            return super().values(x, members)
        with self._count_time():
            return self._execute(x, members, None, 0)[0]

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        if not x.is_cpu:
            return super().derivatives(x, members, weights)
        order = 1 if weights is None else 2
        if self._trace is None and not self._failed and len(x):
            self._begin(x, members)
        if self._trace is not None and (order not in self._programs or not self._is_checked(order)):
            with self._attempt():
                self._prepare(order, x, members)
        if order not in self._programs:
            return super().derivatives(x, members, weights)
        called = None if self.trusted else super().values(x, members)
        with self._count_time():
            values, derivatives, finite = self._execute(x, members, weights, order)
        if called is not None:
            if not bool(agree_in_values(called, values, x, derivatives, self._agreement).all()):
                self._give_up(Untraceable("they have changed"))
                return super().derivatives(x, members, weights)
            values = called
        if bool(finite.all()):
            return values, derivatives._replace(is_finite=True)
        # Where a factor is infinite, only autograd knows what torch's conventions make of it.
        if len(again := indices(~finite & values.finite())):
            exact = super().derivatives(*take((x, members, weights), again))[1]
            derivatives = put(derivatives, again, exact._replace(unused=take(derivatives.unused, again)))
        return values, derivatives

    @contextmanager
    def _count_time(self) -> Iterator[None]:
        start, before = time.perf_counter(), self.seconds
        yield
        self.seconds = before + time.perf_counter() - start

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        with self._count_time():
            try:
                yield
            except Untraceable as reason:
                self._give_up(reason)

    def _give_up(self, reason: Untraceable) -> None:
        if self._demanded and not self._failed:
            warnings.warn(
                "compile=True cannot trace the loss and the constraints, so autograd evaluates them. "
                f"The reason: {reason}",
                stacklevel=2,
            )
        self._stop_tracing()

    def _stop_tracing(self) -> None:
        self._failed, self._trace, self._programs, self.is_unchanged = True, None, {}, False

    def _watch(self, variables: Sequence[Tensor], data: Sequence[Tensor], members: int) -> Any:
        """Around a call of the user's code."""
        if not self._is_recording:
            return nullcontext()
        self._recorder = Recorder(variables, data, members, self._limit // NODES_FOR_AN_ENTRY)
        return nullcontext() if self._recorder.failure else self._recorder.watch()

    def _build_tape(self, output: Output, size: int) -> Tape:
        with nullcontext() if self._recorder is None or self._recorder.failure else self._recorder.watch():
            return super()._build_tape(output, size)

    def _inspect(self, output: Output, tape: Tape) -> None:
        with nullcontext() if self._recorder is None else self._recorder.pause():
            super()._inspect(output, tape)

    @contextmanager
    def _recording(self) -> Iterator[None]:
        self._is_recording = True
        try:
            yield
        finally:
            self._is_recording = False

    def _begin(self, x: Tensor, members: Tensor) -> None:
        """Record a call, and take the trace that fits it."""
        try:
            tape = self._record(x, members)
        finally:
            recorder, self._recorder = self._recorder, None
        assert recorder is not None
        with self._attempt():
            recording = recorder.finish(tape[1:5])
            if tape.gradient is not None:
                raise Untraceable("the loss has no graph")
            if profile_graph([tape.loss, tape.rows]).custom:
                raise Untraceable("they use a custom autograd.Function")
            self._data = self._gather_data(recording, recorder.values)
            self._shared = gather_inputs(recording, recorder.values, SHARED)
            self._trace = find_trace(
                recording, self._limit, frozenset([torch.float64, *self.variables.dtypes])
            )
            if self.trusted:
                self._prepare(0, x, members)
                earlier, inputs = self._earlier, (self._data, self._shared)
                self.is_unchanged = bool(
                    earlier and earlier[0] is self._trace and all(map(torch.equal, earlier[1:], inputs))
                )

    def _is_checked(self, order: int) -> bool:
        """Whether the program has agreed with autograd both at a start, which is special, and elsewhere."""
        return self._trace is not None and {(order, True), (order, False)} <= self._trace.agreements

    def _prepare(self, order: int, x: Tensor, members: Tensor) -> None:
        """Take a program into use, and compare it with autograd unless an earlier solve has."""
        assert self._trace is not None
        if order not in self._programs:
            program = self._trace.get_program(order)
            self._programs[order] = program, program.bind(self._shared)
        if not order:
            # The values are compared in each solve, for functions that change from call to call.
            self._samples = [(x, members, True), (probe(self, x, members), members, False)]
        if self.trusted:  # The latest evaluation comes first, since it is still at hand.
            samples = self._samples[:: -1 if order else 1]
        else:
            samples, self._has_moved = [(x, members, not self._has_moved)], True
        for point, own, is_start in samples:
            if not order or (order, is_start) not in self._trace.agreements:
                self._compare(order, point, own, is_start)
                self._trace.agreements.add((order, is_start))

    def _compare(self, order: int, x: Tensor, members: Tensor, is_start: bool) -> None:
        tape, called = self._evaluate_sample(x, members)
        weights = perturbation_direction(x.new_empty(len(tape.loss), 1 + tape.rows.shape[1]))
        values, traced, finite = self._execute(x, members, weights[: len(x)] if order == 2 else None, order)
        agree = agree_in_values(called, values, x, traced, self._agreement)
        if traced is not None and self._trace is not None:
            direction = perturbation_direction(x[:1].expand(len(weights), -1), 1)
            try:
                seeds = self._send((weights, direction if order == 2 else None))
                exact = self._fetch(self.differentiator.sample(tape, *seeds), x)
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
            agree[places] &= agree_in_derivatives(exact, *parts, self._agreement)
        if not bool(agree.all()):
            raise Untraceable("their trace disagrees with autograd; do they change from call to call?")

    def _evaluate_sample(self, x: Tensor, members: Tensor) -> tuple[Tape, Values]:
        """Functions may refuse a point that no run would come to, so there an error only ends the tracing."""
        try:
            return self._evaluate(x, members)[2:]
        except Exception as error:
            try:
                self._evaluate(x, members)
            except Exception:
                raise Untraceable(f"they raise {error!r} nearby") from None
            raise  # It is not about the point, and may never show again.

    def _execute(
        self, x: Tensor, members: Tensor, weights: Tensor | None, order: int
    ) -> tuple[Values, Any, Any]:
        """The values; and if the `order` has them, the derivatives and the members whose are all finite."""
        assert self._trace is not None
        (program, numbers), (size, n) = self._programs[order], x.shape
        inputs = {VARIABLES: x} if weights is None else {VARIABLES: x, WEIGHTS: weights}
        if self._data.shape[1]:
            inputs[DATA] = self._data if len(self._data) == size == 1 else take(self._data, members)
        loss, low, high, violations, *rest = program(numbers, inputs)
        values = Values(loss.view(size), low, high, violations)
        if not order:
            return values, None, None
        (total, gradient, jacobian, hessian), unused = rest, self._trace.unused
        derivatives = Derivatives(
            gradient,
            Dense(jacobian.view(size, low.shape[1], n)),
            None if weights is None else Dense(hessian.view(size, n, n)),
            None if unused is None else unused.repeat(size, 1),
        )
        return values, derivatives, total.view(size) * 0 == 0
