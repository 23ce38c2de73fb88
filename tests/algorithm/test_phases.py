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
            "restoring restarting",
        ),
    ],
)
def test_phases(loss, constraints, options, status, expected):
    phases = Phases()
    assert minimize(loss, [0.0, 0.0], constraints, writer=phases, **options).status == status
    assert expected in " ".join(name for name, _ in groupby(phases))
    assert phases.index("finished") == len(phases) - 1
