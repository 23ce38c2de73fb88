"""Asks NVIDIA's assembler what it makes of PTX. The driver does the same work when it loads a kernel."""

import os
import re
import shutil
import subprocess
import time
from importlib.util import find_spec
from typing import NamedTuple


class Assembled(NamedTuple):
    registers: int
    stack: int  # bytes for each thread
    seconds: float


def find_ptxas():
    package = find_spec("nvidia") and find_spec("nvidia.cuda_nvcc")
    folders = (
        [os.path.join(folder, "bin") for folder in package.submodule_search_locations] if package else []
    )
    return shutil.which("ptxas", path=os.pathsep.join([*folders, os.environ["PATH"]]))


def assemble(path, architecture, *flags):
    command = [find_ptxas(), "-v", f"-arch={architecture}", *flags, str(path), "-o", os.devnull]
    began, done = time.perf_counter(), subprocess.run(command, capture_output=True, text=True)
    if done.returncode or "warning" in done.stderr:  # It warns of a stack whose size it cannot tell.
        raise RuntimeError(done.stderr[-2000:])
    registers, stack = (
        max(map(int, re.findall(pattern, done.stderr)))
        for pattern in (r"(\d+) registers", r"(\d+) bytes (?:cumulative )?stack")
    )
    return Assembled(registers, stack, time.perf_counter() - began)
