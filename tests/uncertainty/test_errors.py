"""Standard errors, against curve_fit, formulas and the spread of simulated fits."""

import io
import math

import numpy as np
import pytest
import torch
from scipy.optimize import curve_fit
from torch.nn.functional import binary_cross_entropy_with_logits, mse_loss

from tests.common import variable
from torchtr import TRNLP, eq, le, minimize

T = torch.linspace(0, 4, 30, dtype=torch.float64)


def draw(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def decay(p, t=T):
    return p[0] * (-p[1] * t).exp() + p[2]


DATA = decay([2.5, 1.3, 0.5]) + 0.05 * draw(30)


def squares(p, data=DATA):
    return (decay(p) - data).square().sum()


def fit(loss=squares, start=(1.0, 1.0, 1.0), constraints=None, **options):
    start = list(start) if isinstance(start, tuple) else start
    return minimize(loss, start, constraints, **{"errors": "least_squares"} | options)


def by_curve_fit(model=decay, start=(2.5, 1.3, 0.5), kept=slice(None), **options):
    def call(t, *p):
        return model(p, torch.tensor(t)).numpy()

    return curve_fit(call, T[kept].numpy(), DATA[kept].numpy(), start, ftol=1e-14, xtol=1e-14, **options)[1]


@pytest.mark.parametrize("options", [{}, {"hessian": "bfgs"}, {"compile": True}, {"variant": "paper"}])
@pytest.mark.parametrize(
    "loss", [squares, lambda p: 1e-6 * mse_loss(decay(p), DATA) + 1e-9], ids=["sum", "mean"]
)
def test_the_covariance_is_curve_fits(loss, options):
    result = fit(loss, (2.0, 1.0, 1.0), **options | ({"tol": 1e-13} if "variant" in options else {}))
    np.testing.assert_allclose(result.covariance, by_curve_fit(), rtol=1e-4)
    torch.testing.assert_close(result.standard_errors.square(), result.covariance.diagonal())


def test_weights_and_masks():
    sigma, kept = 1 + T, T < 3
    result = fit(lambda p: (kept * (decay(p) - DATA) / sigma).square().sum())
    np.testing.assert_allclose(
        result.covariance, by_curve_fit(kept=kept, sigma=sigma[kept].numpy()), rtol=1e-4
    )


def test_in_float32():
    result = fit(lambda p: (decay(p, T.float()) - DATA.float()).square().sum(), torch.ones(3))
    assert result.covariance.dtype == result.standard_errors.dtype == torch.float32
    np.testing.assert_allclose(result.covariance, by_curve_fit(), rtol=1e-2)


def test_a_polynomial_whose_normal_equations_are_singular_in_float64():
    powers = (T + 20).unsqueeze(1) ** torch.arange(5)
    result = fit(lambda p: (powers @ p - DATA).square().sum(), [0.0] * 5)
    inverse = np.linalg.inv(np.linalg.qr(powers, mode="r"))
    wanted = np.linalg.norm(inverse, axis=1) * (np.polyfit(T, DATA, 4, full=True)[1] / 25) ** 0.5
    np.testing.assert_allclose(result.standard_errors, wanted, rtol=1e-6)


def test_an_active_bound_is_as_a_fixed_parameter():
    result = fit(upper=[None, None, 0.45])
    wanted = by_curve_fit(lambda p, t: decay([*p, 0.45], t), (2.5, 1.3))
    np.testing.assert_allclose(result.covariance, np.pad(wanted, (0, 1)), rtol=1e-4)


def test_a_row_is_as_a_substitution():
    result = fit(constraints=lambda p: [eq(p[0] * p[1], 3.2), le(p[2], 9)])
    wanted = by_curve_fit(lambda p, t: decay([3.2 / p[0], *p], t), (1.3, 0.5))
    np.testing.assert_allclose(result.covariance[1:, 1:], wanted, rtol=1e-4)
    torch.testing.assert_close(*(result.standard_errors / result.x)[:2])


def test_a_slack_variable_gets_the_error_of_what_it_stands_for():
    result = fit(lambda p: squares(p[:3]), (1.0, 1.0, 1.0, 0.0), lambda p: eq(1e-6 * p[3], p[0] + p[2]))
    np.testing.assert_allclose(result.covariance[3, 3], 1e12 * by_curve_fit()[::2, ::2].sum(), rtol=1e-4)


@pytest.mark.parametrize("errors", ["least_squares", "likelihood"])
def test_the_spread_of_many_fits_under_an_active_row(errors):
    data = decay([2.5, 1.3, 0.5]) + 0.05 * draw(4000, 30)
    result = fit(
        lambda p, y: squares(p, y) / (2 * 0.05**2),
        torch.ones(4000, 3, dtype=torch.float64),
        lambda p, y: eq(p[0] * p[1] + p[2], 3.75),
        args=(data,),
        batched=True,
        errors=errors,
    )
    assert result.success.all() and result.covariance.shape == (4000, 3, 3)
    torch.testing.assert_close(
        result.standard_errors.square().mean(0).sqrt(), result.x.std(0), rtol=0.04, atol=0
    )
    torch.testing.assert_close(result.covariance.mean(0), result.x.T.cov(), rtol=0.1, atol=1e-5)
    assert result.best().covariance.equal(result.covariance[result.loss.argmin()])


def test_a_likelihood_on_the_simplex():
    counts = torch.tensor([30.0, 50, 120], dtype=torch.float64)
    result = fit(
        lambda p: -counts @ p.log(), (0.3, 0.3, 0.4), lambda p: eq(p.sum(), 1), lower=0, errors="likelihood"
    )
    shares = counts / 200
    torch.testing.assert_close(result.covariance, (shares.diag() - shares.outer(shares)) / 200)


def test_a_poisson_rate_with_no_counts_rests_on_its_bound():
    result = fit(lambda p: 10 * p.sum() - 40 * p[0].log(), (1.0, 1.0), lower=0, errors="likelihood")
    assert result.standard_errors.tolist() == pytest.approx([40**0.5 / 10, 0])


def test_a_complex_parameter_has_an_error_for_each_part():
    wave, noise = (1j * T).exp(), torch.complex(draw(30), draw(30, seed=1))
    data = (1 + 2j) * wave + noise
    result = fit(lambda z: (z * wave - data).abs().square().sum(), torch.zeros((), dtype=torch.complex128))
    error = (result.loss / 58 / 30).sqrt()
    torch.testing.assert_close(result.standard_errors, torch.complex(error, error))


@pytest.mark.parametrize("errors", ["least_squares", "likelihood"])
@pytest.mark.parametrize("upper", [None, {"b": 1.0}])
def test_what_the_data_do_not_determine_is_infinite_and_named(errors, upper):
    def loss(p):
        return squares([p["a"] * p["b"], *p["rest"][:2]]) / (2 * 0.05**2)

    result = fit(loss, {"a": 1.0, "b": 1.0, "rest": [1.0, 1.0, 1.0]}, errors=errors, upper=upper)
    found = result.standard_errors
    assert result.success and found["a"] == found["b"] == found["rest"][2] == math.inf
    assert "do not determine x['a'], x['b'], x['rest'][2]." in result.message and "inf" in str(result)
    reference = fit(lambda p: squares(p) / (2 * 0.05**2), errors=errors)
    torch.testing.assert_close(found["rest"][:2], reference.standard_errors[1:], rtol=1e-4, atol=0)


@pytest.mark.parametrize("limit", [{"upper": [None, 0, None, None]}, {"constraints": lambda p, _: le(p[1])}])
def test_a_parameter_that_rests_on_a_limit_by_chance_is_not_known_for_that(limit):
    def loss(p, data):
        return squares([p[0] + p[1], p[2], p[3]], data)

    starts = T.new_tensor([0.0, 0.0, 2.0, 1.0]).expand(128, -1)
    data = DATA + 0.05 * draw(128, 30, seed=1)
    result = minimize(loss, starts, args=(data,), batched=True, errors="least_squares", **limit)
    assert result.success.all() and (result.x[:, 1] > -1e-9).any()
    assert result.standard_errors[:, :2].isinf().all()


@pytest.mark.parametrize("errors", ["least_squares", "likelihood"])
def test_parameters_that_run_off_together_on_a_plateau_are_unknown(errors):
    def loss(p, data):
        return (p[0] * (1 - (-T / p[1]).exp()) + p[2] - data).square().sum() / (2 * 0.05**2)

    starts, data = T.new_tensor([10.0, 5.0, 0.0]).expand(16, -1), T + T**2 / 50 + 0.05 * draw(16, 30)
    result = minimize(loss, starts, args=(data,), batched=True, errors=errors, max_iter=200)
    assert result.standard_errors[:, :2].isinf().any()
    assert not result.standard_errors[:, :2].isfinite().any()


def test_a_polynomial_that_float32_cannot_resolve_gets_no_small_errors():
    powers = (T.float() + 20).unsqueeze(1) ** torch.arange(5)
    result = fit(lambda p: (powers @ p - DATA.float()).square().sum(), torch.zeros(5))
    assert result.standard_errors.isinf().all()


def test_what_a_loose_tolerance_leaves_of_the_residuals_is_no_noise():
    data = decay([2.5, 1.3, 0.5]) + 1e-9 * draw(30)
    tight, loose = (fit(lambda p: squares(p, data), tol=tol, hessian="bfgs") for tol in (1e-12, 1e-4))
    torch.testing.assert_close(loose.standard_errors, tight.standard_errors, rtol=0.05, atol=0)


def test_the_rate_of_a_component_that_is_absent():
    result = fit(lambda p: squares(p, -DATA), lower=[0, 0.1, None])
    assert result.standard_errors[:2].tolist() == [0, math.inf]
    assert result.standard_errors[2] == pytest.approx(DATA.std() / 30**0.5)


@pytest.mark.parametrize("size", [0.0, 1e-12, 1e12])
def test_data_of_any_size_from_a_start_of_ones(size):
    result = fit(lambda p: squares(p, size * DATA))
    assert result.success
    assert result.standard_errors[1] == (
        pytest.approx(by_curve_fit()[1, 1] ** 0.5, 1e-4) if size else math.inf
    )


def test_parameters_that_run_off():
    result = fit(lambda p: (p[0] * T / (p[1] + T) - T - T**2 / 50).square().sum(), (10.0, 5.0))
    assert not result.success and result.standard_errors.isinf().all()


def test_classes_that_a_plane_separates():
    def loss(w):
        return binary_cross_entropy_with_logits(w[0] * T + w[1], (T > 2).double(), reduction="sum")

    assert fit(loss, (0.0, 0.0), errors="likelihood").standard_errors.isinf().all()


def test_without_a_solution_they_are_nan():
    assert fit(max_iter=1).standard_errors.isnan().all()
    assert minimize(squares, [1.0, 1.0, 1.0]).standard_errors is None


def test_at_a_kink_they_are_nan_with_a_warning():
    with pytest.warns(UserWarning, match="at a kink"):
        result = fit(lambda p: (decay(p) - DATA).abs().sum(), errors="likelihood")
    assert result.success and result.standard_errors.isnan().all()


class Exponential(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.values = torch.tensor(np.exp(x.detach().numpy()))
        return context.values.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, gradient):
        return gradient * context.values


def without_second_derivatives(p):
    return (p[0] * Exponential.apply(-p[1] * T) + p[2] - DATA).square().sum()


def test_a_model_with_no_second_derivatives():
    np.testing.assert_allclose(fit(without_second_derivatives).covariance, by_curve_fit(), rtol=1e-4)


def test_through_the_optimizer_and_a_file():
    p = variable([1.0, 1.0, 1.0])
    optimizer = TRNLP([("p", p)], errors="least_squares")
    optimizer.step(lambda: squares(p))
    assert optimizer.result.covariance is None
    while not optimizer.done:
        optimizer.step(lambda: squares(p))
    torch.save(optimizer.result, file := io.BytesIO())
    stored = torch.load(io.BytesIO(file.getvalue()))
    np.testing.assert_allclose(stored.covariance, by_curve_fit(), rtol=1e-4)
    assert stored.standard_errors["p"].equal(optimizer.result.standard_errors["p"])


@pytest.mark.parametrize(
    ("loss", "options", "words"),
    [
        (squares, {"errors": True}, "must be one of"),
        (lambda p: squares(p).sqrt(), {}, "sum of squared residuals"),
        (lambda p: squares(p) + p.abs().sum(), {}, "sum of squared residuals"),
        (lambda p: (decay(p) - DATA)[:3].square().sum(), {}, "3 of them leave nothing"),
        (without_second_derivatives, {"errors": "likelihood"}, "second derivatives"),
        (lambda p: 0.0, {"errors": "likelihood"}, "depends on the variables"),
    ],
)
def test_errors_that_would_mean_nothing_are_refused(loss, options, words):
    with pytest.raises(ValueError, match=words):
        fit(loss, **options)


def test_minibatches_are_refused():
    p = variable([1.0, 1.0, 1.0])
    with pytest.raises(ValueError, match="minibatches"):
        TRNLP([p], errors="least_squares", minibatch=True)
    optimizer = TRNLP([p], errors="least_squares")
    with pytest.raises(ValueError, match="minibatches"):
        for seed in range(20):
            optimizer.step(lambda seed=seed: squares(p, DATA + draw(30, seed=seed)))


def test_a_row_that_the_others_imply_takes_no_freedom():
    generator = torch.Generator().manual_seed(0)
    data, rows = (torch.randn(shape, dtype=torch.float64, generator=generator) for shape in ((20, 5), (2, 4)))

    def estimate(matrix):
        return minimize(
            lambda x: ((data[:, 1:] @ x - data[:, 0]).square().sum(), eq(matrix @ x)),
            0 * rows[0],
            errors="least_squares",
        ).standard_errors

    assert torch.allclose(estimate(torch.cat([rows, 0.3 * rows[:1] + 0.7 * rows[1:]])), estimate(rows))


@pytest.mark.parametrize("shift", [4, 7, 9])
def test_rounding_is_no_curvature_where_sharp_data_leave_a_direction_open(shift):
    matrix = torch.tensor([[1, shift + 0.3, 2], [3, 1, shift + 0.7]]).double()
    start = torch.tensor([500.0, 100, 300]).double()
    seen = matrix @ start
    result = minimize(lambda x: ((matrix @ x - seen) / 1e-4).square().sum() / 2, start, errors="likelihood")
    assert result.standard_errors.isinf().all()
