"""Instructions with the buffers that they use, and their run over a batch."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import accumulate

import numpy as np

from ..batch.threads import run_in_threads

# Below this many numbers computed in all, a thread costs more than it saves.
WORK_FOR_A_THREAD = 300_000


class Routine:
    """The first buffers are the caller's tensors. The others are scratch, which each block uses anew."""

    def __init__(
        self,
        code: Sequence[Sequence[int]],
        table: Sequence[int] | np.ndarray,
        strides: Sequence[int],
        scratch: Sequence[int],
        block: int,
        setup: int = 0,
    ) -> None:
        """
        Args:
            strides: The bytes from one member to the next in each of the caller's tensors.
            scratch: The length of each of the other buffers.
            block: The members that go through an instruction together.
            setup: So many lines at the start are run for the first block alone.
        """
        self._code, self._table = np.array(code, np.uint32).reshape(-1, 8), np.array(table, np.uint32)
        offsets = list(accumulate(scratch, initial=0))
        self._layout = np.array([block, setup, *strides, *(8 * offset for offset in offsets[:-1])], np.int64)
        self._room = len(self._layout) + offsets[-1] + 8  # with their addresses, and some slack to align them
        self._block, self._work = block, int(self._code[:, 5:7].max(1, initial=0).sum())

    def __call__(self, numbers: np.ndarray, addresses: list[int], size: int) -> None:
        """Run `size` members, with a number for each line. The tensors at `addresses` must fit the code."""
        fixed = self._code, numbers, self._table, self._layout, np.array(addresses, np.int64)
        if (threads := size * self._work // WORK_FOR_A_THREAD) < 2:
            return _load_kernel()(*fixed, np.empty(self._room), 0, size)

        def work(slices: Iterator[tuple[int, int]]) -> None:
            room = np.empty(self._room)
            for start, end in slices:
                _load_kernel()(*fixed, room, start, end)

        return run_in_threads(work, size, threads, self._block)


@cache
def _load_kernel() -> Callable[..., None]:
    from .kernel import run

    return run
