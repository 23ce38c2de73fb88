"""Names a forward pass that was made before the closure's call, as is the habit with Adam."""

from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from ..internals.torch_names import get_base
from .functions import Output
from .graph import depends_on
from .variables import Variables

MEND = "move the forward pass into the closure"
# The words in which autograd refuses a graph that is older than the parameters' values, or is used up.
OLD_GRAPH = ("modified by an inplace operation", "backward through the graph a second time")


def explain_old_graph(error: RuntimeError) -> None:
    if any(words in str(error) for words in OLD_GRAPH):
        error.add_note(
            f"If a part of the loss or of a constraint was computed outside the closure, {MEND}: "
            "each step writes to the parameters, and calls the closure at several points"
        )


class FirstResults:
    """What the closures returned at a step's first point `x`."""

    def __init__(self, output: Output, x: Tensor) -> None:
        self._x, self._results = x, WeakValueDictionary(_name_results(output))

    def check(self, output: Output, x: Tensor, variables: Variables) -> bool:
        """Refuse the same tensor after its parameters have moved. Says whether any tensor is the same.

        A closure with a cache may well return the same one at the same point.
        """
        same = {name: one for name, one in _name_results(output).items() if one is self._results.get(name)}
        if same:
            parts = zip(variables.tensors, variables.unflatten(self._x), variables.unflatten(x), strict=True)
            moved = [parameter for parameter, old, new in parts if not torch.equal(old, new)]
            if stale := [name for name, one in same.items() if depends_on(one, moved)]:
                raise ValueError(
                    f"{stale[0]} was computed outside the closure, so it cannot follow the parameters to the "
                    f"points that a step tries; {MEND}"
                )
        return bool(same)


def _name_results(output: Output) -> dict[str, Tensor]:
    """Name the results that were computed. A parameter, or a view of one, is always current."""
    named = {f'constraint "{name}"': constraint.value for name, constraint in output.constraints.items()}
    return {
        name: value
        for name, value in {"the loss": output.loss, **named}.items()
        if isinstance(value, Tensor) and not get_base(value).is_leaf
    }


@contextmanager
def explain_used_graph(has_closure: bool) -> Iterator[None]:
    """Name the mend if a pass on a minibatch meets a graph that is too old, or that backward() has freed."""
    try:
        yield
    except RuntimeError as error:
        if not any(words in str(error) for words in OLD_GRAPH) or error.__cause__ is not None:
            raise
        mend = (
            f"If a part of the loss or of a constraint was computed outside the closure, {MEND}, or with "
            "minibatch=True call opt.backward(loss, constraints) and then opt.step() with no closure"
            if has_closure
            else "If the constraints come from the loss's forward pass, call opt.backward(loss, constraints) "
            "in the place of loss.backward(); otherwise compute them anew in the closure `constraints`"
        )
        raise RuntimeError(f"{mend}. autograd says: {error}") from error
