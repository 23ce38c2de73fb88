"""What the kinks of some members look like at their points."""

import torch
from torch import Tensor

from ...batch import TINY, dot, largest, put, take
from ...problem.base import Problem
from ...problem.calls import is_domain_error
from ...problem.kinks import DetectedKinks, weigh
from ...problem.kinks.envelopes import DetectedKink, Kink
from ...problem.kinks.spectra import Spectrum
from ...problem.modes import enable_passes

# Within this power of the precision, a point is too near a kink for its side to be known.
ON_KINK_POWER = 0.4
ASYMMETRY_POWER = 0.6  # Beyond this power of the precision, an asymmetry is no rounding.

Marks = dict[str, Tensor]  # for each operation: flags with the members first, on the functions' device


class KinkDetection:
    """The kinks that one call of the functions meets. An answer by member lies where `x` does."""

    def __init__(
        self, problem: Problem, x: Tensor, members: Tensor, multipliers: Tensor, drops_implied: bool = False
    ) -> None:
        """Call the functions, and weigh each kink in the Lagrangian with these `multipliers`.

        If it `drops_implied` rows, it weighs them as it will once the members are smoothed.
        """
        self.problem, self.x, self._device = problem, x, x.device
        x, self.members, multipliers = (
            part.to(problem.variables.device) for part in (x, members, multipliers)
        )
        self.detected, self._lagrangian, self._gradient = _detect(
            problem, x, self.members, multipliers, drops_implied
        )
        self._x, self._zeros = x, x.new_zeros(len(x))

    def get_kink(self, name: str) -> Kink | None:
        kink = self.problem.smoothing.kinks.get(name)
        return kink and take(kink, self.members)

    def measure_errors(self) -> tuple[Tensor, Tensor, Tensor]:
        """Measure how far the envelopes' gradients u are from being subgradients, and from the centres.

        The first is the weighted sum of φ(z) − ⟨u, z⟩. And u is exactly a subgradient at z − w(u − c), so the
        second is that distance over the kink's size.
        """
        gap = distance = change = self._zeros
        for name, (shape, z, weight) in self.detected.items():
            if (kink := self.get_kink(name)) is None:
                continue
            ranks, u = kink.ranks[0], kink.find_gradient(shape, z)
            weight = weight[..., ranks - 1].abs() * (kink.width > 0)
            gaps = dot(shape.find_subgradient(z, ranks) - u, shape.shift(z, ranks)).abs()
            gap, changes = gap + (weight * gaps).flatten(1).sum(1), largest(u - kink.centre) * (weight > 0)
            distance = distance.maximum(
                largest((kink.width * changes).flatten(1)) / kink.size.clamp_min(TINY)
            )
            change = change.maximum(largest(changes.flatten(1)))
        gap, distance, change = torch.stack([gap, distance, change]).to(self._device)
        return gap, distance, change

    def measure_size(self, name: str) -> Tensor:
        """Measure an operation's z, as (members, 1, 1).

        One that was never smoothed has only its present z.
        """
        (shape, z, _), kink = self.detected[name], self.get_kink(name)
        size = shape.measure_spread(z).clamp_min(1.0)
        return (size if kink is None else kink.size.where(kink.size > 0, size)).view(-1, 1, 1)

    def find_touched(self, name: str) -> Tensor:
        """Find the entries and ranks of an operation whose kinks the points lie on."""
        tolerance = self.problem.epsilon**ON_KINK_POWER
        return measure_distances(self.detected[name]) <= tolerance * self.measure_size(name)

    def find_weightless(self) -> Marks:
        """Find the kinks that the points lie on, in operations that have no weight at all."""
        return {
            name: self.find_touched(name) & ~weight.flatten(1).any(1).view(-1, 1, 1)
            for name, (_, _, weight) in self.detected.items()
        }

    def adopt_weights(self, other: "KinkDetection") -> None:
        """Give those kinks the weights that they have at the `other` points."""
        for name, marks in self.find_weightless().items():
            if name in other.detected:
                own = self.detected[name]
                self.detected[name] = own._replace(
                    weight=other.detected[name].weight.where(marks, own.weight)
                )

    def find_ridges(self, least: Tensor) -> Marks:
        """Find the kinks met with a negative weight, worth the `least` loss or more. They may be concave."""
        least = least.to(self.members.device).view(-1, 1, 1)
        return {
            name: self.find_touched(name) & (weight * self.measure_size(name) < -least)
            for name, (_, _, weight) in self.detected.items()
            if bool((weight < 0).any())
        }

    def find_sharp(self) -> Marks:
        """Find the entries and ranks that have a weight, but no width."""
        marks = {name: found_kink.weight != 0 for name, found_kink in self.detected.items()}
        for name, sharp in marks.items():
            if (kink := self.get_kink(name)) is not None:
                sharp[..., kink.ranks[0] - 1] &= kink.width == 0
        return marks

    def find_crossed(self, other: "KinkDetection") -> Marks:
        """Find the sharp kinks between these points and the `other` ones."""
        crossed = {}
        for name, sharp in self.find_sharp().items():
            if name in other.detected:
                shape, z, weight = self.detected[name]
                crossed[name] = sharp & shape.is_crossed(z, other.detected[name].z, weight.shape[2])
        return crossed

    def measure_share(self, crossed: Marks, other: "KinkDetection") -> Tensor:
        """Measure the share of the `crossed` kinks in the Lagrangian's departure from its tangent."""
        gap = self._zeros
        for name, marks in crossed.items():
            shape, z, weight = self.detected[name]
            gaps = weight * shape.measure_gap(z, other.detected[name].z, weight.shape[2])
            gap = gap + gaps.where(marks, 0.0).flatten(1).sum(1)
        departure = other._lagrangian - self._lagrangian - dot(self._gradient, other._x - self._x)
        return (gap / departure).to(self._device)

    def find_near(self, other: "KinkDetection", share: float) -> Marks:
        """Find the sharp kinks that are nearer than this `share` of a step to the `other` points."""
        near = {
            name: sharp
            & (measure_distances(self.detected[name]) < share * self.measure_movement(name, other))
            for name, sharp in self.find_sharp().items()
        }
        return near | {name: near[name] | ties for name, ties in self.find_ties().items()}

    def measure_movement(self, name: str, other: "KinkDetection") -> Tensor:
        """Measure by how much the distances from an operation's kinks differ at the `other` points."""
        here, there = self.detected[name], other.detected.get(name, self.detected[name])
        return (measure_distances(there) - measure_distances(here)).abs_().nan_to_num_(0.0, 0.0)

    def find_ties(self) -> Marks:
        """Find the sharp kinks of spectra that the points lie on. torch's curvature is rounding there."""
        return {
            name: sharp & self.find_touched(name)
            for name, sharp in self.find_sharp().items()
            if isinstance(self.detected[name].shape, Spectrum)
        }

    def find_asymmetric(self) -> Marks:
        """Find the operations that assume a symmetric matrix, and have got another."""
        tolerance = self.problem.epsilon**ASYMMETRY_POWER
        return {
            name: (shape.measure_asymmetry(z) > tolerance).unsqueeze(1)
            for name, (shape, z, _) in self.detected.items()
        }

    def note_asymmetry(self) -> None:
        smoothing = self.problem.smoothing
        found = self.find_members(self.find_asymmetric()).to(self.members.device)
        smoothing.is_asymmetric = smoothing.is_asymmetric.index_copy(0, self.members, found)

    def find_members(self, marks: Marks) -> Tensor:
        """Find the members that have any of these marks."""
        return self.count(marks) > 0

    def count(self, marks: Marks) -> Tensor:
        return sum((mark.flatten(1).sum(1) for mark in marks.values()), self._zeros).to(self._device)


def measure_distances(found_kink: DetectedKink) -> Tensor:
    return found_kink.shape.measure_distance(found_kink.z, found_kink.weight.shape[2])


def _detect(
    problem: Problem, x: Tensor, members: Tensor, multipliers: Tensor, drops_implied: bool
) -> tuple[DetectedKinks, Tensor, Tensor]:
    """Call the functions and weigh their kinks. Returns those, the Lagrangian and its gradient."""
    if problem.functions.evaluates_all:
        problem.evaluator.forget()  # The call overwrites the parameters that the latest graph has saved.
    try:
        with problem.smoothing.watch() as calls:
            tape = problem.functions.record(x, members)
            lower, upper = problem.smoothing.drop_implied(problem.rows, tape.lower, tape.upper, None)
    except Exception as error:
        if not is_domain_error(error, problem.functions.domain_errors):
            raise
        return {}, x[:, 0] * torch.nan, x * torch.nan
    if has_all := len(tape.loss) != len(members):
        multipliers = put(multipliers.new_zeros(tape.rows.shape), members, multipliers)
    if drops_implied:
        signs = upper.isfinite().double() - lower.isfinite().double()
        multipliers = multipliers.where(lower.isfinite() & upper.isfinite(), signs * multipliers.abs())
    with enable_passes():
        lagrangian = tape.loss + dot(multipliers, tape.rows)
        total = lagrangian.sum() + sum(part.sum() for part in tape.losses)
        detected, gradients = weigh(calls, total, tape.inputs, len(lagrangian))
    found = lagrangian.detach(), problem.variables.flatten(gradients, (len(lagrangian),))
    if not has_all:
        return detected, *found
    return {name: take(found_kink, members) for name, found_kink in detected.items()}, *take(found, members)
