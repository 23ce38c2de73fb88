"""Takes out safeguards, and shows which test misses each.

    python -m benchmarks.ablation "MAX_RESTARTS = 0" "algorithm/trial.py: value + noise => value"

A statement runs right after the definition of the name that it assigns, and `file: old => new` replaces text.
`@FILE` reads them, one on each line. The files stay as they are, so a test's own subprocess sees no
change, and a compiled kernel only with --kernels. The tests run with all changes at once. When one fails,
bisection finds the change that it misses, and that is put back. A safeguard that no test misses may still
save iterations, so see to the benchmarks before you delete it.
"""

import argparse
import ast
import faulthandler
import importlib
import multiprocessing
import os
from importlib.machinery import SourceFileLoader
from pathlib import Path

import numba
import pytest

PACKAGE = Path("torchtr").resolve()


def list_defined(statement):
    if isinstance(statement, ast.Assign):
        return [node.id for node in ast.walk(statement.targets[0]) if isinstance(node, ast.Name)]
    return [getattr(statement, "name", None)]


def find_replacement(change):
    """Give the file, and the old and the new text."""
    if " =>" in change:
        name, texts = change.split(": ", 1)
        old, new = (text.strip().replace("\\n", "\n") for text in texts.split(" =>"))
        found = [(PACKAGE / name, old, new)] * (PACKAGE / name).read_text("utf-8").count(old)
    else:
        name = list_defined(ast.parse(change).body[0])[0]
        found = [
            (path, (old := "\n" + ast.get_source_segment(text, statement)), f"{old}; {change}")
            for path in PACKAGE.rglob("*.py")
            if name in (text := path.read_text("utf-8"))
            for statement in ast.parse(text).body
            if name in list_defined(statement)
        ]
    if len(found) != 1:
        raise SystemExit(f"{change!r} matches {len(found)} places; it must match one")
    return found[0]


def load_with(replacements):
    """Have this process load the package with these replacements."""
    load = SourceFileLoader.get_code

    def get_code(loader, name):
        if not (own := [texts for path, *texts in replacements if str(path) == loader.path]):
            return load(loader, name)
        text = Path(loader.path).read_text("utf-8")
        for old, new in own:
            text = text.replace(old, new)
        return compile(text, loader.path, "exec")

    SourceFileLoader.get_code = get_code


class Progress:
    """A plugin that selects the tests from one on, tells which is running, and ends one that hangs."""

    def __init__(self, pipe, wanted, seconds):
        self.pipe, self.wanted, self.seconds = pipe, wanted, seconds

    def pytest_collection_modifyitems(self, items):
        items[:] = items[self.wanted]

    def pytest_runtest_logstart(self, nodeid):
        self.pipe.send(nodeid)
        faulthandler.dump_traceback_later(self.seconds, exit=True)


def run_tests(pipe, file, wanted, replacements, setting):
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    load_with(replacements)
    if setting.kernels:  # numba's own key for its cache is the unchanged source.
        os.environ["NUMBA_CACHE_DIR"] = f"{setting.kernels}/{hash(tuple(replacements))}"
        numba.core.config.reload_config()
    options = ["--exitfirst", "--tb=no", "-p", "no:cacheprovider", "-p", "no:xdist"]
    os._exit(pytest.main([file, *options], plugins=[Progress(pipe, wanted, setting.seconds)]) not in (0, 5))


def find_failure(file, wanted, replacements, setting):
    """Give the place and the name of the first test that fails, among this slice of a file's."""
    context, begun = multiprocessing.get_context("fork"), []
    here, there = context.Pipe()
    process = context.Process(target=run_tests, args=(there, file, wanted, replacements, setting))
    process.start()
    while process.is_alive() or here.poll():
        if here.poll(0.02):
            begun.append(here.recv())
    if process.exitcode and not begun:
        if not replacements:
            raise SystemExit(f"pytest cannot collect {file}, even with no change")
        begun = ["the import"]
    return (wanted.start + len(begun) - 1, begun[-1]) if process.exitcode else None


def ablate(changes, files, setting):
    left = {change: find_replacement(change) for change in changes}
    for file in files:
        start = 0
        while left and (failure := find_failure(file, slice(start, None), [*left.values()], setting)):
            (start, test), passes, fails = failure, -1, len(left) + 1
            while fails - passes > 1:  # Both count the first changes.
                middle = (passes + fails) // 2
                if find_failure(file, slice(start, start + 1), [*left.values()][:middle], setting):
                    fails = middle
                else:
                    passes = middle
            if 0 < fails <= len(left):
                del left[change := list(left)[fails - 1]]
                print(f"missed by {test}: {change}", flush=True)
            else:
                print(f"{test} fails {'only after other tests' if fails else 'with no change'}", flush=True)
                start += 1
        print(f"# {file} done", flush=True)
    for change in left:
        print(f"not missed: {change}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, fromfile_prefix_chars="@"
    )
    parser.add_argument("changes", nargs="+")
    parser.add_argument("--tests", nargs="+", type=Path, default=[Path("tests")], help="files and folders")
    parser.add_argument("--seconds", type=float, default=30, help="after which a test counts as failed")
    parser.add_argument(
        "--kernels", metavar="FOLDER", help="compile numba's kernels with the changes, into here"
    )
    arguments = parser.parse_args()
    for name in (
        "torch",
        "torch._dynamo",
        "scipy.optimize",
        "scipy.sparse.linalg",
        "qpth.solvers.pdipm.batch",
    ):  # once for all runs
        importlib.import_module(name)
    files = [str(file) for path in arguments.tests for file in sorted(path.rglob("test_*.py")) or [path]]
    ablate(arguments.changes, files, arguments)


if __name__ == "__main__":
    main()
