"""The rules of CONTRIBUTING.md about imports and about who writes a record."""

import ast
import re
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path
from typing import get_type_hints

import torch

import torchtr
from tests.common import hs71
from torchtr import eq, minimize
from torchtr.algorithm.state import State

ROOT = Path(torchtr.__file__).parent
MODULES = {
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in ROOT.rglob("*.py")
}
LAYERS = """optimizer prepared functional chains transforms solving report driver sensitivity methods
    uncertainty distributed planning stochastic algorithm.least_squares algorithm
    algorithm.termination algorithm.sparse algorithm.stabilised algorithm.dense algorithm.safeguards
    algorithm.hessian algorithm.trial algorithm.paper algorithm.notation tracing problem options result
    horizon qp
    text plan storage constraints status linalg compiler batch internals""".split()  # noqa: SIM905


def imports(name):
    path = MODULES[name]
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            source = resolve_name("." * node.level + (node.module or ""), package)
            parts = (f"{source}.{alias.name}" for alias in node.names)
            yield from (part if part in MODULES else source for part in parts)


def layer(name):
    return LAYERS.index(
        max((start for start in LAYERS if f"{name}.".startswith(f"torchtr.{start}.")), key=len)
    )


def test_imports_point_down_and_have_no_cycle():
    graph = {name: set(imports(name)) for name in MODULES if name != "torchtr"}
    TopologicalSorter(graph).prepare()
    assert [(name, used) for name in graph for used in graph[name] if layer(used) < layer(name)] == []


def test_the_paper_variant_is_named_only_where_it_is_defined_and_offered():
    naming = {name for name, path in MODULES.items() if '"paper"' in path.read_text()}
    assert naming == {"torchtr.plan", "torchtr.planning.rules", "torchtr.options"}


def test_each_record_is_changed_only_by_its_own_module(monkeypatch):
    writers = set()
    records = [kind for kind in get_type_hints(State).values() if kind is not torch.Tensor]
    for kind in records:

        def replace(self, original=kind._replace, **changes):
            writers.add((type(self).__module__, sys._getframe(1).f_globals["__name__"]))
            return original(self, **changes)

        monkeypatch.setattr(kind, "_replace", replace)
    minimize(lambda x: x.sum(), [1.0, 2.0], lambda x: [eq(x @ x, -1), eq(x[0], 3)])
    minimize(lambda x: (x * x - 1).square().sum(), [0.0])
    _, optimizer, closure = hs71(hessian="bfgs")
    for shift in (0.0, 0.1, -0.1):
        optimizer.step(lambda shift=shift: closure() + shift)
    optimizer.solve(closure)
    assert len(writers) >= 8
    assert [pair for pair in writers if pair[0] != pair[1]] == []


def list_nodes(name):
    return list(ast.walk(ast.parse(MODULES[name].read_text())))


def test_private_names_of_torch_and_numba_stand_only_in_internals():
    outside = [name for name in MODULES if ".internals" not in name]
    own = {"_replace", "_fields", "_asdict", "_getframe"}  # of named tuples, and of Python's sys
    for node in (node for name in outside for node in list_nodes(name)):
        if isinstance(node, ast.FunctionDef):
            own.add(node.name)
        elif isinstance(getattr(node, "ctx", None), ast.Store):
            own.add(getattr(node, "attr", getattr(node, "id", "")))
    found = [
        (name, node.attr)
        for name in outside
        for node in list_nodes(name)
        if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr) and node.attr not in own
    ]
    words = r"\b(torch|numba)[\w.]*\._[a-zA-Z]|numba\.core|_saved_|Backward\d|BackwardCFunction|GOMP_|\b_nrt"
    found += [(name, match[0]) for name in outside for match in re.finditer(words, MODULES[name].read_text())]
    assert found == []


def test_the_names_of_autograd_nodes_stand_only_in_internals():
    known = {name.partition("Backward")[0] for name in dir(torch._C._functions) if "Backward" in name}
    texts = [(name, getattr(node, "value", None)) for name in MODULES for node in list_nodes(name)]
    naming = {name for name, text in texts if isinstance(text, str) and text in known}
    assert naming == {"torchtr.internals.nodes"}


def test_a_constant_has_one_definition_and_a_limit_begins_with_min_or_max():
    defined = Counter(
        target.id
        for path in MODULES.values()
        for statement in ast.parse(path.read_text()).body
        for target in ast.walk(statement)
        if isinstance(statement, ast.Assign | ast.AnnAssign)
        and isinstance(target, ast.Name)
        and isinstance(target.ctx, ast.Store)
        and re.fullmatch("[A-Z][A-Z_0-9]+", target.id)
    )
    assert [name for name, count in defined.items() if count > 1 or re.match("LEAST_|MOST_", name)] == []


def test_the_papers_steps_know_nothing_of_the_later_rules():
    later = "sparse|soft|squared|stabilis|low.?rank|limited.memory|restor|augment|correct|quasi|kink"
    texts = {name: path.read_text() for name, path in MODULES.items() if ".algorithm.paper" in name}
    assert len(texts) == 5 and [name for name, text in texts.items() if re.search(later, text, re.I)] == []


def test_nothing_asks_for_the_kind_of_a_matrix():
    kinds = r"isinstance\([^)]*(Dense|Sparse|LowRank|MatrixFree|Operator|hessian|jacobian)"
    assert [name for name, path in MODULES.items() if re.search(kinds, path.read_text())] == []


def test_only_the_planning_reads_the_options_that_choose_a_method():
    reading = r"options\.(variant|qp|norm|compile|minibatch)\b"
    names = [name for name, path in MODULES.items() if re.search(reading, path.read_text())]
    assert names and all(name.startswith("torchtr.planning") for name in names)
