"""The envelopes of each spelling, against torch's own function and against finite differences."""

import math

import pytest
import torch
from torch import linalg, nn
from torch.nn import functional

from tests.common import build_problem, skip_aminmax_without_derivative
from torchtr.algorithm.kinks import centres
from torchtr.algorithm.kinks.detection import KinkDetection
from torchtr.problem.kinks.sets import SIMPLEX

SIGNS = torch.tensor([1.0, -1, 1, -1]).double()
OTHER = torch.arange(24).double().sin().view(4, 6)
SPREAD = torch.arange(6).double().diag()
LABELS = torch.tensor([0, 5, 2, 2])


def in_place(change):
    def call(x):
        change(y := 1 * x)
        return y

    return call


# fmt: off
SPELLINGS = {
    "abs": torch.abs, "builtin abs": abs, "absolute": lambda x: x.absolute(), "abs_": in_place(torch.abs_),
    "relu": torch.relu, "relu_": in_place(lambda y: y.relu_()), "ReLU": nn.ReLU(),
    "ReLU in place": in_place(nn.ReLU(inplace=True)), "keyword": lambda x: torch.relu(input=x),
    "LeakyReLU": nn.LeakyReLU(0.2), "leaky_relu_": in_place(lambda y: functional.leaky_relu_(y, 0.3)),
    "PReLU": nn.PReLU(6).double().requires_grad_(False), "ReLU6": lambda x: nn.ReLU6()(5 * x),
    "Hardtanh": nn.Hardtanh(-0.5, 0.7), "Hardsigmoid": lambda x: nn.Hardsigmoid()(4 * x),
    "Hardswish": lambda x: nn.Hardswish()(4 * x), "Softshrink": nn.Softshrink(0.4),
    "Threshold": nn.Threshold(0.2, 0.2), "RReLU": nn.RReLU().eval(), "SELU": nn.SELU(), "ELU": nn.ELU(0.5),
    "clamp": lambda x: x.clamp(-0.3, 0.6), "clip": lambda x: torch.clip(x, max=OTHER),
    "clamp_min": lambda x: x.clamp_min(0), "clamp_max_": in_place(lambda y: y.clamp_max_(0.1)),
    "infinite limit": lambda x: x.clamp(OTHER, OTHER + math.inf),
    "maximum": lambda x: torch.maximum(x, OTHER[0]), "minimum": lambda x: OTHER.minimum(x),
    "fmax": lambda x: x.fmax(OTHER), "max of two": lambda x: torch.max(x[0], x[1]),
    "min of two": lambda x: torch.min(x, other=OTHER), "max": torch.max, "min": lambda x: x.min(),
    "max along": lambda x: x.max(0, True).values, "min along": lambda x: torch.min(x, axis=1)[0],
    "amax": lambda x: x.view(2, 2, 6).amax((0, 2)), "amin": lambda x: x.amin(-1, keepdim=True),
    "masked max": lambda x: x.masked_fill(OTHER > 0.5, -math.inf).amax(1),
    "aminmax": lambda x: torch.stack(tuple(x.aminmax(dim=1))),
    "topk": lambda x: x.topk(3).values.mean(), "smallest": lambda x: x.topk(2, 0, largest=False)[0],
    "unsorted": lambda x: torch.topk(x.flatten(), k=9, sorted=False).values,
    "sort": lambda x: x.sort(0).values, "worst": lambda x: x.flatten().sort(descending=True)[0][:5].sum(),
    "msort": torch.msort, "kthvalue": lambda x: x.kthvalue(2).values, "median": torch.median,
    "median along": lambda x: x.median(1).values, "quantile": lambda x: x.quantile(0.7, 1),
    "cummax": lambda x: x.cummax(1).values, "cummin": lambda x: torch.cummin(x, dim=0).values,
    "norm": torch.norm, "1-norm": lambda x: x.norm(1), "row norms": lambda x: x.norm(dim=1, keepdim=True),
    "∞-norm": lambda x: torch.norm(x, p=math.inf, dim=0), "linalg.norm": torch.linalg.norm,
    "vector_norm": lambda x: torch.linalg.vector_norm(x, ord=1, dim=0),
    "least size": lambda x: torch.linalg.norm(x[0], -math.inf), "matrix 1": lambda x: torch.linalg.norm(x, 1),
    "matrix ∞": lambda x: torch.linalg.matrix_norm(x, math.inf), "Frobenius": torch.linalg.matrix_norm,
    "root of squares": lambda x: x.pow(2).sum(1).sqrt(), "root of mean": lambda x: (x * x).mean() ** 0.5,
    "root of product": lambda x: torch.sqrt(x[0] @ x[0]) + (lambda y: (y @ y).sqrt())(x[1]),
    "root of two": lambda x: (x[0] ** 2 + x[1].square()).sqrt(), "hypot": lambda x: x.hypot(x[0]),
    "RMSE": lambda x: functional.mse_loss(x, OTHER).sqrt(), "std": lambda x: x.std(1, correction=0),
    "root of Python's sum": lambda x: sum(row.square().sum() for row in x).sqrt(),
    "weighted root": lambda x: (((OTHER + 2) * x**2).sum() / 3).sqrt(),
    "complex": lambda x: torch.complex(x[0], x[1]).abs(), "flags": lambda x: x.maximum(OTHER > 0),
    "complex norm": lambda x: torch.complex(x[0], x[1]).norm(), "NaN": lambda x: x.fmin(OTHER.sqrt()),
    "midpoint": lambda x: x.quantile(torch.tensor([0.3, 0.5]).double(), interpolation="midpoint"),
    "dist": lambda x: torch.dist(x, OTHER, 1), "cdist": lambda x: torch.cdist(x, OTHER, p=1),
    "pdist": functional.pdist, "PairwiseDistance": lambda x: nn.PairwiseDistance(1)(x, OTHER),
    "normalize": lambda x: functional.normalize(x, p=1, dim=0),
    "MaxPool1d": nn.MaxPool1d(3, 2, 1),
    "ceil_mode": lambda x: nn.MaxPool2d((2, 3), (3, 2), ceil_mode=True)(x[None]),
    "with indices": lambda x: nn.MaxPool1d(2, dilation=2, return_indices=True)(x)[0],
    "MaxPool3d": lambda x: functional.max_pool3d(x.view(1, 2, 2, 6), 2),
    "AdaptiveMaxPool2d": lambda x: nn.AdaptiveMaxPool2d((3, 4))(x[None]),
    "L1Loss": lambda x: nn.L1Loss()(x, OTHER),
    "l1_loss": lambda x: functional.l1_loss(x, OTHER, reduction="none"),
    "weighted l1_loss": lambda x: functional.l1_loss(x, OTHER, weight=OTHER + 2),
    "SmoothL1Loss": lambda x: nn.SmoothL1Loss(beta=0, reduction="sum")(x, OTHER),
    "HingeEmbeddingLoss": lambda x: nn.HingeEmbeddingLoss(0.5)(x[:, 0], SIGNS),
    "MarginRankingLoss": lambda x: nn.MarginRankingLoss(0.3)(x[:, 0], x[:, 1], SIGNS),
    "CosineEmbeddingLoss": lambda x: nn.CosineEmbeddingLoss(-0.2)(x, OTHER, SIGNS),
    "MultiMarginLoss": lambda x: nn.MultiMarginLoss(weight=OTHER[0] + 2)(x, LABELS),
    "MultiLabelMarginLoss": lambda x: nn.MultiLabelMarginLoss()(x, torch.tensor([[3, 0, -1, 1, 0, 0]] * 4)),
    "TripletMarginLoss": lambda x: nn.TripletMarginLoss(p=1, swap=True)(x, OTHER, x.flip(0)),
    "with a distance": lambda x: nn.TripletMarginWithDistanceLoss(
        distance_function=lambda a, b: (a - b).abs().amax(1))(x, OTHER, x.flip(0)),
    "the user's vmap": lambda x: torch.vmap(lambda row: row.abs().max(), in_dims=1)(x),
    "eigvalsh": lambda x: linalg.eigvalsh(x @ x.T), "eigh": lambda x: linalg.eigh(x.T @ x / 4 + SPREAD)[0],
    "least eigenvalue": lambda x: linalg.eigvalsh(x @ x.T).min(), "svdvals": linalg.svdvals,
    "top eigenvalues": lambda x: linalg.eigvalsh(x @ x.T, UPLO="U").topk(2).values.sum(),
    "spectral radius": lambda x: linalg.eigvalsh(x[:, :4] + x[:, :4].T).abs().max(),
    "Hermitian": lambda x: linalg.eigvalsh((z := torch.complex(x[:, :3], x[:, 3:])) @ z.mH),
    "svd": lambda x: linalg.svd(x.T).S, "torch.svd": lambda x: torch.svd(x)[1][:2],
    "complex svdvals": lambda x: linalg.svdvals(torch.complex(x[:, :3], x[:, 3:])),
    "spectral norms": lambda x: linalg.matrix_norm(x.view(2, 4, 3), 2), "nuclear": lambda x: x.norm("nuc"),
    "least singular value": lambda x: linalg.norm(x.view(3, 2, 4), -2, (0, 2)),
    "nuclear matrix_norm": lambda x: linalg.matrix_norm(x, "nuc"), "cond": lambda x: linalg.cond(x) / 4,
    "nuclear cond": lambda x: linalg.cond(x[:2, :2] + 2 * OTHER[:2, :2], "nuc").log(),
}
# fmt: on


def build(function, batched=False):
    """A problem whose loss mixes all the function's values, and a point on none of its kinks."""
    x = 1.5 * torch.arange(1, 49).double().square().cos().view(2, 4, 6)

    def loss(x):
        values = function(x).flatten()
        return values @ (2 + torch.arange(len(values)).double().cos())

    problem = build_problem(x if batched else x[0], loss, batched=batched)
    return problem, problem.variables.read(), torch.arange(problem.variables.size)


def smooth(problem, x, members, share):
    """Give every kink that is seen this share of its first width."""
    problem.values(x, members)
    detection = KinkDetection(problem, x, members, torch.zeros(len(x), 1).double())
    centres.open_kinks(detection, detection, detection.find_sharp(), members >= 0)
    centres.change_widths(problem, members, lambda shape, width, size: share * width)


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.filterwarnings("ignore:.*(performance drop|vmap cannot)")
def test_a_narrow_envelope_is_the_function(name, batched):
    skip_aminmax_without_derivative(name)
    problem, x, members = build(SPELLINGS[name], batched)
    exact = problem.derivatives(x, members, None)
    profile = problem.smoothing.profile
    assert profile.has_kinks or profile.may_hide_kinks or profile.has_spectra
    smooth(problem, x, members, 1e-10)
    assert problem.smoothing.find_members().all()
    values, derivatives = problem.derivatives(x, members, None)
    torch.testing.assert_close(values.loss, exact[0].loss, rtol=0, atol=1e-7)
    torch.testing.assert_close(derivatives.gradient, exact[1].gradient, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_wide_envelope_has_the_derivatives_of_its_values(name):
    problem, x, members = build(SPELLINGS[name])
    sharp = problem.values(x, members).loss
    # The nuclear norm's envelope touches it where it was made.
    smooth(problem, x.flip(1) if "nuclear" in name else x, members, 3.0)
    step, weights = 1e-6 * torch.arange(24).double().sin().view(1, 24), torch.ones(1, 2).double()
    values, here = problem.derivatives(x, members, weights)
    (above, ahead), (below, behind) = (problem.derivatives(x + side, members, None) for side in (step, -step))
    assert (values.loss - sharp).abs() > 1e-4
    torch.testing.assert_close(
        (above.loss - below.loss) / 2, (here.gradient * step).sum(1), rtol=0, atol=1e-12
    )
    torch.testing.assert_close(
        (ahead.gradient - behind.gradient) / 2, step @ here.hessian.to_dense()[0], rtol=0, atol=1e-12
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.abs() ** 1.5,
        lambda x: x.relu().square(),
        lambda x: x.clamp(max=0).pow(2),
        lambda x: x.norm() ** 2,
        lambda x: x / (x.norm(dim=1, keepdim=True) + 1e-12),
        lambda x: x / x.norm(dim=1).clamp_min(1e-8)[:, None],
        lambda x: x.clamp(min=1e-9).log(),
        lambda x: torch.where(x.abs() < 1, x, 2 * x),
    ],
)
def test_powers_guards_and_comparisons_keep_the_exact_value(function):
    problem, x, members = build(lambda x: torch.cat([function(x).flatten(), 1e-30 * x.abs().flatten()]))
    sharp = problem.values(x, members).loss
    smooth(problem, x, members, 3.0)
    assert problem.smoothing.kinks
    torch.testing.assert_close(problem.values(x, members).loss, sharp, rtol=1e-13, atol=0)


def test_the_projection_onto_the_simplex_agrees_with_bisection():
    z = 3 * torch.randn(1, 200, 1, 7, generator=torch.Generator().manual_seed(0)).double().round(decimals=1)
    ranks, low = torch.tensor([1, 3, 6]), torch.full((1, 200, 3, 1), -100.0).double()
    high = -low
    for _ in range(80):
        middle = (low + high) / 2
        is_low = (z - middle).clamp(0, 1).sum(-1, keepdim=True) > ranks[:, None]
        low, high = middle.where(is_low, low), high.where(is_low, middle)
    found = SIMPLEX.project(SIMPLEX.move(z, torch.tensor(0.3), torch.tensor(1.0), ranks))
    torch.testing.assert_close(found, (z - low).clamp(0, 1), rtol=0, atol=1e-12)
