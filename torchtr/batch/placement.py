"""How many members advance together, and whether on their device or on the host."""

from dataclasses import dataclass

# A device's iteration costs some thousands of launches, however few members it has. The host takes over at
# one running member for this many QPs solved so far, which leaves it under a tenth of the work.
SOLVES_FOR_A_LAST_MEMBER = 160


# Not a tuple, so that fused rules do not tell one placement from another.
@dataclass(frozen=True)
class Placement:
    chunk: int  # where the variables are
    host_chunk: int
    small: int = 0  # So many members are quicker on the host from the start,
    last: int = 0  # and up to so many may finish there.

    def prefers_host(self, running: int, solves: int) -> bool:
        return running <= max(self.small, min(self.last, solves // SOLVES_FOR_A_LAST_MEMBER))
