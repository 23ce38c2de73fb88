"""Smooths the kinks of the user's functions, member by member. algorithm/kinks decides when and how much.

`spellings`, `layers` and `matrices` reduce torch's kinked functions to a few primitives, `envelopes` smooths
those over the `sets` and `spectra`, and `mode` puts them into the user's code.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...batch import each, perturbation_direction, take
from ...batch.devices import move
from ...constraints import Constraint
from ...internals.torch_names import get_transform_level
from ...storage import load, schema, store
from ..derivatives import Derivatives
from ..evaluator import Evaluator, Wrapper
from ..rows import Rows
from ..values import Values
from ..variables import Variables
from .envelopes import DetectedKink, Envelopes, Kink, get_set
from .faces import Face, KinkFaces
from .graph import KinkProfile
from .mode import Smoother
from .order import Orders

DAMPING_DECAY, NEGLIGIBLE_DAMPING = 0.5, 1e-3  # The damping falls by the first, and below the second to zero.

DetectedKinks = dict[str, DetectedKink]


class Selection(NamedTuple):
    """The envelopes, or the faces, of the members that one call is about."""

    damping: Tensor
    kinks: Mapping[str, Any]

    def take(self, members: Tensor) -> "Selection":
        return Selection(
            self.damping[members], {name: take(kink, members) for name, kink in self.kinks.items()}
        )

    def list_data(self) -> list[Tensor]:
        """List what changes from round to round. A trace takes it as it does the members' own data."""
        parts = [
            (kink.centre, kink.width, kink.is_convex)
            for kink in self.kinks.values()
            if isinstance(kink, Kink)
        ]
        return [self.damping, *chain(*parts)] if parts else []


class Smoothing:
    """The envelopes of all members. With none, the user's code runs untouched."""

    def __init__(self, variables: Variables) -> None:
        self._variables, self._axes = variables, dict[str, int | None]()
        self.kinks: dict[str, Kink] = {}
        self._damping = torch.zeros(variables.size, dtype=torch.float64, device=variables.device)
        self.profile = KinkProfile()
        self.is_asymmetric = self._damping > 0  # whether eigvalsh last got such a matrix from a member
        self.is_suspended = False
        self._orders = Orders()  # of the present call
        self._needed: dict[str, tuple[Tensor | None, Tensor | None]] = {}  # by constraint, for each side
        self._faces: dict[str, Any] | None = None
        self._calls: dict[int | None, Envelopes] | None = (
            None  # of a detection, by the member that each was for
        )

    @property
    def is_applied(self) -> bool:
        return self._calls is not None or (bool(self.kinks) and not self.is_suspended)

    @property
    def outline(self) -> tuple[tuple[str, torch.Size], ...]:
        """All of the envelopes that is not data to a trace."""
        return tuple((name, kink.centre.shape) for name, kink in self.kinks.items())

    @property
    def is_traceable(self) -> bool:
        return all(get_set(name).is_traceable for name in self.kinks)

    @property
    def holds_a_kink(self) -> bool:
        """Whether a centre lies inside its set, as it does where a solution is on that kink."""
        return any(
            bool((get_set(name).find_free(kink.centre) & (kink.width > 0).unsqueeze(-1)).any())
            for name, kink in self.kinks.items()
        )

    def select(self, members: Tensor | None) -> Selection:
        """Select what a call for these members (None: all) is to apply."""
        if self._faces is not None:
            return Selection(self._damping[: None if members is None else len(members)], self._faces)
        if not self.is_applied:
            return Selection(self._damping, {})
        whole = Selection(self._damping, self.kinks)
        return whole if members is None else whole.take(members)

    def apply(
        self, selection: Selection, place: int | None = None, leaves: Sequence[Tensor] = ()
    ) -> AbstractContextManager[Any]:
        """Apply the envelopes in a call for the selected members, or for the one at this `place`.

        In a batch it lies right inside a vmap over them, unless the `leaves` hold them all.
        """
        if not self.is_applied:
            return nullcontext()
        own = (
            selection if place is None else selection.take(torch.tensor([place], device=self._damping.device))
        )
        level = get_transform_level()

        def locate(name: str, z: Tensor, outermost: int) -> int | None:
            if place is not None or not self._variables.batched:
                return -1
            if not leaves:
                return 0 if outermost == level else None
            if name not in self._axes:
                self._axes[name] = _find_axis(z, leaves)
            return self._axes[name]

        kind = Envelopes if self._faces is None else KinkFaces
        envelopes = kind(own.kinks, own.damping, locate, kind is Envelopes and self._calls is not None)
        if self._calls is not None:
            self._calls[place] = envelopes
        self._orders = Orders()
        return Smoother(envelopes, self._orders)

    def note_constraints(self, found: Mapping[str, Constraint]) -> None:
        """End a call, and learn which rows of its constraints are implied by others."""
        if self.is_applied:
            orders, self._orders = self._orders, Orders()
            self._needed = {
                name: (orders.find_needed(constraint, False), orders.find_needed(constraint, True))
                for name, constraint in found.items()
            }

    def drop_implied(
        self, rows: Rows, lower: Tensor, upper: Tensor, members: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Drop the limits of the latest call that others imply: in the smoothed `members`, or in all."""
        if not self.is_applied or all(side is None for sides in self._needed.values() for side in sides):
            return lower, upper
        is_sharp = False if members is None else ~self.find_members()[members].unsqueeze(1)
        needed = (
            rows.join_marks({name: sides[side] for name, sides in self._needed.items()}, lower.device)
            for side in (0, 1)
        )
        lower_kept, upper_kept = (marks | is_sharp for marks in needed)
        return lower.where(lower_kept, -torch.inf), upper.where(upper_kept, torch.inf)

    @contextmanager
    def suspend(self) -> Iterator[None]:
        """Leave the functions as the user wrote them, inside."""
        self.is_suspended = True
        try:
            yield
        finally:
            self.is_suspended = False

    @contextmanager
    def watch(self) -> Iterator[dict[int | None, Envelopes]]:
        """Collect the calls inside, for `weigh`."""
        self._calls = {}
        try:
            yield self._calls
        finally:
            self._calls = None

    @contextmanager
    def hold(self, faces: dict[str, Face]) -> Iterator[dict[int | None, Any]]:
        """Hold the calls inside to these `faces`, whose members they are for, and collect each."""
        self._faces = faces
        try:
            with self.watch() as calls:
                yield calls
        finally:
            self._faces = None

    def find_members(self) -> Tensor:
        """Find the members that have an envelope."""
        return sum((kink.size for kink in self.kinks.values()), torch.zeros_like(self._damping)) > 0

    def get_damping(self, members: Tensor) -> Tensor:
        return self._damping[members.to(self._damping.device)].to(members.device)

    def set_damping(self, members: Tensor, damping: Tensor) -> None:
        members, damping = move((members, damping * (damping >= NEGLIGIBLE_DAMPING)), self._damping.device)
        self._damping = self._damping.index_copy(0, members, damping)

    def save(self) -> dict[str, Any] | None:
        """Give the envelopes in plain containers, in which each tensor has the members first."""
        kinks = {name: store(each(torch.clone, kink), schema.KINK) for name, kink in self.kinks.items()}
        return {"kinks": kinks, "damping": self._damping.clone()} if kinks else None

    def restore(self, stored: Mapping[str, Any] | None) -> None:
        device, stored = self._variables.device, stored or {"kinks": {}, "damping": 0 * self._damping}
        self.kinks = {name: load(Kink, schema.KINK, kink, device) for name, kink in stored["kinks"].items()}
        self._damping = stored["damping"].to(device, copy=True)


class Smoothed(Wrapper):
    """Evaluates the envelopes through another evaluator, and relaxes their damping after each Hessian.

    A trial point's graph gives the next Hessian, and so must have the next damping already.
    """

    def __init__(self, inner: Evaluator, smoothing: Smoothing) -> None:
        super().__init__(inner)
        self._smoothing = smoothing

    def derivatives(self, x: Tensor, members: Tensor, weights: Tensor | None) -> tuple[Values, Derivatives]:
        found = self.inner.derivatives(x, members, weights)
        if weights is not None:
            self._smoothing.set_damping(members, DAMPING_DECAY * self._smoothing.get_damping(members))
        return found


def weigh(
    calls: Mapping[int | None, Envelopes], total: Tensor, leaves: Sequence[Tensor], size: int
) -> tuple[DetectedKinks, list[Tensor]]:
    """Weigh in `total` each kink that the `calls` for `size` members met, and take its gradients.

    An operation that a member did not come to has no weight there.
    """
    found = [(place, *pair) for place, call in calls.items() for pair in call.detected.items()]
    if not found or not total.requires_grad:
        return {}, list(map(torch.zeros_like, leaves))
    zeros = [found_kink.weight for _, _, found_kink in found]
    weights = torch.autograd.grad(total, [*zeros, *leaves], materialize_grads=True)
    detected: DetectedKinks = {}
    for (place, name, own), weight in zip(found, weights, strict=False):
        # The weight of the sum of the j largest is what the j-th value has more than the next.
        weight = -torch.nn.functional.pad(weight.nan_to_num(0.0, 0.0, 0.0), (0, 1)).diff()
        if place is None:
            detected[name] = own._replace(weight=weight)
            continue
        if name not in detected:
            z, zero = (part.new_zeros(size, *part.shape[1:]) for part in (own.z, weight))
            detected[name] = DetectedKink(own.shape, z, zero)
        detected[name].z[place], detected[name].weight[place] = own.z[0], weight[0]
    return detected, [part.to_dense() for part in weights[len(zeros) :]]


def _find_axis(z: Tensor, leaves: Sequence[Tensor]) -> int | None:
    """Find the dimension whose first part depends on the first member alone."""
    size = len(leaves[0])
    if size == 1:
        return -1
    for axis in sorted(range(z.dim() - 1), key=lambda axis: z.shape[axis] != size):
        if z.shape[axis] % size:
            continue
        first = z.narrow(axis, 0, z.shape[axis] // size).reshape(1, -1)
        seed = perturbation_direction(first.detach())
        found = torch.autograd.grad(first, leaves, seed, retain_graph=True, materialize_grads=True)
        if not any(bool(part.to_dense()[1:].nan_to_num().any()) for part in found):
            return axis
    return None
