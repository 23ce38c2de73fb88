"""How a launch and the threads' workspaces lie in a device's memory.

The workspaces of a warp's threads are interleaved number by number, so that one read serves the warp.
"""

WARP = 32  # the threads of a block. Small blocks spread a small batch over all multiprocessors.
ENTRY_NAME = "torchtr_solve"
# The integers that a launch is given. Then come addresses: of each function's shared numbers, and of each
# tensor.
BEGAN, NANOSECONDS_ALLOWED, THREAD_COUNT, WORKSPACES, CALL_COUNTS, FINISHED_FLAGS, ADDRESSES = range(7)
SPARE_PLACES = 16  # below the room of a kernel, for its own variables
DEADLINE_PLACE = 4  # in the header of a frame, beside what the CPU keeps there


class Unavailable(Exception):
    """Says why a device cannot run a program. If that `may_pass`, a later solve tries again."""

    def __init__(self, reason: str, may_pass: bool = False) -> None:
        super().__init__(reason)
        self.may_pass = may_pass
