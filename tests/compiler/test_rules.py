"""Every fused rule of the package against its own source, on the calls that solves make of it."""

import ast
import math
from collections import defaultdict
from importlib import import_module
from itertools import count
from operator import attrgetter
from pathlib import Path

import pytest
import torch

import torchtr
from tests.common import hs71_constraints, hs71_loss
from tests.compiler.problems import BOX, OPTIONS, PROBLEMS, draw_starts
from torchtr import TRNLP, eq, le, minimize, prepare
from torchtr.batch import each, list_items
from torchtr.compiler import fusion

ROOT = Path(torchtr.__file__).parent
MAX_CALLS = 40  # of a rule, spread over all that the solves make
JITTERS, JITTER = 6, 2e-15


def list_rules():
    """The source function of each rule, by its name."""
    for path in sorted(ROOT.rglob("*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for outer in ast.parse(path.read_text()).body:
            is_class = isinstance(outer, ast.ClassDef)
            for node in outer.body if is_class else [outer]:
                if "fused" in map(ast.unparse, getattr(node, "decorator_list", [])):
                    name = f"{outer.name}.{node.name}" if is_class else node.name
                    yield f"{module}.{name}", attrgetter(name)(import_module(f"torchtr.{module}")).__wrapped__


RULES = dict(list_rules())


def train(rows):
    """Steps on minibatches, under rows that are noisy, curved and sometimes missing."""
    x, random = torch.ones(3, 4, dtype=torch.float64, requires_grad=True), torch.Generator().manual_seed(0)
    optimizer = TRNLP([x], batched=True, minibatch=True)
    for step in range(90):
        noise = torch.randn(3, rows, generator=random)
        sizes = x.square() @ torch.eye(4, rows, dtype=x.dtype) + 0.1 * noise.masked_fill(
            noise > 1.5, math.nan
        )
        optimizer.zero_grad()
        optimizer.backward(-x.sum(1), le(sizes, 2.0 - (step > 60)))
        optimizer.step()


@pytest.fixture(scope="module")
def calls():
    """The arguments of each rule. The solves run its source, so the rules inside it are called singly too."""
    found, run = defaultdict(list), fusion.Programs.run

    def leave_to_source(programs, arguments, launch=None):
        if launch is not None:  # A trace is no rule, and the iteration has a test of its own.
            return run(programs, arguments, launch) if programs.rule.__name__ != "iterate" else None
        if programs.find_executable(arguments) is not None:
            found[programs.rule].append(each(torch.clone, arguments))
        return None

    x0 = draw_starts()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fusion.Programs, "run", leave_to_source)
        for loss, constraints, bounds in PROBLEMS:
            for options in OPTIONS:
                minimize(loss, x0, constraints, batched=True, max_iter=40, **bounds, **options)
        for members in x0[:1], x0[1:2]:  # Alone, a member takes the shortcuts that a batch seldom does.
            minimize(hs71_loss, members, hs71_constraints, batched=True, **BOX)
        shifts = count()  # A function that changes disagrees with its trace.
        minimize(lambda x: x.cosh().sum() + next(shifts), x0, batched=True, max_iter=3)
        minimize(lambda x: (x - 1e-6).mul(1e6).cosh().sum(), 1e-7 * x0, batched=True)
        minimize(hs71_loss, x0.float(), lambda x: [eq(x.sum(), 9), eq(3 * x.sum(), 27)], batched=True, **BOX)
        prepare(hs71_loss, x0, hs71_constraints, batched=True, **BOX)(x0)
        for rows in (2, 5):
            train(rows)
    return found


def list_results(result):
    return [item for item in list_items((result,)) if isinstance(item, torch.Tensor)]


def jitter(tensor, attempt):
    """Round each number another way. Equal numbers stay equal, and whole ones whole."""
    if not tensor.is_floating_point():
        return tensor
    wave = torch.sin((tensor.abs().contiguous().view(torch.int64) % 9973).double() * (attempt + 1))
    return tensor.where(tensor == tensor.round(), tensor * (1 + JITTER * wave))


def measure_gap(left, right):
    left, right = left.double(), right.double()
    return (
        (left - right)
        .abs()
        .nan_to_num(math.inf)
        .masked_fill((left == right) | (left.isnan() & right.isnan()), 0)
    )


def judge(source, candidate, arguments):
    """Every entry must be the source's, but for as much as the rounding of the arguments moves that."""
    wanted, found = list_results(source(*arguments)), list_results(candidate(*arguments))
    assert [(part.shape, part.dtype) for part in found] == [(part.shape, part.dtype) for part in wanted]
    allowed = [1e-12 * part.double().abs().nan_to_num(0, 0) for part in wanted]
    for attempt in range(JITTERS):
        if all(
            (measure_gap(a, b) <= limit).all() for a, b, limit in zip(found, wanted, allowed, strict=True)
        ):
            return
        others = list_results(source(*each(lambda part, attempt=attempt: jitter(part, attempt), arguments)))
        allowed = [
            limit.maximum(30 * measure_gap(other, part))
            for limit, other, part in zip(allowed, others, wanted, strict=True)
        ]
    for place, (a, b, limit) in enumerate(zip(found, wanted, allowed, strict=True)):
        assert (measure_gap(a, b) <= limit).all(), f"result {place} of {source.__name__} is {a}, and not {b}"


def list_new_results(result, arguments):
    given = set(map(id, list_items(arguments)))
    return [part for part in list_results(result) if id(part) not in given and part.numel()]


def choose_calls(source, calls):
    """Some calls at even steps, and one for each way in which the results are zero or not."""
    kinds = {}
    for arguments in calls[source]:
        results = list_new_results(source(*arguments), arguments)
        kinds.setdefault(tuple((bool(part.any()), bool(part.all())) for part in results), arguments)
    return [*kinds.values(), *calls[source][:: len(calls[source]) // MAX_CALLS + 1]]


@pytest.mark.parametrize("name", RULES)
def test_a_rule_gives_what_its_source_gives(name, calls):
    source, values = RULES[name], set()
    candidate = fusion.fused(source)
    for arguments in choose_calls(source, calls):
        judge(source, candidate, arguments)
        for part in list_new_results(source(*arguments), arguments):
            values.update(part.double().nan_to_num().flatten().tolist())
    assert len(values) > 1, "no solve shows this rule at work; add a problem that does"


@pytest.mark.parametrize("name", RULES)
def test_a_rule_that_is_wrong_for_one_member_is_found_out(name, calls):
    source = RULES[name]
    candidate = fusion.fused(source)

    def broken(*arguments):
        result = candidate(*arguments)
        for part in list_new_results(result, arguments)[-1:]:
            part[0] = ~part[0] if part.dtype == torch.bool else part[0] + 1
        return result

    with pytest.raises(AssertionError, match="result .* of"):
        for arguments in choose_calls(source, calls):
            judge(source, broken, arguments)
