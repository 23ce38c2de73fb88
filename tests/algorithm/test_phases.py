"""The phases that a run goes through, as the log shows them."""

from itertools import groupby

import pytest

from torchtr import Status, eq, le, minimize


class Phases(list):
    def add_scalar(self, tag, value, *_):
        if tag.startswith("trnlp_phase/") and value == 1:
            self.append(tag.partition("/")[2])


@pytest.mark.parametrize(
    ("loss", "constraints", "options", "status", "expected"),
    [
        (lambda x: (x - 1).cosh().sum(), None, {}, Status.OPTIMAL, "optimising"),
        (lambda x: (x * x - 1).square().sum(), None, {}, Status.OPTIMAL, "escaping optimising"),
        (
            lambda x: (x[1] - 9).cosh() + x[0],
            lambda x: eq(x[0], 5),
            {"penalty": 1e15},
            Status.OPTIMAL,
            "optimising restoring optimising",
        ),
        (
            lambda x: x.sum(),
            lambda x: [le(x[0], -1), le(-x[0], -1), eq(x[1])],
            {},
            Status.INFEASIBLE,
            "finished",
        ),
        (
            lambda x: x.sum(),
            lambda x: [le(x[0], -1), le(-x[0], -1), eq(x[1] + x[1] ** 3)],
            {},
            Status.INFEASIBLE,
            "restoring restarting",
        ),
        (
            lambda x: (x[0] - 2) ** 2 + x[1] ** 2,
            lambda x: [le(x[1], (1 - x[0]) ** 3), le(-x[1])],
            {},
            Status.FRITZ_JOHN,
            "restarting optimising",
        ),
    ],
)
def test_phases(loss, constraints, options, status, expected):
    phases = Phases()
    assert minimize(loss, [0.0, 0.0], constraints, writer=phases, **options).status == status
    assert expected in " ".join(name for name, _ in groupby(phases))
    assert phases.index("finished") == len(phases) - 1


@pytest.mark.parametrize("norm", ["inf", "l1"])
def test_a_clear_least_violation_is_not_left(norm):
    """Two discs lie apart, and the point half way between them is the least violated in either norm."""
    points = []
    result = minimize(
        lambda x: x.sum(),
        [0.5, 1.0],
        lambda x: [le((x[0] - 2) ** 2 + x[1] ** 2, 1), le((x[0] + 2) ** 2 + x[1] ** 2, 1)],
        norm=norm,
        penalty=1e15,  # which sends the run into restoration at once
        callback=lambda result: points.append(result.x),
    )
    assert result.status == Status.INFEASIBLE
    assert abs(result.x[1]) < 1e-6
    # An escape would move the second variable by a hundredth.
    arrivals = [near for near, _ in groupby(abs(float(point[1])) < 1e-5 for point in points)]
    assert arrivals.count(True) == 1


@pytest.mark.parametrize("power", [2, 3, 4])
def test_a_saddle_of_the_violation_is_left(power):
    """By symmetry the run first comes to rest at the origin, with the second variable still zero."""
    result = minimize(lambda x: x[0] ** 2, [1.0, 0.0], lambda x: eq(x[1] ** power - x[0] ** 2, 1))
    assert result.status == Status.OPTIMAL
    assert result.x.abs().tolist() == pytest.approx([0, 1], abs=1e-6)
