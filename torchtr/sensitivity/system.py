"""The linear system behind the gradient of a solution. With H = ∇²L and the rows J that hold:

    H·u + Jᵀ·w + z = a,    J·u = b,    u = c on the fixed variables, and z = 0 on the others.

It is symmetric, and so serves both modes of differentiation. Where it is singular, the answer is the
least-squares one of least norm: dependent rows share their part, and a flat direction gets none.
"""

import sys
from collections.abc import Callable

import torch
from torch import Tensor

from ..batch import choose, largest, perturbation_direction
from ..batch.devices import move
from ..compiler import if_any, may_hold
from ..compiler.control import is_recording
from . import dense, matrix_free, sparse
from .conditions import Form, KktPoint, Linearisation, Triple
from .faults import Fault
from .limits import find_limits
from .scaled import Inverse, Method, equilibrate

MAX_SOLVES = 4  # of one system by one method: the first, and refinements
# An entry of the residual may be this share of its own terms, or so many roundings of them.
RESIDUAL_SHARE, RESIDUAL_ROUNDINGS = 1e-8, 100.0
# One that should be zero has only noise for terms, so those count as at least this much of the largest side.
DIRECT_FLOOR, ITERATIVE_FLOOR = 1e-3, 10.0
ANSWER_ROUNDINGS = 4.0  # of the largest unknown, below which no residual can be brought
MAX_ERROR = 1e-2  # An answer with a larger estimated error goes to the next method, or gets a warning.
MAX_CHANGE = 0.1  # of the answer, along Newton's step from the solution. The minimum of x⁴ has 2/3.
NEGLIGIBLE_STEP = 1e-10  # of a variable
MIN_EFFECT = 1e-3  # of the answer: an undecided limit with less makes no difference to this gradient
ESTIMATE_ACCURACY = 1e-3

# The ways to solve, from the quickest to the most careful, and those that a program has.
SOLVING_METHODS: dict[Form, tuple[Method, ...]] = {
    Form.DENSE: (dense.factorise, dense.invert_in_null_space),
    Form.SPARSE: (sparse.factorise, sparse.factorise_with_pivots, sparse.iterate),
    Form.PRODUCTS: (matrix_free.iterate,),
    Form.PRODUCTS_AND_SPARSE_ROWS: (sparse.iterate,),
}
RECORDED_METHODS: dict[Form, tuple[Method, ...]] = {
    Form.DENSE: (dense.factorise_in_kernel,),
    Form.SPARSE: (sparse.factorise,),
}


def solve_conditions(
    parts: Linearisation, point: KktPoint, sides: Triple, limits_move: Callable[[], bool]
) -> tuple[Triple, Tensor]:
    """Solve for each of the right-hand `sides`, and give each member's `Fault`."""
    device, own = sides.variables.device, parts.gradient.device
    found, faults = move(_solve_beside_kinks(parts, *move((point, sides), own), limits_move), device)
    if parts.fallback is None or not bool((is_due := faults == parts.fallback[1]).any()):
        return found, faults
    return choose(is_due, solve_conditions(parts.fallback[0](), point, sides, limits_move), (found, faults))


def _solve_beside_kinks(
    parts: Linearisation, point: KktPoint, sides: Triple, limits_move: Callable[[], bool]
) -> tuple[Triple, Tensor]:
    """Solve, and see whether the answer would be another without the kinks that x may be about to leave.

    A subgradient at its limit does not show that alone, since other kinks may hold x where it is.
    """
    system = System(parts, point)
    found, faults = system.solve(sides, limits_move)
    if (is_leaving := parts.is_leaving) is None:
        return found, faults
    low, high = parts.low.masked_fill(is_leaving, -torch.inf), parts.high.masked_fill(is_leaving, torch.inf)
    other, _ = System(parts._replace(low=low, high=high), point).solve(sides, lambda: False)
    lengths = system.lengths
    size = _measure(found.variables / lengths, sides.variables * lengths)
    differs = (((other.variables - found.variables) / lengths).abs() > MIN_EFFECT * size).flatten(1).any(1)
    return found, faults.masked_fill(differs & (faults == 0), Fault.TOUCHED)


class System:
    """Its methods run both under torch and in a program. That has only the first method, and no loops."""

    def __init__(self, parts: Linearisation, point: KktPoint) -> None:
        hessian, infinite = (parts.hessian, None) if is_recording() else parts.hessian.split_finite()
        parts = parts._replace(hessian=hessian)
        self._parts, self._point, self._n = parts, point, point.x.shape[1]
        terms = parts.gradient.abs() + parts.jacobian.abs().transposed_times(point.multipliers.abs())
        self._rows, self._bounds = find_limits(parts, point, terms)
        self._is_free = ~self._bounds.is_held
        # Curvature may be infinite on a bound, as that of x^1.5 is at zero. It then counts as none.
        self._is_broken = ~largest(terms).isfinite()
        if infinite is not None:
            self._is_broken |= (infinite.times(self._is_free.double()) * self._is_free).any(1)
        self._scaled = equilibrate(parts, point, terms, self._is_free, self._rows.is_held)
        self.lengths = self._scaled.lengths.unsqueeze(1)
        self._inverses: list[tuple[Tensor, Inverse]] = []  # each with the members that it has come to serve

    def solve(self, sides: Triple, limits_move: Callable[[], bool]) -> tuple[Triple, Tensor]:
        parts, scaled, is_free, n = self._parts, self._scaled, self._is_free.unsqueeze(1), self._n
        given, forces = sides.bounds * ~is_free, torch.cat(sides[:2], 2)
        if may_hold(given):
            forces = forces - torch.cat(
                [scaled.multiply_each(matrix, given) for matrix in (parts.hessian, parts.jacobian)], 2
            )
        scale = scaled.scale.unsqueeze(1)
        answer, faults = self._solve_scaled(forces * scale)
        answer = answer * scale
        variables, rows = answer[:, :, :n] + given, answer[:, :, n:]
        rest = (
            sides.variables
            - scaled.multiply_each(parts.hessian, variables)
            - scaled.multiply_each(parts.jacobian, rows, True)
        )
        found = Triple(variables, rows, rest.masked_fill(is_free, 0.0))
        # A held row on fixed variables alone is no part of the system, and cannot follow its side.
        is_idle = (self._rows.is_held & (scaled.scale[:, n:] == 0)).unsqueeze(1)
        for mask, fault in (
            (self._is_on_an_edge(found, sides, limits_move), Fault.TOUCHED),
            (
                (is_idle & (forces[:, :, n:].abs() > RESIDUAL_SHARE * sides.rows.abs())).flatten(1).any(1),
                Fault.DEPENDENT,
            ),
        ):
            faults = faults.masked_fill(mask & (faults == 0), fault)
        # A seed that is not finite is the user's own affair.
        faults = (faults * largest(forces.flatten(1)).isfinite()).masked_fill(
            self._is_broken, Fault.NOT_FINITE
        )
        return Triple(*(part.masked_fill(self._is_broken.view(-1, 1, 1), 0.0) for part in found)), faults

    def _solve_scaled(self, forces: Tensor) -> tuple[Tensor, Tensor]:
        """Give each member the answer of the first method that it can trust, or else that of the last."""
        is_due = ~self._is_broken & largest(forces.flatten(1)).isfinite()
        answer, faults = forces * 0, torch.zeros_like(self._point.members)
        for method in (RECORDED_METHODS if is_recording() else SOLVING_METHODS)[self._parts.form]:
            if not may_hold(is_due):
                break
            inverse = method(self._scaled, is_due)
            found, residual, is_wrong = self._refine(inverse, forces, is_due)
            error = self._estimate_error(inverse, found, residual * ~is_wrong, forces)
            own = torch.zeros_like(faults).masked_fill(~(error <= MAX_ERROR), Fault.ILL_CONDITIONED)
            own = own.masked_fill(is_wrong[:, :, self._n :].flatten(1).any(1), Fault.DEPENDENT)
            own = own.masked_fill(is_wrong[:, :, : self._n].flatten(1).any(1), Fault.FLAT)
            answer = choose(is_due, found.nan_to_num(0.0, 0.0, 0.0), answer)
            self._inverses.append((is_due, inverse))
            is_degenerate = self._measure_change(answer, forces) > MAX_CHANGE
            faults = own.masked_fill(is_degenerate & (own == 0), Fault.DEGENERATE).where(is_due, faults)
            is_due = is_due & (faults != 0)
        self.is_due = is_due  # for a further method
        return answer, faults

    def _refine(self, inverse: Inverse, forces: Tensor, is_due: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Solve and refine. Also give the residual, and mark its entries that are too large."""
        scaled, answer, residual = self._scaled, torch.zeros_like(forces), forces
        share = max(RESIDUAL_SHARE, RESIDUAL_ROUNDINGS * self._parts.epsilon)
        side, n = largest(forces).unsqueeze(2), self._n
        floor = ITERATIVE_FLOOR if inverse.is_iterative else DIRECT_FLOOR
        for turn in range(MAX_SOLVES):
            answer, earlier = answer + inverse.apply(residual, 0.0), residual
            residual = forces - scaled.times(answer)
            # A refinement on factors costs little, and mends their pivots.
            if turn == 0 and not inverse.is_iterative:
                continue
            terms, size = scaled.measure_terms(answer), _measure(answer, forces)
            rounding = ANSWER_ROUNDINGS * self._parts.hessian_epsilon * (terms + size)
            # A huge answer along one weak direction must not excuse the force along a weaker one.
            terms = torch.cat(
                [terms[:, :, :n].minimum(side) + floor * side, terms[:, :, n:] + floor * size], 2
            )
            allowed = share * (terms + forces.abs()) + rounding
            is_wrong = ~(residual.abs() <= allowed) & is_due.view(-1, 1, 1)
            if is_recording() or not bool(
                (is_wrong.any(2) & (largest(residual) < largest(earlier) / 2)).any()
            ):
                break
        return answer, residual, is_wrong

    def _estimate_error(self, inverse: Inverse, answer: Tensor, residual: Tensor, forces: Tensor) -> Tensor:
        """Estimate the relative error, as the answer to the residual and to one rounding of each term."""
        parts, scaled = self._parts, self._scaled
        # The answer's own size shows the condition too, which regularised factors may hide from a probe.
        least = sys.float_info.epsilon * largest((largest(answer) / largest(forces)).nan_to_num(0.0))
        answer, residual = (_mix(part, answer, forces) for part in (answer, residual))
        noise = scaled.measure_terms(answer, parts.hessian_epsilon, parts.epsilon)
        noise = noise * perturbation_direction(noise[:, 0]).unsqueeze(1) + residual
        return largest(inverse.apply(noise, ESTIMATE_ACCURACY)[:, 0]).maximum(least)

    def _measure_change(self, answer: Tensor, forces: Tensor) -> Tensor:
        """Estimate by what share the answer would differ after Newton's step from the solution."""
        parts, point, scale, n = self._parts, self._point, self._scaled.scale, self._n
        stationarity = parts.gradient + parts.jacobian.transposed_times(
            point.multipliers * self._rows.is_held
        )
        step = scale * self._invert(scale * torch.cat([-stationarity, self._rows.gaps], 1))
        # Rows that depend on each other only where they hold have a huge answer, which magnifies the step.
        gain = largest((largest(answer) / largest(forces)).nan_to_num(0.0)).clamp_min(1.0).unsqueeze(1)
        is_long = (gain * step[:, :n].abs() > NEGLIGIBLE_STEP * point.x.abs()).any(1)
        return if_any(is_long, self._follow_step, (answer, forces, step), torch.zeros_like(point.loss_scale))

    def _follow_step(self, answer: Tensor, forces: Tensor, step: Tensor) -> Tensor:
        parts, scale, n = self._parts, self._scaled.scale, self._n
        mixed = scale * _mix(answer, answer, forces)[:, 0]
        change = parts.measure_change(mixed[:, :n], mixed[:, n:], step[:, :n], step[:, n:])
        change = torch.nn.functional.pad(change.nan_to_num(0.0, 0.0, 0.0), (0, scale.shape[1] - n))
        return largest(self._invert(scale * change))

    def _invert(self, side: Tensor) -> Tensor:
        found = torch.zeros_like(side)
        for serves, inverse in self._inverses:
            found = choose(serves, inverse.apply(side.unsqueeze(1), ESTIMATE_ACCURACY)[:, 0], found)
        return found.nan_to_num(0.0, 0.0, 0.0)

    def _is_on_an_edge(self, found: Triple, sides: Triple, limits_move: Callable[[], bool]) -> Tensor:
        """Mark the members whose answer would be another on the far side of an undecided limit."""
        is_undecided = torch.cat([self._bounds.is_undecided, self._rows.is_undecided], 1).unsqueeze(1)
        has_any = is_undecided.flatten(1).any(1)
        if not may_hold(has_any) or limits_move():
            return has_any
        jacobian, lengths = self._parts.jacobian, self._scaled.lengths
        lengths = torch.cat([lengths, jacobian.abs().times(lengths)], 1).unsqueeze(1)
        is_held = torch.cat([self._bounds.is_held, self._rows.is_held], 1).unsqueeze(1)
        moves = (
            torch.cat([found.variables, self._scaled.multiply_each(jacobian, found.variables)], 2) / lengths
        )
        pushes = torch.cat([found.bounds, found.rows], 2) * lengths
        effects = pushes.where(is_held, moves).nan_to_num(0.0, 0.0, 0.0).abs()
        size = _measure(effects, sides.variables * lengths[:, :, : self._n])
        is_asked = torch.cat([sides.bounds, sides.rows], 2) != 0  # for its multiplier
        return (is_undecided & (is_asked | (effects > MIN_EFFECT * size))).flatten(1).any(1)


def _measure(answer: Tensor, forces: Tensor) -> Tensor:
    return largest(answer).maximum(largest(forces)).unsqueeze(2)


def _mix(vectors: Tensor, answer: Tensor, forces: Tensor) -> Tensor:
    """Sum one vector for each seed, each relative to that seed's answer, so that one estimate serves all."""
    weights = 1 if vectors.shape[1] == 1 else perturbation_direction(vectors[:, :, 0]).unsqueeze(2)
    return (weights * vectors / _measure(answer, forces)).nan_to_num(0.0).sum(1, True)
