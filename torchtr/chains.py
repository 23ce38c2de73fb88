"""Prepares the problem of a loop of warm starts through `minimize`, once that has gone on for a while.

The functions of each call may be new objects. They count as the same if their fingerprint is.
"""

from contextlib import suppress
from typing import Any, NamedTuple

from .driver.arguments import check_warm_start, read_form
from .driver.preparation import Preparation, Substitute
from .options import Options
from .planning.evaluator import is_due_for_preparation
from .result import Result
from .solving import solve_functions
from .tracing.sentinel import Outdated


class _Chain(NamedTuple):
    """What a Result hands on to the call that it is the warm start of. It is not saved."""

    solves: int = 0  # in a row, of functions with no side effects
    preparation: Preparation | None = None
    form: Any = None  # of the arguments and the options that it serves


def solve_in_chain(
    loss: Any, x0: Any, constraints: Any, args: Any, warm_start: Result | None, options: Options
) -> Result:
    """Do what `minimize` does, in one launch if the chain's preparation serves this call."""
    check_warm_start(warm_start)
    chain, result = getattr(warm_start, "_chain", None) or _Chain(), None
    if chain.preparation is not None or is_due_for_preparation(options, chain.solves):
        shapes, starts, read = read_form(x0, args, options.batched)
        form = shapes, vars(options) | {"lower": None, "upper": None}  # The bounds are read at each call.
        preparation = chain.preparation or Preparation(loss, x0, constraints, args, options)
        has_changed = chain.preparation is not None and form != chain.form
        chain = _Chain(chain.solves)  # A preparation that does not serve this call is dropped.
        if not has_changed:
            with suppress(Outdated):
                result = preparation.solve(starts, read, warm_start, Substitute(loss, constraints, options))
                chain = _Chain(chain.solves, preparation, form)
    if result is None:
        result, has_effects = solve_functions(loss, x0, constraints, args, warm_start, options)
        chain = _Chain(-1) if has_effects else chain
    vars(result)["_chain"] = chain._replace(solves=chain.solves + 1)
    return result
