"""How much memory this process may still take on the host, and the errors that show it has run out."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

PROCESS, CONTROL_GROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# For each version of control groups: the files of the limit and the use, and the entries of the file cache.
GROUP_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
)
# torch's CPU allocator and its C++ code have no class of error for this.
ALLOCATION_FAILURES = ("can't allocate memory", "not enough memory", "std::bad_alloc")


class Room(NamedTuple):
    size: int  # in bytes
    limit: str  # what sets it

    def __str__(self) -> str:
        return f"{self.limit} leaves {self.size / 2**30:,.1f} GiB"


def measure_host_room() -> Room:
    """Measure the least room that the machine, a container and the process's own limits leave."""
    size, limit = min(
        [Room(_count_installed(), "the machine's RAM"), *_read_rooms_of_groups(), *_read_own_rooms()]
    )
    return Room(max(size, 0), limit)


def is_out_of_memory(error: BaseException | None) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and any(words in str(error) for words in ALLOCATION_FAILURES)


def raise_if_out_of_memory(error: BaseException | None) -> None:
    """Raise an error that would otherwise be taken for a fault of the user's functions."""
    if error is not None and is_out_of_memory(error):
        raise error


@cache
def _count_installed() -> int:
    if sys.platform == "win32":
        kibibytes = ctypes.c_ulonglong()
        is_known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
        return 1024 * kibibytes.value if is_known else sys.maxsize
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


def _read_own_rooms() -> Iterator[Room]:
    if sys.platform != "linux":  # Others do not enforce these limits.
        return
    import resource

    # The place of each one's use, in pages, within statm.
    for name, place in (("RLIMIT_AS", 0), ("RLIMIT_DATA", 5)):
        if (limit := resource.getrlimit(getattr(resource, name))[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                limit -= int((PROCESS / "statm").read_text().split()[place]) * resource.getpagesize()
            yield Room(limit, f"the limit {name}")


def _read_rooms_of_groups() -> Iterator[Room]:
    """Read what each limit leaves. The kernel gives up cached files before it refuses memory."""
    for folder, (limit_file, use_file, caches) in _find_limited_groups(PROCESS, CONTROL_GROUPS):
        with suppress(OSError, ValueError):
            limit, used = (int((folder / name).read_text()) for name in (limit_file, use_file))
            counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            yield Room(
                limit - used + sum(int(counts.get(name, 0)) for name in caches), "the container's limit"
            )


@cache
def _find_limited_groups(process: Path, root: Path) -> list[tuple[Path, tuple[str, str, tuple[str, ...]]]]:
    """Find those among the process's control groups and their parents that have a limit below the RAM."""
    found: list[tuple[Path, tuple[str, str, tuple[str, ...]]]] = []
    with suppress(OSError):
        for line in (process / "cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, files = (root / "memory", GROUP_FILES[1]) if controllers else (root, GROUP_FILES[0])
            own = Path(name.lstrip("/"))
            for folder in (top / part for part in (own, *own.parents)):
                with suppress(OSError, ValueError):  # No limit is written as "max".
                    if int((folder / files[0]).read_text()) < _count_installed():
                        found.append((folder, files))
    return found
