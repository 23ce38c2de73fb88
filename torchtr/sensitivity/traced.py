"""The conditions as compiled programs give them. The user's functions are not called, and leave no graph."""

import sys
from collections.abc import Sequence
from typing import cast

from torch import Tensor

from ..tracing.frozen import Frozen, RecordedTrace
from ..tracing.pullback import Pullback
from .conditions import Curvature, Form, KktPoint, Linearisation

DIFFERENCE_SHARE = 1e-2  # of Newton's step, which in full might leave the functions' domain


def linearise_trace(trace: Frozen | RecordedTrace, point: KktPoint, epsilon: float) -> Linearisation:
    """Take the derivatives from a trace, which computes in float64 whatever the functions' `epsilon` is."""
    values, (gradient, jacobian, hessian, unused, _) = trace.differentiate(point.x, point.weights)
    assert hessian is not None

    def measure_change(variables: Tensor, rows: Tensor, step: Tensor, multipliers: Tensor) -> Tensor:
        x = (point.x + DIFFERENCE_SHARE * step).clamp(point.lower, point.upper)
        weights = point._replace(multipliers=point.multipliers + DIFFERENCE_SHARE * multipliers).weights
        _, there = trace.differentiate(x, weights)
        assert there.hessian is not None
        change = there.hessian.times(variables) - hessian.times(variables)
        return (
            change + there.jacobian.transposed_times(rows) - jacobian.transposed_times(rows)
        ) / DIFFERENCE_SHARE

    return Linearisation(
        Form.DENSE if trace.patterns is None else Form.SPARSE,
        gradient,
        jacobian,
        cast(Curvature, hessian),
        values.low,
        values.high,
        unused,
        epsilon,
        sys.float_info.epsilon,
        measure_change,
    )


class TracedConditions:
    """Its one input is a row of the data that require grad, for each member."""

    def __init__(
        self, trace: Frozen, pullback: Pullback, point: KktPoint, data: Sequence[Tensor], epsilon: float
    ) -> None:
        """`data` are the rows with a graph, and the others."""
        self.trace, self._pullback, self.epsilon = trace, pullback, epsilon
        self.point, self.inputs, self._data = point, [data[0]], [part.detach().clone() for part in data]

    def linearise(self) -> Linearisation:
        return linearise_trace(self.trace, self.point, self.epsilon)

    def has_moving_limits(self) -> bool:
        return self._pullback.has_moving_limits

    def pull(self, stationarity: Tensor | None, rows: Tensor, loss: Tensor | None) -> Sequence[Tensor | None]:
        (size, count, _), x = rows.shape, self.point.x
        seeds = (
            x.new_zeros(size, count, x.shape[1]) if stationarity is None else stationarity,
            rows,
            x.new_zeros(size, count, 1) if loss is None else loss.unsqueeze(2),
        )
        given = [x, *self._data, self.point.multipliers]
        given = given if count == 1 else [part.repeat_interleave(count, 0) for part in given]
        return [self._pullback(*given, *(seed.flatten(0, 1) for seed in seeds)).unflatten(0, (size, count))]

    def push(self, tangents: Sequence[Tensor]) -> Sequence[Tensor]:
        raise RuntimeError(
            "the backward pass of a prepared solver is compiled, and cannot be differentiated by its seed, "
            "as torch.autograd.functional.jvp does; use torch.func.jvp, or minimize"
        )
