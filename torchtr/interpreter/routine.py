"""Instructions with the buffers that they use, and their run over a batch."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate

import numpy as np
from torch import Tensor

from ..batch.threads import GIVEN, run_in_threads

# Below this many numbers computed in all, a thread costs more than it saves.
NUMBERS_FOR_A_THREAD = 20_000
_FLAG = 4  # the place, among what the kernel is given, at which it reports an inexact integer


class Routine:
    """Instructions with their buffers, ready to run on a batch.

    The first buffers are the caller's tensors. The others are scratch, which each block uses anew.
    """

    def __init__(
        self,
        code: Sequence[Sequence[int]],
        table: Sequence[int] | np.ndarray,
        strides: Sequence[int],
        scratch: Sequence[int],
        block: int,
        setup: int = 0,
    ) -> None:
        """Lay out the code for the kernel.

        Args:
            strides: The bytes from one member to the next in each of the caller's tensors.
            scratch: The length of each of the other buffers.
            block: The members that go through an instruction together.
            setup: So many lines at the start are run for the first block alone.
        """
        lines, offsets = np.array(code, np.uint32).reshape(-1, 8), list(accumulate(scratch, initial=0))
        layout = [
            block,
            setup,
            len(lines),
            len(strides),
            len(strides) + len(scratch),
            *strides,
            *(8 * at for at in offsets[:-1]),
        ]
        self._arrays = np.array(layout, np.int64), lines, np.array(table, np.uint32)
        self._addresses = [array.ctypes.data for array in self._arrays]
        self._room = len(layout) + offsets[-1] + 8  # with their addresses, and some slack to align them
        self._block, self._work = block, int(lines[:, 5:7].max(1, initial=0).sum())

    def __call__(self, numbers: Tensor, addresses: list[int], size: int) -> bool:
        """Run `size` members, and return whether float64 held all their integers exactly.

        There is one of the `numbers` for each line. The tensors at `addresses` must fit the code.
        """
        given = [numbers.data_ptr(), *self._addresses, False, *addresses]
        most = size * self._work // NUMBERS_FOR_A_THREAD
        return not run_in_threads(_load_kernel(), given, size, most, self._room, self._block)[GIVEN + _FLAG]


@cache
def _load_kernel() -> Callable[..., None]:
    from .kernel import run

    return run
