"""The 20 problems of the paper's Table 1 reach their published optima at about the paper's cost."""

from functools import cache

import pytest

from examples.hock_schittkowski import PROBLEMS, TABLE_1


@cache
def solved(name, way):
    options = {
        "paper": {"variant": "paper", "radius": TABLE_1[name].radius},
        "default": {},
        "qpth": {"qp": "qpth"},
    }
    return PROBLEMS[name].solve(**options[way])


def total(field, way):
    return sum(int(getattr(solved(name, way), field)) for name in TABLE_1)


@pytest.mark.parametrize("name", TABLE_1)
@pytest.mark.parametrize("way", ["paper", "default", "qpth"])
def test_reaches_the_known_optimum(name, way):
    result = solved(name, way)
    assert float(result.loss) == pytest.approx(PROBLEMS[name].optimum, rel=1e-6, abs=1e-6)
    assert float(result.violation) <= 1e-6
    assert result.success, result.message


def test_printed_algorithm_takes_at_most_a_quarter_more_gradients_than_published():
    assert total("gradient_evaluations", "paper") <= 378


def test_default_takes_no_more_gradients_than_published():
    assert total("gradient_evaluations", "default") <= sum(row.gradients for row in TABLE_1.values()) == 302


def test_qpth_solves_its_own_subproblems():
    assert total("qp_solves", "qpth") >= len(TABLE_1)
    assert total("qp_rescues", "qpth") <= 0.05 * total("qp_solves", "qpth")
