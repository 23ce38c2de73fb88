"""Says in words what a status means for one member."""

import math
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum

import torch
from torch import Tensor

from ..status import Status

ByName = Mapping[str, Tensor]
MAX_NAMED = 5  # constraints in one message, which should stay a few lines long
RELATIVE_ROUNDING = 1e-6  # Rows that are off by so little beside the worst are not at fault.


class Cause(IntEnum):
    """What a failure has been traced to. The numbers are stored, so they never change."""

    UNKNOWN = 0
    WRONG_DERIVATIVE = 1
    CHANGING_FUNCTION = 2
    HALF_PRECISION = 3
    SMALL_ROW = 4
    BRANCH = 5
    SPECTRUM = 6
    ACTIVATIONS = 7
    KINK = 8
    PLATEAU = 9
    UNMET_ROW = 10
    DIVERGENCE = 11
    LEVEL_FIT = 12
    VECTORS = 13
    GENERAL_EIGENVALUES = 14
    ASYMMETRY = 15


ADVICE = {
    Cause.UNKNOWN: "No cause was found in the functions. Their accuracy may be too low for the tolerance: "
    "use float64, or loosen `tol`.",
    Cause.KINK: "The slope of {culprit} jumps at this point. If that kink is written with `if` or a mask, "
    "write it with abs, clamp or maximum, so that it is seen.",
    Cause.BRANCH: "The likely cause is a kink that is written with `where`, `sign` or a mask, and so is not "
    "seen. Write it with abs, relu, clamp or maximum, such as x.abs() for torch.where(x > 0, x, -x).",
    Cause.SPECTRUM: "The likely cause is a kink inside eigvalsh, eigh or svd, where two values meet or a "
    "singular value is zero. Limit the least or the largest values, and not those between; for "
    "eq(svdvals(Q), 1) write eq(Q.T @ Q, I). Scale the rows and columns to a like size.",
    Cause.VECTORS: "The likely cause is the eigenvectors of eigh, or the singular vectors of svd, which jump "
    "where two values meet. Use the values alone, or make the vectors variables with eq(Q.T @ Q, I).",
    Cause.GENERAL_EIGENVALUES: "The likely cause is the eigenvalues of eig or eigvals, whose slopes jump or "
    "are infinite where two meet. For a symmetric matrix use eigvalsh. For stability, ask for a matrix P "
    "with ge(eigvalsh(P), 1) and le(eigvalsh(A.T @ P + P @ A), 0).",
    Cause.ASYMMETRY: "eigvalsh or eigh was given a matrix that is not symmetric. torch then takes its values "
    "from one triangle, and its gradient from both; give it (A + A.mT) / 2.",
    Cause.ACTIVATIONS: "The likely cause is the kinks of a network's activations, such as ReLU, which are "
    "not smoothed. The fit may still be good; for a proved solution, use tanh or softplus.",
    Cause.WRONG_DERIVATIVE: "The gradient of {culprit} disagrees with its values. Part of it is cut from the "
    "graph, by .detach(), .item(), no_grad or NumPy, or is computed outside the closure, or a custom "
    "backward is wrong; torch.autograd.gradcheck finds where.",
    Cause.CHANGING_FUNCTION: "{Culprit} changes from call to call at the same point. Fix its random numbers, "
    "and put modules that update themselves, such as spectral_norm, in eval() mode.",
    Cause.HALF_PRECISION: "The functions compute in half precision, as under autocast, which is too coarse "
    "for the tolerances; finish with a solve outside autocast.",
    Cause.SMALL_ROW: "{Culprit} is small, and is violated by much of its own size; check that it can be met.",
    Cause.PLATEAU: "The constraints have levelled off, as saturated sigmoids do, so this point does not show "
    "whether they can be met. Bound the variables, or try another start.",
    Cause.LEVEL_FIT: "The fit is on a plateau, not at a minimum: {culprit} has run off to where it hardly "
    "changes the residuals, alone or with others. Start nearer, bound it, or use a simpler model.",
    Cause.UNMET_ROW: "{Culprit} stays unmet, although its multiplier has grown. Check that it can be met "
    "together with the others, that it has a gradient, and that `lr`, if you give one, suits it.",
    Cause.DIVERGENCE: "The run diverges: the parameters keep growing. Check that the loss is bounded below "
    "where the constraints hold, or add `weight_decay` or bounds. If you give `lr`, lower it.",
}
NON_FINITE_STEPS = (
    "The loss or its gradient has been NaN or infinite in several steps in a row, so the run may have "
    "diverged. Those steps were skipped. Check the data, and if you give `lr`, lower it."
)
ESTIMATES = (
    "The loss, the violations and the multipliers are estimates from recent minibatches; "
    "a solve on all the data makes them exact."
)
EARLY_ENDS = {
    Status.MAX_ITER: ("The run reached `max_iter`", "Solve again from here, or allow more iterations."),
    Status.MAX_TIME: (
        "The run reached its time limit, `max_time`",
        "Solve again from here, or allow more time.",
    ),
    Status.STOPPED: ("The callback stopped the run", "Solve again from here to go on."),
}


def choose_tolerance(loss: Tensor) -> float:
    """Choose the violation up to which a row is shown as met, in a Result with this `loss`."""
    return 1e-6 if loss.dtype == torch.float64 else 1e-4


def write_message(
    status: Status,
    numbers: Sequence[float],
    tolerance: float,
    diagnosis: Sequence[int],
    violations: ByName,
    multipliers: ByName,
    member: int,
    name_variable: Callable[[int], str],
) -> str:
    """Say what a status means for one member.

    `numbers` are the loss and the two residuals. `violations` and `multipliers` hold all members.
    """
    loss, violation, stationarity = numbers
    residuals = f"violation {violation:.1e}, stationarity {stationarity:.1e}"
    if status == Status.OPTIMAL:
        return f"The KKT conditions hold: {residuals}."
    cause, place = diagnosis
    if status == Status.RUNNING and cause not in (Cause.UNMET_ROW, Cause.DIVERGENCE):
        return "The run has not ended; call step or solve to go on."
    violated = _rank(violations, member)
    if status == Status.NON_FINITE:
        culprits = [] if math.isfinite(loss) else ["the loss"]
        culprits += [f'constraint "{name}"' for name, size in violated if not math.isfinite(size)]
        if not culprits:
            return (
                "The loss or a constraint was NaN or infinite at every point tried near this one "
                f"({residuals}). Keep the variables in the functions' domain with `lower` and `upper`."
            )
        return (
            f"The value or the gradient of {' and '.join(culprits[:MAX_NAMED])} is NaN or infinite at this "
            "point and near it. Check the data, start elsewhere, or keep to the functions' domain with "
            "`lower` and `upper`."
        )
    listed = ", ".join(
        f'"{name}" by {size:.3g}'
        for name, size in violated[:MAX_NAMED]
        if size > max(RELATIVE_ROUNDING * violation, 0.0 if status == Status.INFEASIBLE else tolerance)
    )
    fault = f"Violated: {listed}. " if listed else ""
    if status == Status.INFEASIBLE:
        return (
            f"The violation has a local minimum above zero. {fault}Check whether the constraints contradict "
            "each other or the bounds, or have no gradient here; if they are not convex, try another start."
        )
    if status == Status.FRITZ_JOHN:
        # Where the gradient has vanished too, no multiplier singles a constraint out.
        suspects = [name for name, _ in _rank(multipliers, member)] or list(multipliers)
        names = ", ".join(f'"{name}"' for name in suspects[:MAX_NAMED])
        return (
            f"The point is feasible and may be a solution, but no bounded multipliers prove it: the "
            f"gradients of {names} vanish or are dependent. Restate them, such as eq(t, 0) for le(t**2, 0)."
        )
    if status == Status.UNBOUNDED:
        return (
            f"The loss falls without bound at feasible points (it has reached {loss:.3g}). "
            "Add the missing bound or constraint, or check the loss's sign."
        )
    if cause == Cause.LEVEL_FIT:
        culprit = name_variable(place)
    else:
        culprit = "the loss" if place < 0 else f'constraint "{list(violations)[place]}"'
    advice = give_advice(Cause(cause), culprit)
    if status == Status.RUNNING:
        return f"{fault}{advice}"
    if status == Status.STALLED:
        return f"No step makes progress, and no solution is proved ({residuals}). {fault}{advice}"
    reason, mend = EARLY_ENDS[status]
    found = f"this is the best point found (loss {loss:.3g}, {residuals})"
    return f"{reason}; {found}. {fault}{advice if cause else mend}"


def name_undetermined(variances: Tensor, name_variable: Callable[[int], str]) -> str:
    """Name the variables whose variance is infinite."""
    places = variances.isinf().nonzero()[:, 0].tolist()
    rest = f" and {len(places) - MAX_NAMED:,} more" if len(places) > MAX_NAMED else ""
    return f"The data do not determine {', '.join(map(name_variable, places[:MAX_NAMED]))}{rest}."


def give_advice(cause: Cause, culprit: str) -> str:
    return ADVICE[cause].format(culprit=culprit, Culprit=culprit[0].upper() + culprit[1:])


def _rank(named: ByName, member: int) -> list[tuple[str, float]]:
    """Give the names with a nonzero entry and the size of their largest one, the largest first."""
    sizes = [
        (name, float(entries[member].abs().nan_to_num(math.inf, math.inf).max()))
        for name, entries in named.items()
        if entries[member].numel()
    ]
    return sorted((pair for pair in sizes if pair[1] > 0), key=lambda pair: -pair[1])
