"""Takes out one safeguard at a time, and shows which test misses it.

    python -m benchmarks.ablation "MAX_RESTARTS = 0" "DENSE = DENSE._replace(extrapolate=PAPER.extrapolate)"

Each statement goes into a copy of the repository, right after the definition of the name that it assigns.
The tests stop at their first failure. Where none fails, the CUTEst benchmark runs too.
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

# Those that judge the iteration's answers, the quickest to fail first.
TESTS = (
    "tests/test_table1.py tests/test_statuses.py tests/test_hard_problems.py tests/test_faults.py "
    "tests/test_invariance.py tests/algorithm"
)


def list_defined(statement):
    if isinstance(statement, ast.Assign):
        return [node.id for node in ast.walk(statement.targets[0]) if isinstance(node, ast.Name)]
    return [getattr(statement, "name", None)]


def find_definition(package, name):
    """Give the one file that defines this name, and the last line of the definition."""
    found = [
        (path, statement.end_lineno)
        for path in package.rglob("*.py")
        for statement in ast.parse(path.read_text("utf-8")).body
        if name in list_defined(statement)
    ]
    if len(found) != 1:
        raise SystemExit(f"torchtr defines {name} {len(found)} times; name something that it defines once")
    return found[0]


def run(copy, *arguments):
    settings = os.environ | {"PYTHONPATH": str(copy), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-m", *arguments]
    return subprocess.run(command, cwd=copy, env=settings, capture_output=True, text=True)


def judge(copy, tests):
    tried = run(copy, "pytest", "--exitfirst", "--quiet", "--tb=no", *tests)
    if tried.returncode:
        failure = re.search(r"^(?:FAILED|ERROR) (.*)", tried.stdout, re.MULTILINE)
        return f"missed by {failure[1] if failure else tried.stdout[-200:]}"
    measured = run(copy, "benchmarks.cutest", "--solvers", "torchtr", "--seconds", "10", "--workers", "1")
    return f"no test misses it\n{measured.stdout}{measured.stderr[-500:] * bool(measured.returncode)}"


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("statements", nargs="+")
    parser.add_argument("--tests", nargs="+", default=TESTS.split())
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "torchtr")
        shutil.copytree(ROOT, copy, ignore=shutil.ignore_patterns(".*", "build", "runs", "site"))
        for statement in arguments.statements:
            path, line = find_definition(copy / "torchtr", list_defined(ast.parse(statement).body[0])[0])
            lines = (text := path.read_text("utf-8")).splitlines(keepends=True)
            path.write_text("".join([*lines[:line], f"{statement}\n", *lines[line:]]), "utf-8")
            print(f"{statement}: {judge(copy, arguments.tests)}", flush=True)
            path.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
