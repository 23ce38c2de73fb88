"""The last step of a solution's gradient as a program: from the seeds of the KKT conditions to the data's."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batch import dot, largest, perturbation_direction
from ..compiler.executable import Linked
from ..internals.torch_names import tree_map_only
from ..problem.derivatives import Tape
from ..problem.graph import has_custom_function
from ..problem.modes import enable_passes
from ..problem.plain import Args, PlainFunctions, outside_leaves
from .agreement import Tolerance
from .evaluator import Traced
from .graph import DATA, SHARED, VARIABLES, WEIGHTS, Untraceable
from .program import TracedProgram
from .recorder import RecordingWitness
from .recording import gather_inputs, join_columns
from .trace import find_trace


class Pullback(NamedTuple):
    program: TracedProgram
    linked: Linked
    has_moving_limits: bool  # whether the rows depend on the data that require grad

    def __call__(self, *given: Tensor) -> Tensor:
        """Give the gradient of uᵀ∇ₓL + wᵀ(row − limit) + s·loss by the data that require grad.

        It is given rows of x, those data, the other data, the multipliers, u, w and s.
        """
        x, live, others, multipliers, direction, rows, loss = given
        by_upper = -rows * (multipliers > 0)
        weights = torch.cat([multipliers, direction, loss, rows, -rows - by_upper, by_upper], 1)
        return self.program(
            self.linked, {VARIABLES: torch.cat([x, live], 1), DATA: others, WEIGHTS: weights}
        )[0]


class _Witness(RecordingWitness):
    """Has the data that require grad recorded as further variables, so that a `detach` of them shows."""

    def watch_call(
        self, variables: Sequence[Tensor], data: Sequence[Tensor], members: int
    ) -> AbstractContextManager[Any]:
        self.live = [part for part in data if part.requires_grad]
        self.others = [part for part in data if not part.requires_grad]
        return super().watch_call([*variables, *self.live], self.others, members)


def trace_pullback(functions: PlainFunctions, args: Args, x: Tensor, member: int, trace: Traced) -> Pullback:
    """Trace it for the `args` that require grad, or raise `Untraceable`. It is checked at this member's x."""
    twin, witness, variables = copy(functions), _Witness(trace.count_nodes), functions.variables

    def detach(arg: Tensor) -> Tensor:
        return (
            (arg[member, None] if variables.batched else arg)
            .detach()
            .clone()
            .requires_grad_(arg.requires_grad)
        )

    twin.witness, twin.args, x = witness, tree_map_only(Tensor, detach, args), x[member, None]
    tape = twin.record(x, x.new_zeros(1, dtype=torch.int64))
    outputs = [tape.loss, tape.rows, tape.lower, tape.upper]
    if has_custom_function(outputs):
        raise Untraceable("they use a custom autograd.Function")
    assert witness.recorder is not None
    recording = witness.recorder.finish(outputs)
    limit = trace.count_nodes(len(recording.operations))
    dtypes = frozenset([torch.float64, *variables.dtypes])
    program = find_trace(recording, limit, dtypes).build_pullback(variables.count)
    linked = program.bind(gather_inputs(recording, witness.recorder.values, SHARED))
    pullback = Pullback(program, linked, bool(outside_leaves(tape._replace(loss=tape.loss.detach()))))
    _check(pullback, twin, tape, witness, x, trace.agreement)
    return pullback


def _check(
    pullback: Pullback,
    functions: PlainFunctions,
    tape: Tape,
    witness: _Witness,
    x: Tensor,
    tolerance: Tolerance,
) -> None:
    multipliers, rows = (perturbation_direction(x.new_empty(tape.rows.shape), attempt) for attempt in (1, 2))
    direction = perturbation_direction(x)
    with enable_passes():
        lagrangian = tape.loss + dot(multipliers, tape.rows)
        slopes = torch.autograd.grad(
            lagrangian, tape.inputs, torch.ones_like(lagrangian), create_graph=True, materialize_grads=True
        )
        limits = tape.upper.where(multipliers > 0, tape.lower)
        total = (
            dot(direction, functions.variables.flatten(slopes, (1,)))
            + dot(rows, tape.rows - limits)
            + tape.loss
        )
        exact = join_columns(torch.autograd.grad(total, witness.live, materialize_grads=True), 1)
    data = join_columns(witness.live, 1), join_columns(witness.others, 1)
    found = pullback(x, *data, multipliers, direction, rows, x.new_ones(1, 1))
    if not bool(((found - exact).abs() <= tolerance.share * largest(exact).clamp_min(tolerance.least)).all()):
        raise Untraceable("its gradient by the data disagrees with autograd's")
