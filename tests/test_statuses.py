"""Statuses that must be true, and answers that must not depend on the units. Each solution is known."""

import math

import pytest
import torch

from tests.common import assert_near, tensor
from torchtr import Status, eq, ge, le, minimize

DOUBLE = torch.float64


def draw(*shape, seed=0):
    return torch.randn(shape, dtype=DOUBLE, generator=torch.Generator().manual_seed(seed))


def assert_solved(result, solution, tolerance=1e-6, units=1.0):
    assert result.status is Status.OPTIMAL, result.message
    assert_near(result.x.double() / units, solution, tolerance)


# INFEASIBLE must be earned


@pytest.mark.parametrize(("dtype", "rate"), [(torch.float32, 2e4), (DOUBLE, 5e6), (DOUBLE, 1e13)])
def test_a_variable_that_is_a_large_multiple_of_another(dtype, rate):
    result = minimize(
        lambda x: x[0] + x[1] / rate,
        torch.zeros(2, dtype=dtype),
        lambda x: [ge(x[0], 2), eq(x[1], rate * x[0])],
    )
    assert_solved(result, [2, 2], 1e-4, tensor([1, rate]))


@pytest.mark.parametrize(
    ("steps", "growth", "dtype"),
    [(14, 2.1, torch.float32), (20, 3.0, DOUBLE), (45, 2.0, DOUBLE), (240, 1.07, DOUBLE)],
)
def test_compound_growth_is_feasible(steps, growth, dtype):
    def rows(x):
        return [eq(x[0], 1), ge(x[1:] - growth * x[:-1], 0)]

    result = minimize(lambda x: x.sum(), torch.ones(steps + 1, dtype=dtype), rows, max_iter=300)
    assert_solved(result, torch.ones(steps + 1), 1e-3, growth ** torch.arange(steps + 1, dtype=DOUBLE))


@pytest.mark.parametrize("watts", [1.0, 1e6, 1e9, 1e12])
def test_a_dispatch_in_any_unit_of_power(watts):
    """At the optimum all marginal costs 2·cᵢ·pᵢ are equal."""
    costs, demand = tensor([1.0, 2.0, 3.0, 7.0]), 10 / 3

    def problem(power):
        return costs @ (power / watts).square(), eq(power.sum(), demand * watts)

    result = minimize(problem, torch.zeros(4, dtype=DOUBLE), lower=0)
    assert_solved(result, demand / costs / costs.reciprocal().sum(), 1e-7, watts)


def test_rows_that_are_nearly_parallel_meet_far_away():
    def rows(x):
        return [ge(x[0] - x[1], 1), le(x[0] - (1 + 1e-7) * x[1], 0)]

    assert_solved(minimize(lambda x: x[1], [1.0, 1.0], rows), [1, 1], 1e-5, 1e7)


# and must be found


@pytest.mark.parametrize("pairs", [4, 110])
@pytest.mark.parametrize("kink", [0.0, 1.0])
def test_discs_of_a_negative_area_are_infeasible(pairs, kink):
    def problem(x):
        return (x - 2).square().sum() + (x.abs().sum() if kink else 0), le(
            x.view(-1, 2).square().sum(1), -0.5
        )

    result = minimize(problem, torch.full((2 * pairs,), 0.3, dtype=DOUBLE), max_iter=100)
    assert result.status is Status.INFEASIBLE, result.message


@pytest.mark.parametrize("n", [5, 40, 250])
def test_a_ball_of_the_one_norm_misses_a_plane(n):
    target = draw(n)

    def problem(x):
        return (x - target).abs().sum() + x @ x, [le(x.abs().sum(), 1), ge(x.sum(), 2)]

    result = minimize(problem, draw(n, seed=1), max_iter=200)
    assert result.status is Status.INFEASIBLE, result.message


def test_linear_rows_that_contradict_each_other_need_no_second_run():
    matrix, target = draw(60, 30), draw(30, seed=1)

    def rows(x):
        return [le(matrix @ x, 1), ge(matrix[0] @ x + matrix[1] @ x, 3)]

    result = minimize(lambda x: (x - target).square().sum(), torch.zeros(30, dtype=DOUBLE), rows)
    assert result.status is Status.INFEASIBLE and result.iterations <= 12


@pytest.mark.parametrize("n", [6, 60])
def test_rows_that_meet_only_by_the_rounding_of_float32_contradict_each_other(n):
    pairs = draw(8, 2, 4) * tensor([[1, 1, 1, 0], [0, 1, 1, 1]])
    matrices = torch.cat([pairs, -0.7 * pairs[:, :1] - 0.9 * pairs[:, 1:]], 1).float()
    result = minimize(
        lambda x, _: x @ x,
        torch.ones(8, n),
        lambda x, matrix: le(matrix @ x[:4], torch.tensor([0, 0, -0.5])),
        args=(matrices,),
        batched=True,
    )
    assert (result.status == Status.INFEASIBLE).all() and result.iterations.max() <= 12


def test_restoration_takes_rows_of_any_width():
    result = minimize(
        lambda x: x.mean().exp(), torch.ones(9000, dtype=DOUBLE), lambda x: le(x.logsumexp(0).square(), -1)
    )
    assert result.status is Status.INFEASIBLE


# OPTIMAL is about every variable


def test_the_noise_in_an_estimated_curvature_does_not_pass_for_units():
    matrix, data = draw(40, 20_000, seed=1), 100 * draw(40, seed=2)
    result = minimize(lambda x: (matrix @ x - data).square().sum(), 0 * matrix[0], lambda x: le(x @ x, 1))
    gram = matrix @ matrix.T + result.multipliers * torch.eye(40)
    assert_solved(result, matrix.T @ torch.linalg.solve(gram, data))
    assert abs(result.x @ result.x - 1) < 1e-6 and result.iterations <= 25


@pytest.mark.parametrize("n", [20, 180, 260])
@pytest.mark.parametrize("scale", [1e-6, 1.0])
def test_lightly_weighted_variables_are_solved_too(n, scale):
    weights, target = scale * torch.logspace(6, -6, n, dtype=DOUBLE), draw(n)
    result = minimize(lambda x: weights @ (x - target).square(), 0 * target, lambda x: eq(x[0], x[1]))
    target = target.clone()
    target[:2] = weights[:2] @ target[:2] / weights[:2].sum()
    assert_solved(result, target, 1e-2)


@pytest.mark.parametrize("n", [199, 201, 450])
def test_least_squares_with_unequal_columns_has_no_cliff(n):
    lengths = 10 ** (2 * draw(n, seed=2).tanh())
    matrix, solution = draw(3 * n, n) * lengths, draw(n, seed=1) / lengths
    data = matrix @ solution
    result = minimize(
        lambda x: (matrix @ x - data).square().mean(), torch.zeros(n, dtype=DOUBLE), max_iter=150
    )
    assert_solved(result, solution * lengths, 1e-5, 1 / lengths)


SADDLES = {  # the loss, the start and the lower bounds; all upper bounds are 1
    "off a bound": (lambda a, b: a * b + 3 * a**2, [0, 0], [0, -1]),
    "off an upper bound": (lambda a, b: a * (1 - b**2), [0, 1], [-1, 0]),
    "product": (lambda a, b: a * b, [0, 0], [-1, 0]),
    "maximum": (lambda a, b: (a - 1) ** 2 - a * b**2, [1, 0], [0, 0]),
}


@pytest.mark.parametrize("name", SADDLES)
@pytest.mark.parametrize("units", [(1, 1), (1e-6, 1), (1, 1e6), (1e6, 1e-6)])
@pytest.mark.parametrize("scale", [1.0, 1e6])
def test_saddles_are_left_in_any_units(name, units, scale):
    (loss, start, lower), units = SADDLES[name], tensor(units)
    result = minimize(
        lambda x: scale * loss(*(x / units)), tensor(start) * units, lower=tensor(lower) * units, upper=units
    )
    assert result.success and result.loss < -0.05 * scale


def test_a_saddle_where_two_kinks_meet_is_left():
    result = minimize(lambda x: x @ x - 4 * x.abs().prod(), [0.0, 0.0], lower=-2, upper=2)
    assert result.success
    assert_near(result.loss, -8, 1e-6)


def test_a_steep_start_does_not_count_at_the_solution():
    def problem(x):
        return (x[0] - 2) ** 2 + (1 / x[1] - 2) ** 2, le(x[0] ** 3, -1)

    assert_solved(minimize(problem, [-1.0, 0.005], lower=[-4, 0], upper=[4, 4]), [-1, 0.5])


# A message needs evidence


def test_a_stall_is_not_blamed_on_a_kink_that_lies_elsewhere():
    def loss(x):
        """The sum with 1e9 rounds x to about 1e-7, which is too coarse for the tolerance."""
        coarse = (x + 1e9) - 1e9
        return (torch.where(x > -5, (coarse - 1).square(), -7.2 * x) + coarse**4).sum()

    result = minimize(loss, [0.3, 0.1], tol=1e-12)
    assert result.status is Status.STALLED and "kink" not in result.message


def test_a_kink_that_the_values_show_is_named():
    result = minimize(
        lambda x: (x[0] - math.pi if x[0] > math.pi else 2 * (math.pi - x[0])) + x[1] ** 2, [0.3, 0.1]
    )
    assert result.status is Status.STALLED and "slope of the loss jumps" in result.message


# A batch's members are independent


def test_an_infeasible_member_leaves_the_sparse_rules_to_the_other():
    target, rooms = 2 * draw(2, 220), tensor([1.0, -1.0])

    def solve(count):
        def problem(x, target, room):
            return (x - target).square().sum(), le(x.view(-1, 2).square().sum(1), room)

        start = torch.full((count, 220), 0.2, dtype=DOUBLE)
        return minimize(problem, start, args=(target[:count], rooms[:count]), batched=True, max_iter=100)

    alone, both, pairs = solve(1), solve(2), target[0].view(-1, 2)
    assert both.status.tolist() == [Status.OPTIMAL, Status.INFEASIBLE]
    assert both.plan.rules.name == "sparse" and both.iterations[0] == alone.iterations[0]
    assert_near(both.x[0], (pairs / pairs.norm(dim=1, keepdim=True).clamp_min(1)).flatten(), 1e-6)


@pytest.mark.parametrize("hessian", ["exact", "bfgs"])
def test_one_member_in_odd_units_leaves_the_steps_of_another_alone(hessian):
    def problem(x, units):
        z = x / units
        return (z - 2).square().sum() + z.exp().sum(), le(z @ z, 1)

    units = tensor([[1.0, 1.0, 1.0], [1e-5, 1.0, 1e5]])
    alone, both = (
        minimize(problem, 0.1 * units[:count], args=(units[:count],), batched=True, hessian=hessian)
        for count in (1, 2)
    )
    assert both.success.all() and both.iterations[0] == alone.iterations[0]
    assert_near(both.x / units, torch.full((2, 3), 3**-0.5), 1e-6)


@pytest.mark.parametrize("steps", [20, 300])
def test_a_far_target_in_millimetres(steps):
    """The least ∫a² that covers the distance d in the time T, from rest to rest, is 12d²/T³."""

    def problem(x):
        place, speed, push, h = x["place"], x["speed"], x["push"], 10 / steps
        motion = [eq(place.diff(), h * (speed[1:] + speed[:-1]) / 2), eq(speed.diff(), h * push)]
        return h * (push / 1e3).square().sum(), [
            *motion,
            eq(place[0], 0),
            eq(speed[[0, -1]], 0),
            eq(place[-1], 1e6),
        ]

    sizes = {"place": steps + 1, "speed": steps + 1, "push": steps}
    result = minimize(
        problem, {name: torch.zeros(size, dtype=DOUBLE) for name, size in sizes.items()}, max_iter=100
    )
    assert result.status is Status.OPTIMAL, result.message
    assert_near(result.loss / 12e3, 1, 2 / steps**2)


@pytest.mark.parametrize(("n", "order"), [(350, 4), (500, 4), (1000, 3), (2300, 3)])
@pytest.mark.parametrize(("end", "centre"), [(2, 1), (1, 0)])
def test_a_high_difference_on_a_fine_grid(n, order, end, centre):
    grid = torch.linspace(0, end, n, dtype=DOUBLE)
    power, difference = grid**order, math.factorial(order) * grid[1] ** order

    def rows(x):
        return [eq(x.diff(n=order), difference), eq(x[:order], power[:order])]

    assert_solved(minimize(lambda x: (x - centre).square().mean(), 0 * grid, rows, max_iter=25), power, 1e-4)


# Small numbers that arise by chance are no units


@pytest.mark.parametrize("start", [1e-5, 1e-12, 1e-30])
def test_a_tiny_start_stands_for_zero(start):
    """Each part of the sum is in inverse proportion to its cost."""
    costs = tensor([1.0, 2.0, 3.0, 5.0])

    def problem(x):
        parts, totals = x[:4], x[4:]
        return totals[-1], [eq(parts.sum(), 1), eq(totals.diff(), costs * parts**2), eq(totals[0], 0)]

    result = minimize(problem, torch.full((9,), start, dtype=DOUBLE), max_iter=15)
    assert result.status is Status.OPTIMAL, result.message
    assert_near(result.x[:4], 1 / costs / costs.reciprocal().sum(), 1e-6)


def test_a_tight_cap_that_holds_at_a_start_of_zeros_does_not_size_the_weights():
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(1000, 250, generator=generator, dtype=DOUBLE) / 250**0.5
    labels, groups = (features[:, :50].sum(1) > 0).double(), features[:, 0].sign()

    def fit(limit):
        return minimize(
            lambda w: (features @ w).sigmoid().sub(labels).cosh().mean() + 1e-3 * w @ w,
            torch.zeros(250, dtype=DOUBLE),
            lambda w: limit((groups * (features @ w)).mean(), 1e-4),
        )

    capped, tied = fit(le), fit(lambda gap, _: eq(gap))
    assert capped.success and capped.iterations <= 2 * tied.iterations


def test_the_nearest_row_does_not_size_the_level_of_a_minimax_problem():
    target = torch.linspace(1e-3, 1, 250, dtype=DOUBLE)

    def problem(x):
        return x[0], [ge(x[0], (x[1:] - target).square()), le(x[1:].sum(), 0)]

    result = minimize(problem, torch.zeros(251, dtype=DOUBLE), max_iter=10)
    assert result.status is Status.OPTIMAL, result.message
    assert_near(result.loss, target.mean() ** 2, 1e-7)


def test_one_slight_price_does_not_size_its_variable():
    """The level climbs at full speed, and so has the slope 1. One price is cos(π/2), or 6e-17."""
    times = torch.linspace(0, 1, 201, dtype=DOUBLE)
    prices = (math.pi * times).cos().abs() / 200

    def problem(x):
        return -prices @ x["level"], [eq(200 * x["level"].diff(), x["speed"]), eq(x["level"][0], 0)]

    start = {"level": 0 * times, "speed": 0 * times[1:]}
    result = minimize(problem, start, upper={"speed": 1}, max_iter=10)
    assert result.status is Status.OPTIMAL, result.message
    assert_near(result.x["level"], times, 1e-7)


@pytest.mark.parametrize(("weight", "start"), [(1.0, 0.0), (0.0, 1.0)])
@pytest.mark.parametrize(("links", "rate"), [(6, 1e4), (30, 7.3), (90, 10.0), (400, 1.15)])
def test_a_chain_that_grows_until_its_rounding_exceeds_the_first_violation(links, rate, weight, start):
    def problem(x):
        return weight * x[0] ** 2, [ge(x[0], 1), eq(x[1:], rate * x[:-1])]

    result = minimize(problem, torch.full((links,), start, dtype=DOUBLE))
    assert result.status is Status.OPTIMAL and result.x[0] >= 1 - 1e-6
    assert_near(result.x[1:] / result.x[:-1], [rate] * (links - 1), 1e-9)


@pytest.mark.parametrize("running_cost", [0.0, 1.0])
def test_each_state_of_a_long_chain_in_a_unit_of_its_own(running_cost):
    units = 10 ** (5 * draw(801).erf())

    def solve(units):
        def problem(x):
            state, push = (x / units).split([401, 400])
            loss = push.square().mean() + running_cost * state.square().mean() + state[-1] ** 2
            return loss, [eq(400 * state.diff(), state[1:] + push), eq(state[0], 1)]

        return minimize(problem, torch.zeros(801, dtype=DOUBLE), max_iter=25)

    assert_solved(solve(units), solve(1.0).x, 1e-5, units)


def test_a_plateau_is_no_proof_but_a_minimum_of_the_violation_is():
    level, curved = (
        minimize(lambda x: 0 * x[0], [0.5], lambda x, f=f: ge(f(x), 2)) for f in (torch.tanh, torch.cos)
    )
    assert level.status is Status.STALLED and "levelled off" in level.message
    assert curved.status is Status.INFEASIBLE


@pytest.mark.parametrize("seed", range(4))
def test_saturated_sigmoids_do_not_make_a_floor_on_precision_infeasible(seed):
    features = draw(150, 2, seed=seed)
    labels = ((features[:, 0] > 0) ^ (torch.arange(150) % 6 == 0)).double()

    def problem(w):
        scores = (features @ w[1:] + w[0]).sigmoid()
        recall, precision = scores @ labels / labels.sum(), scores @ labels / scores.sum()
        return 1e-4 * w[1:] @ w[1:] - recall, ge(precision, 0.9)

    assert minimize(problem, [0.0] * 3).status is not Status.INFEASIBLE


@pytest.mark.parametrize("degree", [1, 3])
def test_a_start_at_an_exact_fit_in_float32_is_optimal(degree):
    powers = torch.linspace(1, 2, 60).unsqueeze(1) ** torch.arange(degree + 1)
    result = minimize(lambda c: (powers @ c - powers.sum(1)).square().sum(), torch.ones(degree + 1))
    assert result.success and result.iterations <= 2


# Safeguards that few problems need


@pytest.mark.parametrize("sign", [1, -1])
def test_a_flat_point_is_left_where_only_the_second_variable_has_a_sign(sign):
    result = minimize(lambda x: sign * x[0] ** 2 * x[1] + x[:3].pow(4).sum() + (x[3] - 1) ** 2, [0.0] * 4)
    assert result.success and abs(result.loss + 1 / 64) < 1e-8


@pytest.mark.parametrize("sign", [1, -1])
def test_a_narrow_dip_beside_a_point_of_inflection_is_found(sign):
    result = minimize(lambda x: 1e3 * (sign * x[0] ** 3 + 100 * x[0] ** 4) + (x[1] - 1) ** 2, [0.0, 0.0])
    assert_solved(result, [-sign * 0.0075, 1])


def test_limited_memory_tries_a_variable_that_no_gradient_has_moved():
    start = torch.zeros(500, dtype=DOUBLE)
    result = minimize(lambda x: (x[0] ** 2 - 1) ** 2 + (x[1:] - 1).square().sum(), start, hessian="lbfgs")
    assert result.success and result.loss < 1e-10


def test_a_small_quartic_loss_is_followed_far_below_its_start():
    assert_solved(minimize(lambda x: 1e-4 * (x - 1).pow(4).sum(), [3.0, -1.0], hessian="bfgs"), [1, 1], 1e-3)


def test_a_share_beside_its_singular_bound_gets_its_digits():
    scores = tensor([1, 0.5, -20])
    result = minimize(lambda p: p @ (p.log() - scores), [1 / 3] * 3, lambda p: eq(p.sum(), 1), lower=0)
    assert result.success
    assert_near(result.x.log(), scores.log_softmax(0), 1e-2)


def test_a_rate_in_tiny_units_has_no_effect_until_its_amplitude_has_left_zero():
    times, units = torch.linspace(0, 1, 30, dtype=DOUBLE), tensor([1, 1e-8])

    def loss(x):
        amplitude, rate = x / units
        return (amplitude * (-rate * times).exp() - 2 * (-2 * times).exp()).cosh().sum()

    assert_solved(minimize(loss, [0.0, 0.0]), [2, 2], 1e-3, units)


def test_a_chain_whose_rows_hold_each_other_back_is_feasible():
    def rows(x):
        return [ge(x[0], 1), ge(x[1:], 1.5 * x[:-1]), ge(x[2:], x[:-2] + 1.35 * x[1:-1])]

    assert minimize(lambda x: x[-1] / 1.5**80, torch.zeros(81, dtype=DOUBLE), rows).success


def test_a_feasible_start_with_no_loss_needs_no_rescue():
    result = minimize(lambda x: 0 * x.sum(), [1.0, 0.0], lambda x: [ge(x[0], 1), le(x.sum(), 3)])
    assert result.success and not result.qp_rescues


def test_multipliers_that_add_up_along_a_grid_are_not_suspect():
    times = torch.linspace(0, 1, 190, dtype=DOUBLE)
    curve = times.square()
    result = minimize(
        lambda x: x.square().mean(), 0 * times, lambda x: [eq((x - curve).diff(n=2)), eq(x[:2], curve[:2])]
    )
    assert_solved(result, curve)
    assert result.iterations <= 5
