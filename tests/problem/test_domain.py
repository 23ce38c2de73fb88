"""Points that the functions refuse, by an exception of torch's or one that the user has named."""

import math

import pytest
import torch
from torch.nn import functional

from tests.common import assert_near, tensor, variable
from torchtr import TRNLP, Status, le, minimize
from torchtr.problem.calls import is_domain_error

DOUBLE = torch.float64
ONE = torch.ones(1, device="cpu")
REFUSALS = {
    "probability": lambda: functional.binary_cross_entropy(2 * ONE, ONE),
    "target": lambda: functional.binary_cross_entropy(ONE / 2, 2 * ONE),
    "variance": lambda: functional.gaussian_nll_loss(ONE, ONE, -ONE),
    "degrees of freedom": lambda: torch.distributions.Wishart(ONE[0] / 2, ONE.repeat(3).diag()),
    "interval": lambda: torch.distributions.Uniform(ONE, -ONE, validate_args=True),
    "deviation": lambda: torch.normal(ONE, -ONE),
    "coin": lambda: torch.bernoulli(2 * ONE),
    "die": lambda: torch.multinomial(-ONE, 1),
    "rate": lambda: torch.poisson(-ONE),
    "weights": lambda: torch.cov(ONE.repeat(2, 2), aweights=-ONE.repeat(2)),
}


class BlowUpError(Exception):
    pass


def guarded(x, error=BlowUpError):
    """The least is at 0.99, and Newton's step from 0.5 goes beyond 1."""
    if x.item() >= 1:
        raise error("the solution blows up")
    return -100 * x.sum() - (1 - x.sum()).log()


@pytest.mark.parametrize("name", REFUSALS)
def test_torch_still_refuses_values_in_the_known_words(name):
    with torch.random.fork_rng(devices=[]), pytest.raises((RuntimeError, ValueError)) as caught:
        REFUSALS[name]()
    assert is_domain_error(caught.value)


def test_a_wrong_shape_is_no_refused_value():
    with pytest.raises(ValueError, match="size") as caught:
        functional.binary_cross_entropy(ONE.repeat(2) / 2, ONE)
    assert not is_domain_error(caught.value)


@pytest.mark.parametrize("batched", [False, True])
def test_cross_entropy_outside_its_range_rejects_the_step(batched):
    dose, ill = tensor([0.0] * 4 + [1.0] * 10), tensor([1.0, 0, 0, 0] + [1.0] * 9 + [0])

    def problem(w):
        risk = (w[0] + w[1] * dose).exp()
        return functional.binary_cross_entropy(risk, ill), le(risk, 1)

    start = tensor([[-2.0, 0.0], [-1.0, 0.5]])
    result = minimize(problem, start if batched else start[0], batched=batched)
    assert torch.as_tensor(result.success).all()
    assert_near(result.x, tensor([math.log(1 / 4), math.log(3.6)]).expand_as(result.x), 1e-6)


@pytest.mark.parametrize("error", [BlowUpError, AssertionError, ValueError, RuntimeError])
def test_a_named_error_rejects_the_step(error):
    result = minimize(lambda x: guarded(x, error), [0.5], domain_errors=(error,))
    x = variable([0.5])
    other = TRNLP([x], domain_errors=(error,)).solve(lambda: guarded(x, error))
    assert result.success and other.success
    assert_near(torch.cat([result.x, x.detach()]), [0.99, 0.99], 1e-8)


def test_another_error_reaches_the_user_at_the_last_accepted_point():
    x = variable([0.5])
    with pytest.raises(BlowUpError):
        TRNLP([x], domain_errors=(KeyError,)).solve(lambda: guarded(x))
    assert x.item() == 0.5


def test_a_named_class_does_not_hide_our_own_errors():
    with pytest.raises(ValueError, match="must be a scalar"):
        minimize(lambda x: x.square().sum() if x[0] == 1 else x, [1.0, 1.0], domain_errors=(ValueError,))


@pytest.mark.parametrize("given", [BlowUpError, [BlowUpError], (BlowUpError(),), (KeyboardInterrupt,)])
def test_domain_errors_must_be_a_tuple_of_classes(given):
    with pytest.raises(TypeError, match=r"`domain_errors` must be a tuple.*write domain_errors="):
        minimize(guarded, [0.5], domain_errors=given)


def negative_log_determinant(x, matrix):
    """The least of tr(S) − log det(S) is at S = I."""
    covariance = matrix + x.diag()
    return covariance.trace() - 2 * torch.linalg.cholesky(covariance).diagonal().log().sum()


@pytest.mark.parametrize("outside", [[0], [2], [0, 1, 2]])
def test_members_that_start_outside_the_domain_leave_the_others_alone(outside):
    matrices, start = torch.eye(2, dtype=DOUBLE).repeat(4, 1, 1), torch.full((4, 2), 0.5, dtype=DOUBLE)
    matrices[outside] *= -1
    result = minimize(negative_log_determinant, start, args=(matrices,), batched=True)
    alone = minimize(negative_log_determinant, start[3:], args=(matrices[3:],), batched=True)
    assert result.status.tolist() == [
        Status.NON_FINITE if at in outside else Status.OPTIMAL for at in range(4)
    ]
    assert_near(result.x[3], [0, 0], 1e-7)
    assert result.iterations[3] == alone.iterations[0]
    assert (result.plan.rules, result.plan.hessian) == (alone.plan.rules, alone.plan.hessian)


def test_a_batch_with_no_member_inside_raises():
    matrices = -torch.eye(2, dtype=DOUBLE).repeat(3, 1, 1)
    with pytest.raises(torch.linalg.LinAlgError):
        minimize(negative_log_determinant, torch.zeros(3, 2, dtype=DOUBLE), args=(matrices,), batched=True)
