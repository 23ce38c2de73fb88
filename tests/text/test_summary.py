import re

import torch

from tests.report.helpers import batch, optimizer, solved
from torchtr import ge, le, minimize


def test_a_solution_lists_what_is_active():
    text = str(solved())
    assert re.match(r"Result: OPTIMAL after \d+ iterations\n  loss 17.014017, violation ", text)
    assert re.search(r"volume +active +\S+ +-0.55229\n +sphere +active +\S+ +0.16147\n", text)
    assert "1 active bound, largest multiplier -1.0879" in text and "slack" not in text


def test_a_failure_explains_itself_and_lists_what_is_violated_first():
    result = minimize(lambda x: x @ x, [0.0, 0.0], lambda x: {"a": ge(x[0], 0.5), "b": ge(x[1], 3)}, upper=1)
    text = str(result)
    assert text.startswith("Result: INFEASIBLE") and " ".join(result.message.split()[:5]) in text
    assert re.search(r"multiplier\n +b +violated +2.0e\+00", text)


def test_many_constraints_give_few_lines():
    text = str(minimize(lambda x: x @ x, [0.0] * 30, lambda x: [ge(x[i], i + 1) for i in range(30)]))
    assert re.search(r"multiplier\n +constraints\[29\] +active +\S+ +-60\n", text)
    assert "and 20 more" in text and len(text.splitlines()) < 20


def test_a_batch_counts_each_status():
    text = str(batch())
    assert text.startswith("Result: a batch of 40: 36 OPTIMAL, 3 INFEASIBLE, 1 NON_FINITE\n")
    assert "4 violated, 36 active of 40" in text and "message[0]" in text


def test_every_result_can_be_printed():
    assert str(optimizer()[1].result).startswith("Result: RUNNING after 0 iterations")
    assert "NON_FINITE" in str(minimize(lambda x: x @ x, [-1.0], lambda x: le(x.log())))
    assert str(batch().best()).startswith("Result: OPTIMAL")
    assert str(minimize(lambda x: x @ x, torch.ones(0, 2), batched=True)) == "Result: a batch of 0"
    start = {"z": torch.ones(2, dtype=torch.complex64), "w": torch.ones(())}
    assert "OPTIMAL" in str(minimize(lambda x: (x["z"] - 2).abs().square().sum() + x["w"] ** 2, start))


def test_a_value_has_the_digits_that_its_error_leaves():
    readings = 9192631770 + torch.tensor([-2.0, 1.5, 0.25, -0.75], dtype=torch.float64)
    result = minimize(lambda x: (x - readings).square().sum(), readings[:1], errors="least_squares")
    assert " 9192631769.75 " in str(result)
