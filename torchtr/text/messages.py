"""Says in words what a status means for one member."""

import math
from collections.abc import Mapping, Sequence

from torch import Tensor

from ..status import Status

Named = Mapping[str, Tensor]
LISTED = 5  # constraints in one message, which should stay a few lines long
ROUNDING, RELATIVE_ROUNDING = 1e-8, 1e-6  # Rows that are off by so little are not at fault.


def write_message(
    status: Status, numbers: Sequence[float], violations: Named, multipliers: Named, member: int
) -> str:
    """`numbers` are the loss and the two residuals. `violations` and `multipliers` hold all members."""
    loss, violation, stationarity = numbers
    residuals = f"violation {violation:.1e}, stationarity {stationarity:.1e}"
    if status == Status.OPTIMAL:
        return f"The KKT conditions hold: {residuals}."
    if status == Status.RUNNING:
        return "The run has not ended; call step or solve to go on."
    violated = _rank(violations, member)
    if status == Status.NON_FINITE:
        culprits = ["the loss"] * (not math.isfinite(loss))
        culprits += [f'constraint "{name}"' for name, size in violated if not math.isfinite(size)]
        if not culprits:
            return (
                "The loss or a constraint was NaN or infinite at every point tried near this one "
                f"({residuals}). Keep the variables in the functions' domain with `lower` and `upper`."
            )
        return (
            f"The value or the gradient of {' and '.join(culprits[:LISTED])} is NaN or infinite at this "
            "point and near it. Check the data, start elsewhere, or keep to the functions' domain with "
            "`lower` and `upper`."
        )
    listed = ", ".join(
        f'"{name}" by {size:.3g}'
        for name, size in violated[:LISTED]
        if size > max(RELATIVE_ROUNDING * violation, 0.0 if status == Status.INFEASIBLE else ROUNDING)
    )
    fault = f"Violated: {listed}. " if listed else ""
    if status == Status.INFEASIBLE:
        return (
            f"The violation has a local minimum above zero. {fault}Check whether the constraints contradict "
            "each other or the bounds, or have no gradient here; if they are not convex, try another start."
        )
    if status == Status.FRITZ_JOHN:
        names = ", ".join(f'"{name}"' for name, _ in _rank(multipliers, member)[:LISTED])
        return (
            f"The point is feasible and may be a solution, but no bounded multipliers prove it: the "
            f"gradients of {names} vanish or are dependent. Restate them, such as eq(t, 0) for le(t**2, 0)."
        )
    if status == Status.UNBOUNDED:
        return (
            f"The loss falls without bound at feasible points (it has reached {loss:.3g}). "
            "Add the missing bound or constraint, or check the loss's sign."
        )
    if status == Status.STALLED:
        return (
            f"No step makes progress, yet the KKT conditions do not hold ({residuals}). {fault}The "
            "functions may have kinks, noise or a cut graph: use smooth ones and float64, rescale the "
            "variables, or loosen `tol`."
        )
    cause = "The callback stopped the run" if status == Status.STOPPED else "The run reached `max_iter`"
    return (
        f"{cause}; this is the best point found ({residuals}). {fault}"
        "Solve again from here, or allow more iterations."
    )


def _rank(named: Named, member: int) -> list[tuple[str, float]]:
    """The names with a nonzero entry and the size of their largest one, the largest first."""
    sizes = [
        (name, float(entries[member].abs().nan_to_num(math.inf, math.inf).max()))
        for name, entries in named.items()
        if entries[member].numel()
    ]
    return sorted((pair for pair in sizes if pair[1] > 0), key=lambda pair: -pair[1])
