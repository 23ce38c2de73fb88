"""Runs the usual case of the `system` as one compiled program."""

from functools import lru_cache

import torch
from torch import Tensor

from ..batch import largest
from ..compiler.executable import Launch
from ..compiler.fusion import Programs
from ..tracing.frozen import Frozen, RecordedTrace
from ..tracing.trace import Patterns
from .conditions import KktPoint, Triple
from .faults import Fault
from .system import System
from .traced import linearise_trace

MAX_KEPT_SYSTEMS = 64  # programs, for other shapes


def solve_in_program(
    trace: Frozen, point: KktPoint, sides: Triple, epsilon: float
) -> tuple[Triple, Tensor] | None:
    """Solve one seed's system in a compiled program, from the trace's derivatives to the checks.

    Also marks the members that have failed any of those, and so need `solve_conditions`.
    """
    if sides.variables.shape[1] > 1 or not point.x.is_cpu:
        return None
    unused = None if trace.unused is None else trace.unused.expand_as(point.x)
    data = trace.data if trace.data.shape[1] else point.x[:, :0]
    found = _find_programs(tuple(trace.program.widths), trace.patterns, epsilon).run(
        (point, sides, data, unused), Launch(lambda _: trace.linked)
    )
    return found and found[0]


@lru_cache(MAX_KEPT_SYSTEMS)
def _find_programs(widths: tuple[int, ...], patterns: Patterns | None, epsilon: float) -> Programs:
    def solve_adjoint(
        point: KktPoint, sides: Triple, data: Tensor, unused: Tensor | None
    ) -> tuple[Triple, Tensor]:
        parts = linearise_trace(RecordedTrace(widths, patterns, data, unused), point, epsilon)
        system = System(parts, point)
        found, faults = system.solve(sides, lambda: True)
        is_finite = largest(parts.hessian.times(torch.ones_like(point.x))).isfinite()
        return found, system.is_due | (faults != Fault.NONE) | ~is_finite

    return Programs(solve_adjoint)
