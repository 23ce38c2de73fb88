"""Each threshold that picks a method, from both of its sides. The numbers are those of the manual."""

import math
from types import SimpleNamespace

import pytest

from torchtr.options import Options
from torchtr.planning import make_plan
from torchtr.planning.evaluator import limit_passes, limit_trace
from torchtr.planning.facts import Evidence, Facts, Origin, SparseFacts
from torchtr.planning.hessian import count_pairs, solves_adjoint_by_products
from torchtr.planning.place import allows_one_launch, asks_for_products, choose_placement, count_first_members
from torchtr.planning.qp import DenseBackends
from torchtr.planning.refusals import check_minibatch_size, check_size
from torchtr.planning.rules import asks_for_dependence, plan_search
from torchtr.planning.settings import make_settings
from torchtr.problem.kinks.graph import KinkProfile

SPARSE, SPARSE_ROWS = SparseFacts(True, 1000, 3), SparseFacts(False, 1000, 3)
KINKS = KinkProfile(has_kinks=True)
IN_A_LOOP = {"in_solve": False, "evidence": Evidence.NONE}


def read(variables=4, **given):
    """The options and the facts, from keywords of either."""
    options = {name: given.pop(name) for name in list(given) if name not in Facts._fields}
    return Options(**options), Facts(variables, widths=(variables,), **given)


def plan(variables=4, **given):
    return make_plan(*read(variables, **given))


def settings(variables=4, **given):
    options, facts = read(variables, **given)
    return make_settings(make_plan(options, facts), options, facts)


def search(variables, **given):
    return plan_search(*read(variables, **given))


def placement(variables=4, **given):
    options, facts = read(variables, **given)
    return choose_placement(options, facts, make_plan(options, facts).rules.name)


# The part; the fact that is varied, with its last value on one side; the two choices; and all else.
THRESHOLDS = [
    ("method", "variables", 200_000, "trust region", "minibatch", IN_A_LOOP),
    ("rules", "rows", 15, "dense", "stabilised", {"variables": 401, "has_network_rows": True}),
    ("rules", "variables", 49, "dense", "stabilised", {"rows": 200, "has_network_rows": True}),
    ("rules", "variables", 400, "dense", "stabilised", {"rows": 20, "has_network_rows": True}),
    ("rules", "variables", 400, "dense", "stabilised", {"rows": 501}),
    ("rules", "rows", 500, "dense", "stabilised", {"variables": 401}),
    ("rules", "rows", 64, "dense", "stabilised", {"variables": 2**20}),
    ("rules", "rows", 79, "dense", "stabilised", {"variables": 60, "has_network_rows": True}),
    ("rules", "dependent_rows", 24, "dense", "stabilised", {"variables": 500, "rows": 100}),
    ("rules", "rows", 500, "dense", "sparse", {"variables": 600, "sparsity": SPARSE_ROWS}),
    ("rules", "rows", 500, "dense", "sparse", {"variables": 600, "sparsity": SPARSE, "has_setback": True}),
    (
        "rules",
        "rows",
        500,
        "dense",
        "stabilised",
        {"variables": 600, "sparsity": SPARSE, "has_lost_sparsity": True},
    ),
    ("hessian", "variables", 200, "exact", "bfgs", {}),
    ("hessian", "graph_entries", 2**20, "exact", "bfgs", {"variables": 64}),
    ("hessian", "variables", 400, "bfgs", "lbfgs", {}),
    ("hessian", "rows", 500, "lbfgs", "bfgs", {"variables": 401, "norm": "inf"}),
    ("hessian", "variables", 10_000, "bfgs", "lbfgs", {"rows": 501, "norm": "inf"}),
    ("hessian", "variables", 1000, "exact", "lbfgs", {"is_smoothed": True}),
    ("hessian", "graph_entries", 2**14, "exact", "lbfgs", {"variables": 512, "is_smoothed": True}),
    ("hessian", "members", 1, "exact", "bfgs", {"variables": 300, "is_smoothed": True}),
    ("hessian", "variables", 1000, "exact", "lbfgs", {"is_slow": True}),
    ("hessian", "approximated_members", 2, "exact", "bfgs", {"members": 3}),
    ("qp", "variables", 400, "native", "low rank", {"hessian": "lbfgs"}),
    ("evaluator", "members", 1, "sample factors", "trace", {"variables": 401, "rows": 501}),
    ("place", "members", 2000, "cpu", "cuda", {"device": "cuda"}),
    ("place", "members", 256, "cpu", "cuda", {"device": "cuda", "variables": 64, "rows": 64}),
    ("qp", "members", 2000, "native", "qpth", {"device": "cuda"}),
    ("evaluator", "members", 2000, "trace", "autograd", {"device": "cuda"}),
]


@pytest.mark.parametrize(("part", "fact", "last", "below", "above", "others"), THRESHOLDS)
def test_a_threshold(part, fact, last, below, above, others):
    choices = [getattr(plan(**others, **{fact: value}), part) for value in (last, last + 1)]
    assert [choice.name for choice in choices] == [below, above]
    assert all(choice.reason for choice in choices)


CHOICES = [
    ("method", "minibatch", "minibatch=True", {"minibatch": True, **IN_A_LOOP}),
    ("method", "trust region", "one fixed problem", {"minibatch": True}),
    ("method", "minibatch", "bring minibatches", {"evidence": Evidence.MINIBATCHES}),
    ("method", "trust region", "minibatch=False", {"evidence": Evidence.MINIBATCHES, "minibatch": False}),
    ("rules", "paper", "variant", {"variables": 500, "rows": 600, "variant": "paper"}),
    ("rules", "dense", "less work as dense", {"variables": 200}),
    ("rules", "dense", "`norm`", {"variables": 500, "rows": 600, "norm": "inf"}),
    ("rules", "dense", "not taken", {"variables": 500, "rows": 600, "hessian": "bfgs"}),
    ("rules", "dense", "so we say", {"variables": 300, "search_failure": "so we say"}),
    ("rules", "sparse", "found sparse", {"variables": 300, "sparsity": SPARSE}),
    ("rules", "sparse", "found sparse", {"sparsity": SPARSE, "has_setback": True, "hessian": "exact"}),
    ("rules", "stabilised", "goes on from", {"variables": 60, "rows": 20, "origin": Origin.STABILISED}),
    ("rules", "dense", "", {"variables": 500, "rows": 600, "origin": Origin.WARM}),
    ("hessian", "bfgs", "paper", {"variant": "paper"}),
    ("hessian", "bfgs", "custom", {"has_custom_function": True}),
    ("hessian", "bfgs", "no graph", {"has_loss_graph": False}),
    ("hessian", "bfgs", "cdist", {"second_order_error": "cdist", "approximated_members": 1}),
    ("hessian", "exact", "hessian='exact'", {"variables": 3000, "hessian": "exact"}),
    ("hessian", "lbfgs", "only the Jacobian", {"variables": 600, "rows": 600, "sparsity": SPARSE_ROWS}),
    ("evaluator", "autograd", "compile=False", {"compile": False}),
    ("evaluator", "autograd", "processes", {"is_shared": True}),
    ("evaluator", "autograd", "not traced, since they branch", {"trace_failure": "they branch"}),
    ("evaluator", "sparse products", "not traced", {"sparsity": SPARSE}),
    ("kinks", "none", "", {}),
    ("kinks", "watched", "hold the run back", {"kinks": KINKS}),
    ("kinks", "watched", "stalls", {"kinks": KinkProfile(may_hide_kinks=True)}),
    ("kinks", "smoothed", "were met", {"kinks": KINKS, "is_smoothed": True}),
    ("kinks", "ignored", "network", {"kinks": KINKS._replace(has_activations=True)}),
    ("kinks", "ignored", "network", {"kinks": KINKS, "variables": 500, "rows": 20, "has_network_rows": True}),
    ("kinks", "ignored", "processes", {"kinks": KINKS, "is_shared": True}),
    ("kinks", "watched", "eigenvalues", {"kinks": KinkProfile(has_spectra=True)}),
    ("kinks", "ignored", "eigvals", {"kinks": KinkProfile(has_general_eigenvalues=True)}),
    ("qp", "qpth", "qp='qpth'", {"qp": "qpth"}),
    ("place", "cuda", "variables are there", {"device": "cuda", "qp": "qpth"}),
    ("place", "cuda", "variables are there", {"device": "cuda", "is_shared": True}),
    ("place", "cpu", "run on cuda", {"device": "cuda", "members": 10**4, "has_qpth": False}),
    ("place", "cpu", "sparse factors", {"device": "cuda", "sparsity": SPARSE}),
]


@pytest.mark.parametrize(("part", "name", "words", "given"), CHOICES)
def test_a_choice_has_its_reason(part, name, words, given):
    choice = getattr(plan(**given), part)
    assert choice.name == name and words in choice.reason


@pytest.mark.parametrize(
    ("fact", "last", "below", "above", "others"),
    [
        ("variables", 200, None, (True,), {}),
        ("variables", 400, None, (True,), {"device": "cuda", "members": 2, "rows": 20}),
        ("variables", 250_000, (True,), None, {"has_hidden_layer": True}),
        ("variables", 250_000, (True,), (True,), {}),
        ("variables", 400, (True,), None, {"members": 2, "rows": 19}),
        ("rows", 19, None, (True,), {"members": 2, "variables": 401}),
        ("rows", 500, (True,), (True, False), {"variables": 401}),
        ("rows", 500, None, (False,), {"variables": 401, "has_loss_graph": False}),
        ("rows", 500, None, (True, False), {"variables": 401, "origin": Origin.CURVATURE}),
    ],
)
def test_a_threshold_of_the_search_for_sparsity(fact, last, below, above, others):
    found = [search(**others, **{fact: value}) for value in (last, last + 1)]
    assert [None if isinstance(one, str) else one.with_hessian for one in found] == [below, above]


def test_what_the_search_for_sparsity_may_spend():
    assert [search(n, rows=600).max_colours for n in (900, 3000, 9000)] == [300, 1000, 1000]
    few, many = search(1000, rows=10), search(1000, rows=600, host_memory=38_400)
    assert (few.max_colours, few.max_operations, few.members) == (74, 1000 * 20_100, 2)
    assert (many.max_operations, many.max_entries, many.max_factor_entries) == (1.16e9, 64, 600)
    assert search(1000, hessian="exact").max_operations == math.inf


def test_costly_facts_are_asked_for_only_where_they_decide():
    assert [asks_for_dependence(*read(n, rows=100)) for n in (400, 401)] == [False, True]
    assert not asks_for_dependence(*read(401, rows=100, has_network_rows=True))
    assert not asks_for_dependence(*read(401, rows=100, sparsity=SPARSE))
    assert [asks_for_products(Facts(2**20, rows=m), "stabilised") for m in (64, 65)] == [False, True]


def test_a_trace_grows_with_the_batch_and_is_trusted_from_256_members():
    limits = [limit_trace(*read(members=count)) for count in (1, 255, 256, 1023, 1024, 10**5)]
    assert [one.is_trusted for one in limits] == [False, False, True, True, True, True]
    assert [one.count_nodes(10) for one in limits] == [2**15] * 3 + [2**16] * 2 + [2**20]
    assert limits[0].count_nodes(3000) == 2**18  # A loop of many operations repays a long trace.
    demanded = limit_trace(*read(compile=True))
    assert (demanded.count_nodes(10), demanded.is_trusted, demanded.is_demanded) == (2**20, True, True)
    assert limit_passes() == (300, 2**31, 2**26)


def test_the_settings_change_beyond_400_variables():
    small, large = settings(400, rows=2), settings(401, rows=2)
    assert small.hessian.affordable and small.rules.changes_norm
    assert not (large.hessian.affordable or large.rules.changes_norm)
    assert small.rules.choose_radius is not large.rules.choose_radius
    assert small.rules.units.tolerance == large.rules.units.tolerance
    assert small.rules.units.find_curvature is not large.rules.units.find_curvature
    assert [settings(rows=m).rules.changes_norm for m in (1, 2, 400, 401)] == [False, True, True, False]
    assert [settings(n, hessian="lbfgs").hessian.memory.is_written_out for n in (400, 401)] == [True, False]
    assert [solves_adjoint_by_products(Facts(n), "lbfgs") for n in (400, 401)] == [False, True]


def test_the_iteration_is_one_program_while_it_is_traced_and_its_matrices_are_small():
    def is_program(variables=4, **given):
        return "one compiled program" in plan(variables, **given).place.reason

    assert is_program() and is_program(256, rows=256, norm="inf") and is_program(hessian="bfgs")
    assert not is_program(257) and not is_program(4, rows=2**14 + 1, norm="inf")
    assert not (is_program(compile=False) or is_program(qp="qpth") or is_program(hessian="lbfgs"))


def test_a_prepared_solver_takes_one_launch_up_to_4096_members():
    def allows(**given):
        return allows_one_launch(*read(**given))

    assert allows(members=4096) and allows(max_time=1.0) and allows(kinks=KINKS)
    assert not (allows(members=4097) or allows(progress=True) or allows(errors="likelihood"))


def test_the_hessian_model():
    assert settings().hessian.bfgs_ages == (300, 700)
    assert settings(hessian="exact").hessian.bfgs_ages is settings(sparsity=SPARSE).hessian.bfgs_ages is None
    assert [count_pairs(Facts(n), "stabilised") for n in (100, 2**17, 2**20)] == [60, 32, 10]
    assert count_pairs(Facts(100), "dense") == 10


def test_chunks():
    assert [placement(n, rows=n).chunk for n in (4, 32, 10**4)] == [2**14, 2**12, 1]
    assert [count_first_members(Facts(4, device=kind)) for kind in ("cpu", "cuda")] == [1024, 32]
    wide, narrow = (placement(members=10**6, device="cuda", memory=size) for size in (2**31, 2**30))
    assert wide.chunk // 2 == narrow.chunk and 0.7 < wide.chunk * wide.bytes_for_a_member / 2**31 < 0.75
    dual, interior = (placement(64, rows=m, members=10**6, device="cuda") for m in (64, 65))
    assert dual.bytes_for_a_member > interior.bytes_for_a_member == 8 * 15 * 64 * 129


def test_the_last_members_of_a_device_go_to_the_host():
    shared = placement(members=10_000, device="cuda")
    assert [shared.prefers_host(running, solves=16_000) for running in (100, 101)] == [True, False]
    assert [shared.prefers_host(running, solves=10**7) for running in (2000, 2001)] == [True, False]


def direct(size, m, n, solves=0, rescues=0, option="auto", is_cpu=False):
    program = SimpleNamespace(
        rows=SimpleNamespace(shape=(size, m, n)), gradient=SimpleNamespace(is_cpu=is_cpu)
    )
    return DenseBackends(option, has_qpth=True).direct_qpth(program, solves, rescues)


def test_what_qpth_leaves_to_the_kernel():
    assert [direct(10, 64, n).begins_with_dual for n in (64, 65)] == [True, False]
    assert direct(10, 2, 4) == (True, 4, 100)
    assert direct(50_000, 2, 4, solves=50_000, rescues=400) == (True, 400, 400)
    assert direct(50_000, 0, 1024) == (False, 2, 2)
    assert direct(50_000, 2, 4, option="qpth") == direct(50_000, 2, 4, is_cpu=True) == (True, 0, 0)


@pytest.mark.parametrize(
    ("fact", "last", "words", "others"),
    [
        ("variables", 10_000, "hessian='bfgs' is too large", {"hessian": "bfgs"}),
        ("rows", 2000, "2,000 rows at most", {"variables": 401, "hessian": "lbfgs", "norm": "inf"}),
        ("rows", 2000, "norm='l1'", {"norm": "l1"}),
        (
            "members",
            1000,
            "are too large",
            {"takes_chunks": False, "memory": 1000 * 8 * (6 * 20 + 20 * 4 + 80)},
        ),
    ],
)
def test_a_refusal(fact, last, words, others):
    def check(value):
        options, facts = read(**others, **{fact: value})
        check_size(options, facts, "dense", choose_placement(options, facts, "dense"))

    check(last)
    with pytest.raises(ValueError, match=words):
        check(last + 1)


def test_minibatches_are_refused_beyond_the_memory():
    check_minibatch_size(Facts(1000, rows=1, memory=64_000), itemsize=4)
    check_minibatch_size(Facts(1000, rows=10_000, memory=64_000), itemsize=4)  # No Jacobian is kept.
    with pytest.raises(ValueError, match="1,000 variables are too large"):
        check_minibatch_size(Facts(1000, rows=2, memory=64_000), itemsize=4)
