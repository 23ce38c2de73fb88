"""The keys under which each field is stored. They never change, whatever the fields come to be called.

A schema has the shape of its record, with a key in the place of each tensor.
"""

from typing import Any

Schema = dict[str, Any]


def _point(name: str) -> Schema:
    same = {field: f"{name}.{field}" for field in ("x", "loss", "violation", "stationarity")}
    multipliers = {"rows": f"{name}.multipliers", "bounds": f"{name}.bound_multipliers"}
    return {**same, "violations": f"{name}.excess", "multipliers": multipliers}


def _same(*fields: str, prefix: str = "", **renamed: Any) -> Schema:
    """Make a schema in which these `fields` still have the names of their keys."""
    return {field: prefix + field for field in fields} | renamed


_MULTIPLIERS = {"rows": "multipliers", "bounds": "bound_multipliers"}
_SCALING = _same(
    rows="row_scale",
    loss="loss_scale",
    gradient="slope_scale",
    variables="variable_scale",
    slopes="variable_slopes",
)
_SIGNATURE = "gradient", "rows", "row_gradient"

# fmt: off
STATE = {
    "members": "members",
    "iterate": _same("x", "previous_x", is_new="arrived",
                     values=_same("loss", "low", "high", prefix="values.", violations="values.excess")),
    "multipliers": _MULTIPLIERS,
    "region": _same("radius", met_non_finite="watch.faulty"),
    "penalty": {"parameter": "penalty", "decreases": "watch.penalty_cuts"},
    "quasi_newton": _same("in_use", "memory", "updates", "previous_gradient", prefix="curvature.",
                          has_pair="curvature.paired"),
    "scaling": _SCALING,
    "boundary": {"singular": "singular_bounds", "strength": "singular_strength"},
    "history": {"points": "recent"},
    "recovery": _same("phase", "l1", "origin", stationary_value="watch.doubted", escapes="watch.nudges",
                      restarts="watch.restarts", restorations="watch.restorations"),
    "progress": _same("idle", "least_error", "loss", "violation", prefix="watch."),
    "counters": _same("iterations", "evaluations", "gradient_evaluations", "began", "limit", "reserve"),
    "outcome": _same("status", latest=_point("judged"), best=_point("best"),
                     diagnosis=_same("cause", "culprit")),
}
TRAINING = _same(
    "iterate", "average", "jacobian", "slope", "crowding",
    step_size=_same("anchor", "distances", "slopes", "refusals"),
    moments=_same("momentum", "squares"),
    rows=_same(
        "multipliers", "corrections", "reach", "least_violation", "limits", "folded",
        attendance=_same("age", "steps", "total", "absence", prefix="attendance."),
        filter=_same("values", "drift", "bias", "noise", prefix="filter."),
        means=_same("values", "gaps", prefix="means."),
        slopes=_same("visits", "visited", "lengths", "responses", "reaches", prefix="row_slopes."),
        standstill=_same("since", "violation", prefix="standstill."),
    ),
    health=_same("settled", "feasible", "cause", "culprit", prefix="health."),
)
STREAK = _same("origin", "agreement", last=_same(*_SIGNATURE, prefix="last."),
               direction=_same(*_SIGNATURE, prefix="direction."))
KINK = _same("ranks", "centre", "width", "is_convex", "size")
ROUNDS = _same(
    "is_smoothed", "is_stale", "began", "stationarity", "least_error", "idle", "crossings", "crossed_loss",
    "true_x", best=_point("best"),
    true_values=_same("loss", "low", "high", "violations", prefix="true_values."),
)
WARM_START = _same("x", "status", "penalty", "memory", "updates", multipliers=_MULTIPLIERS, scaling=_SCALING)
RESULT = _same("x", "loss", "status", "violation", "stationarity", "multipliers", "bound_multipliers",
               "iterations", "evaluations", "gradient_evaluations", "qp_solves", "qp_rescues", "seconds",
               "plan", "standard_errors", "covariance", "_named_multipliers", "_causes", "_warm", "_layout",
               _violations="_excess")
# fmt: on
