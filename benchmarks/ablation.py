"""Takes out safeguards, and shows which test misses each.

    python -m benchmarks.ablation "MAX_RESTARTS = 0" "DENSE = DENSE._replace(extrapolate=PAPER.extrapolate)"

Each statement goes into a copy of the repository, right after the definition of the name that it assigns.
The tests run once with all of them, and those that fail run again with each alone. A safeguard that none
misses may still save iterations, so see to the benchmarks before you delete it: `--keep` leaves the copy.
"""

import argparse
import ast
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from .harness import ROOT

# Those that judge the iteration's answers.
TESTS = (
    "tests/test_table1.py tests/test_statuses.py tests/test_hard_problems.py tests/test_faults.py "
    "tests/test_invariance.py tests/algorithm tests/uncertainty"
)


def list_defined(statement):
    if isinstance(statement, ast.Assign):
        return [node.id for node in ast.walk(statement.targets[0]) if isinstance(node, ast.Name)]
    return [getattr(statement, "name", None)]


def find_definition(package, name):
    """Give the one file that defines this name, and the last line of the definition."""
    found = {
        path: statement.end_lineno
        for path in package.rglob("*.py")
        if name in (text := path.read_text("utf-8"))
        for statement in ast.parse(text).body
        if name in list_defined(statement)
    }
    if len(found) != 1:
        raise SystemExit(
            f"torchtr defines {name} in {len(found)} files; name something that one file defines"
        )
    return found.popitem()


def apply(copy, statements):
    """Make the copy's package that of the repository, with these statements."""
    for path in (copy / "original").rglob("*.py"):
        target = copy / "torchtr" / path.relative_to(copy / "original")
        if target.read_bytes() != path.read_bytes():
            shutil.copy(path, target)
    for statement in statements:
        path, line = find_definition(copy / "torchtr", list_defined(ast.parse(statement).body[0])[0])
        lines = path.read_text("utf-8").splitlines(keepends=True)
        path.write_text("".join([*lines[:line], f"{statement}\n", *lines[line:]]), "utf-8")


def list_failures(copy, *arguments):
    settings = os.environ | {"PYTHONPATH": str(copy), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", "pytest", "--quiet", "--tb=no", *arguments]
    printed = subprocess.run(command, cwd=copy, env=settings, capture_output=True, text=True).stdout
    return re.findall(r"^(?:FAILED|ERROR) (.*?)(?: - .*)?$", printed, re.MULTILINE)


def ablate(copy, statements, tests):
    """Print the test that misses each safeguard, and leave the copy without those that none does."""
    shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "runs", "site"))
    shutil.copytree(copy / "torchtr", copy / "original")
    apply(copy, statements)
    failures, unmissed = list_failures(copy, *tests), []
    print(f"{len(failures)} tests fail without all of them", flush=True)
    for statement in statements:
        apply(copy, [statement])
        own = failures and list_failures(copy, "--exitfirst", *failures)
        print(f"{statement}: {f'missed by {own[0]}' if own else 'not missed'}", flush=True)
        unmissed += [] if own else [statement]
    apply(copy, unmissed)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("statements", nargs="+")
    parser.add_argument("--tests", nargs="+", default=TESTS.split())
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new folder for the copy")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        ablate(arguments.keep or Path(folder, "copy"), arguments.statements, arguments.tests)


if __name__ == "__main__":
    main()
