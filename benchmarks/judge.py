"""Decides whether a point solves a problem, trusting nothing that its solver reports.

A problem is anything with the arrays `lower`, `upper`, `c_lower` and `c_upper`.
"""

import casadi
import numpy as np
from scipy.optimize import nnls

FEASIBLE, OPTIMAL = 1e-6, 1e-5
RULE = f"violation at most {FEASIBLE:g} and relative KKT residual at most {OPTIMAL:g}"


class Judge:
    """Takes its values and derivatives from CasADi, so it shares no code with torchtr."""

    def __init__(self, problem):
        nlp = problem.nlp()
        values = casadi.vertcat(nlp["f"], nlp["g"], nlp["x"])
        outputs = [casadi.densify(values), casadi.densify(casadi.jacobian(values, nlp["x"]))]
        self.function = casadi.Function("judge", [nlp["x"], nlp["p"]], outputs)
        self.lower = np.append(problem.c_lower, problem.lower)
        self.upper = np.append(problem.c_upper, problem.upper)

    def __call__(self, x, p=(), best_known=-np.inf, slack=1.0):
        """Whether `x` is feasible and either a KKT point or as low as `best_known`; and its loss."""
        values, jacobian = (output.full() for output in self.function(x, p))
        loss, rows = values[0, 0], values[1:, 0]
        if not np.isfinite(values).all():
            return False, np.nan
        margins = np.append(rows - self.lower, self.upper - rows)
        if margins.min() < -slack * FEASIBLE:
            return False, loss
        if np.isfinite(best_known) and as_low(loss, best_known, slack):
            return True, loss
        return kkt_residual(jacobian[0], jacobian[1:], margins) <= slack * OPTIMAL, loss


def as_low(loss, reference, slack=1.0):
    return loss <= reference + slack * OPTIMAL * np.maximum(1.0, np.abs(reference))


def kkt_residual(gradient, jacobian, margins):
    """Least stationarity and complementarity error over all multipliers, relative to the gradient."""
    if not (np.isfinite(gradient).all() and np.isfinite(jacobian).all()):
        return np.inf
    limited = np.isfinite(margins)
    rows, margins = np.vstack([jacobian, -jacobian])[limited], margins[limited].clip(min=0)
    system, target = np.vstack([rows.T, np.diag(margins)]), np.append(gradient, 0 * margins)
    system = system / np.maximum(np.abs(system).max(axis=0), 1e-8)
    fitted = system @ nnls(system, target, maxiter=50_000)[0] if len(margins) else 0.0
    return np.abs(fitted - target).max() / max(1.0, np.abs(gradient).max())
