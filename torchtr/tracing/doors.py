"""How the problem of each door is recorded."""

from collections.abc import Sequence

from torch import Tensor

from ..internals.torch_names import tree_leaves
from ..problem.base import Output
from ..problem.closures import ClosureProblem
from ..problem.derivatives import Tape
from ..problem.functions import Args, FunctionProblem
from .problem import TracedProblem
from .recording import Recording, join_columns


class TracedFunctions(TracedProblem, FunctionProblem):
    """The functions are written for one member, so a call on one is recorded."""

    def forget(self) -> None:
        # `sources` is cheap only with an evaluation at hand, and a trusted trace makes no new ones.
        if not (self.trusted and self._programs):
            super().forget()

    def refresh(self) -> None:
        self._programs = {}
        super().refresh()

    def _record(self, x: Tensor, members: Tensor) -> Tape:
        if self.variables.batched:
            self._evaluate(x, members)  # The first call may find out that vmap does not work.
            with self._recording():
                return self.record(*self._send((x[:1], members[:1])))
        self.forget()
        with self._recording():
            return self._evaluate(x, members).tape

    def _call_at(self, inputs: list[Tensor], args: Args) -> Output:
        if not self._is_recording:
            return super()._call_at(inputs, args)
        with self._watch(inputs, self._list_data(args), 1):
            return super()._call_at(inputs, args)

    def _gather_data(self, recording: Recording, values: Sequence[Tensor]) -> Tensor:
        return join_columns(self._list_data(self.args), self.variables.size)

    def _list_data(self, args: Args) -> list[Tensor]:
        return [arg for arg in tree_leaves(args) if isinstance(arg, Tensor)] if self.variables.batched else []


class TracedClosures(TracedProblem, ClosureProblem):
    """The first call of each step is recorded, with all the members."""

    def _record(self, x: Tensor, members: Tensor) -> Tape:
        self.forget()
        with self._recording():
            return self._evaluate(x, members).tape

    def _run(self) -> Output:
        with self._watch(self.parameters, [], self.variables.size):
            return super()._run()
