"""The primitives, as envelopes with the centres and the widths that each member has for them."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...batch import TINY, dot
from ...internals.torch_names import is_transformed, peel_vmap, wrap_in_vmap
from .sets import BALL, INTERVAL, SIMPLEX, Set
from .spectra import Eigenvalues, SingularValues, Spectrum
from .spellings import Number

FAR = 1e30  # stands for an infinite z, as beside a mask or a missing limit
SMALL_LIMIT = 1e-3  # A clamp below this guards against zero.


class Kink(NamedTuple):
    """How one operation is smoothed. Each tensor has the members first."""

    ranks: Tensor  # (members, ranks): the same for all members
    centre: Tensor  # (members, entries, ranks, length)
    width: Tensor  # (members, entries, ranks); zero leaves a kink sharp
    is_convex: Tensor  # like the width: unless its weight was last seen negative, which damping would worsen
    size: Tensor  # (members,): of z when smoothing began. On the kink, z no longer shows it.

    def move(self, shape: Set, z: Tensor) -> Any:
        """Give the point whose projection is the envelope's gradient."""
        return shape.move(z, self.centre, self.width.clamp_min(TINY).unsqueeze(-1), self.ranks[0])

    def find_gradient(self, shape: Set, z: Tensor) -> Tensor:
        return shape.project(self.move(shape, z))


class DetectedKink(NamedTuple):
    """One operation in one call."""

    shape: Set
    z: Tensor  # (members, entries, 1, length)
    # (members, entries, values). In the call it is a zero that is added to the values, and afterwards the
    # Lagrangian's gradient by it.
    weight: Tensor


# Given z and whether its first dimension is a vmap's, the dimension that runs over the members, if one does.
Locate = Callable[[str, Tensor, int], int | None]


class Envelopes:
    """The smooth primitives for one call. An operation is known by its set, its shape and its turn."""

    def __init__(self, kinks: Mapping[str, Kink], damping: Tensor, locate: Locate, detects: bool) -> None:
        self._damping = damping.view(-1, 1, 1, 1)
        self._kinks, self._locate, self._detects = kinks, locate, detects
        self._turns = Counter[str]()
        self.detected: dict[str, DetectedKink] = {}
        self.vanishing: list[int] = []  # for the latest primitives: the entries, or 0 unless zero on the kink

    def maximum(self, first: Number, second: Number) -> Tensor:
        """Smooth a maximum as its exact value and a deviation, which stays right beside an infinite limit."""
        first, second = (
            side.int() if isinstance(side, Tensor) and side.dtype == torch.bool else side
            for side in (first, second)
        )
        z = first - second
        assert isinstance(z, Tensor)
        exact = torch.maximum(
            *(torch.as_tensor(side, dtype=z.dtype, device=z.device) for side in (first, second))
        )
        self.vanishing.append(exact.numel() * (not isinstance(second, Tensor) and abs(second) <= SMALL_LIMIT))

        def deviate(z: Tensor, kink: Kink | None) -> Tensor:
            if kink is None:
                return torch.zeros_like(z[..., 0])
            return self._evaluate(INTERVAL, z, (z.detach().sign() + 1) / 2, kink)

        deviation = self._smooth(INTERVAL, z.unsqueeze(-1), 1, deviate)
        return exact if deviation is None else exact + deviation.squeeze(-1)

    def abs(self, z: Tensor) -> Tensor:
        found = self.maximum(z, -z)
        self.vanishing[-1] = found.numel()
        return found

    def norm(self, z: Tensor) -> Tensor:
        def evaluate(z: Tensor, kink: Kink | None) -> Tensor:
            return torch.linalg.vector_norm(z, dim=-1) if kink is None else self._evaluate(BALL, z, 0.0, kink)

        self.vanishing.append(z.shape[:-1].numel())
        found = self._smooth(BALL, z, 1, evaluate)
        return evaluate(z, None) if found is None else found.squeeze(-1)

    def topk(self, z: Tensor, count: int) -> Tensor:
        """Smooth the largest entries.

        The j-th value is the sum of the j largest less that of the j − 1 largest. Such sums are convex.
        """

        def evaluate(z: Tensor, kink: Kink | None) -> Tensor:
            values, places = z.topk(count)
            if kink is None:  # `amax` shares its gradient among ties, so that all of them get a weight.
                return z.amax(-1) if count == 1 else values.squeeze(-2)
            turns, ranks = torch.arange(count, device=z.device).expand_as(places), kink.ranks[0]
            is_chosen = (
                torch.full_like(z, count, dtype=torch.int64).scatter_(-1, places, turns) < ranks[:, None]
            )
            sums = self._evaluate(SIMPLEX, z, is_chosen.double(), kink)
            return (
                values.squeeze(-2) + z.new_zeros(*sums.shape[:2], count + 1).index_copy(2, ranks, sums).diff()
            )

        self.vanishing.append(0)
        found = self._smooth(SIMPLEX, z, count, evaluate) if z.shape[-1] > 1 else None
        return z.topk(count).values if found is None else found

    def eigenvalues(self, matrix: Tensor) -> Tensor | None:
        return self._smooth_spectrum(Eigenvalues, matrix)

    def singular_values(self, matrix: Tensor) -> Tensor | None:
        return self._smooth_spectrum(SingularValues, matrix)

    def find_sharp_values(self, kind: type[Spectrum], matrix: Tensor) -> Tensor:
        """Give a matrix's values as they are, but with second derivatives that are finite at a tie."""
        shape, z = kind.of(matrix)
        return self._expand(shape, z.double(), None, torch.finfo(z.dtype).eps).to(z.dtype)

    def _smooth_spectrum(self, kind: type[Spectrum], matrix: Tensor) -> Tensor | None:
        shape, z = kind.of(matrix)
        epsilon = torch.finfo(z.dtype).eps
        self.vanishing.append(0)
        return self._smooth(
            shape, z, shape.columns, lambda z, kink: self._expand(shape, z[:, :, 0], kink, epsilon)
        )

    def _expand(self, shape: Spectrum, z: Tensor, kink: Any, epsilon: float) -> Tensor:
        """Give the values as differences of their running sums, some of them smoothed, as `topk` does."""
        values, sums = shape.expand(z)
        if kink is not None:
            places, whole = kink.ranks[0] - 1, z.unsqueeze(2)
            point = kink.move(shape, whole.detach())
            linear = shape.measure_deviation(whole, point, kink.ranks[0], values, sums[..., -1:])
            smooth = linear + self._bend(shape, whole, point, shape.project(point), kink)
            sums = sums.index_copy(2, places, smooth.where(kink.width > 0, sums[..., places]))
        return values + pad(sums, (1, 0)).diff()

    def _smooth(
        self, shape: Set, z: Tensor, count: int, evaluate: Callable[[Tensor, Kink | None], Tensor]
    ) -> Tensor | None:
        """Give z to `evaluate` in the place of a kinked operation.

        `evaluate` gives `count` values for each vector of z, which it gets arranged as for a Set.
        """
        if not is_variable(z) or not z.numel():
            return None
        plain, levels = _unwrap(z)
        kind = f"{shape.name}, {count} of {list(z.shape)}"
        self._turns[kind] += 1
        name = f"{kind}, turn {self._turns[kind]}"
        if (axis := self._locate(name, plain, levels[0] if levels else 0)) is None:
            return None
        moved = plain.unsqueeze(0) if axis < 0 else plain.movedim(axis, 0)
        given = moved.reshape(len(self._damping), -1, 1, z.shape[-1]).double()
        kink = self._kinks.get(name := f"{name}, {given.shape[1]} entries")
        if kink is None and not self._detects:
            return None
        finite = given.nan_to_num(0.0, FAR, -FAR)
        found = evaluate(finite, kink)
        if self._detects:
            zero = torch.zeros(found.shape, dtype=found.dtype, device=found.device, requires_grad=True)
            self.detected[name], found = DetectedKink(shape, finite.detach(), zero), found + zero
        if shape is not INTERVAL:
            found = found.masked_fill(given.isnan().any(-1), torch.nan)
        found = found.to(z.dtype).view(*moved.shape[:-1], count)
        found = found[0] if axis < 0 else found.movedim(0, axis)
        for level in levels:
            found = wrap_in_vmap(found, level)
        return found

    def _evaluate(self, shape: Set, z: Tensor, exact: Tensor | float, kink: Kink) -> Tensor:
        """Give the envelope less ⟨`exact`, z⟩, with its first two derivatives.

        The maximiser is held fixed, which by Danskin's theorem gives the gradient.
        """
        u = shape.project(point := kink.move(shape, z.detach()))
        value = dot(u - exact, shape.shift(z, kink.ranks[0])) + self._bend(shape, z, point, u, kink)
        return value if shape is BALL else value * (kink.width > 0)

    def _bend(self, shape: Set, z: Tensor, point: Any, u: Tensor, kink: Kink) -> Tensor:
        """Give the envelope less ⟨u, z⟩, for the maximiser u. A term that is zero here brings the Hessian."""
        fixed, width = z.detach(), kink.width
        damping = self._damping * (kink.is_convex & (width > 0)).unsqueeze(-1)
        # A sharp norm keeps its own curvature, but on its kink it has none.
        is_curved = (width > 0) | fixed.any(-1) if shape is BALL else width > 0
        curvature = shape.measure_curvature(z - fixed, point, damping) * (is_curved / width.clamp_min(TINY))
        return (curvature - width * (u - kink.centre).square().sum(-1)) / 2


def get_set(operation: str) -> Set:
    """Get the set that an operation's name begins with."""
    for kind in (Eigenvalues, SingularValues):
        if found := re.match(rf"{kind.kind} of (\w+) (\d+) by (\d+)", operation):
            return kind(int(found[2]), int(found[3]), found[1] == "complex")
    return next(shape for shape in (INTERVAL, BALL, SIMPLEX) if operation.startswith(shape.name))


def is_variable(value: Any) -> bool:
    """Tell whether autograd follows it, through no transform but vmap."""
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        return False
    while (peeled := peel_vmap(value)) is not None:
        value, _, _ = peeled
    return value.requires_grad and not is_transformed(value)


def _unwrap(z: Tensor) -> tuple[Tensor, list[int]]:
    """Give the tensor under all vmaps, with their dimensions first, and their levels. The outermost leads."""
    if (peeled := peel_vmap(z)) is None:
        return z, []
    inner, dim, level = peeled
    plain, levels = _unwrap(inner)
    return plain.movedim(len(levels) + dim, len(levels)), [*levels, level]
