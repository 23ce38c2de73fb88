"""Gives every call of a step the same random numbers, without giving another thread the same ones twice.

The cheap way is to rewind torch's default generators. Once another thread is seen to draw from the CPU's,
as a data loader may, the closure's operations get a generator of their own instead.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..batch.devices import read_generator, write_generator
from ..internals.torch_names import TorchDispatchMode, get_schema, tree_leaves


class Randomness:
    """Replays a step's random numbers, and remembers what it has learned of the other threads."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self.draws = False  # whether the present closure does
        self._has_drawn = self._contended = False
        self._before: list[Any] = []
        self._after: list[Tensor] = []
        self._left = torch.empty(0, device="cpu")  # the CPU generator's state as the last call left it

    @contextmanager
    def record(self) -> Iterator[None]:
        """Note what the first call of a step, inside, draws."""
        self.draws, self._before = False, self._read()
        # The dropout of cuDNN's RNNs has a state of its own, which it seeds anew only after such a write.
        write_generator(self._device, self._before[1:])
        with _PrivateGenerator(None) if self._contended else nullcontext() as private:
            yield
        self._after = self._read()
        if private is not None:
            self._before[0] = private.start
        changed = [
            not torch.equal(old, new) for old, new in zip(self._before[1:], self._after[1:], strict=True)
        ]
        on_cpu = private.start is not None if private else not torch.equal(self._before[0], self._after[0])
        self.draws, self._left = on_cpu or any(changed), self._after[0]

    def confirm(self, call: Callable[[], Any]) -> None:
        """Find out by one more `call` of the closure whether it was another thread that drew."""
        if not self.draws or self._has_drawn or self._contended or threading.active_count() == 1:
            return
        with _PrivateGenerator(self._before[0]) as private:
            call()
        self.draws = self._has_drawn = private.has_drawn
        self._contended = not private.has_drawn
        if torch.equal(
            torch.get_rng_state(), torch.Generator().manual_seed(torch.initial_seed()).get_state()
        ):
            self._left = torch.get_rng_state()  # The closure has set the seed itself.

    @contextmanager
    def replay(self) -> Iterator[None]:
        """Give a later call, inside, the random numbers of the first."""
        if not self.draws:
            yield
            return
        self._rewind(self._before)
        try:
            with _PrivateGenerator(self._before[0]) if self._contended else nullcontext():
                yield
        finally:
            self._left = torch.get_rng_state()

    def finish(self) -> None:
        """Leave the generators as the first call did."""
        if self.draws:
            self._rewind(self._after)

    def _read(self) -> list[Tensor]:
        return [torch.get_rng_state(), *read_generator(self._device)]

    def _rewind(self, states: list[Tensor]) -> None:
        # Between two calls only the solver runs in this thread, and it draws nothing.
        self._contended |= threading.active_count() > 1 and not torch.equal(torch.get_rng_state(), self._left)
        if not self._contended:
            torch.set_rng_state(states[0])
        write_generator(self._device, states[1:])


class _PrivateGenerator(TorchDispatchMode):
    """Serves this thread's draws on the CPU from the state `start`, or else from a newly drawn seed."""

    def __init__(self, start: Tensor | None) -> None:
        super().__init__()
        self.start, self.has_drawn, self._generator = start, False, torch.Generator()
        if start is not None:
            self._generator.set_state(start)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if torch.Tag.nondeterministic_seeded not in func.tags:
            return func(*args, **kwargs)
        given = tree_leaves((args, kwargs))
        if any(isinstance(item, torch.Generator) for item in given):
            return func(*args, **kwargs)
        self.has_drawn = True
        devices = [getattr(item, "device", item) for item in given if isinstance(item, Tensor | torch.device)]
        if (
            any(device.type != "cpu" for device in devices)
            or (variant := _find_generator_overload(func)) is None
        ):
            return func(*args, **kwargs)
        if self.start is None:
            self.start = self._generator.manual_seed(int(torch.randint(2**62, (), device="cpu"))).get_state()
        return variant(*args, **{**kwargs, "generator": self._generator})


@cache
def _find_generator_overload(func: Any) -> Any:
    """Find the form of a random operation that takes a generator."""
    packet, wanted = func.overloadpacket, _describe_arguments(func)
    for variant in (getattr(packet, name) for name in packet.overloads()):
        takes_one = any(argument.name == "generator" for argument in get_schema(variant).arguments)
        if takes_one and _describe_arguments(variant) == wanted:
            return variant
    return None


def _describe_arguments(func: Any) -> list[tuple[str, str]]:
    return [(item.name, str(item.type)) for item in get_schema(func).arguments if item.name != "generator"]
