"""Sums of squares as people write them, against residuals that are written out."""

import pytest
import torch
from torch.nn.functional import gaussian_nll_loss, mse_loss

from torchtr.problem.derivatives import Tape
from torchtr.problem.squares.residuals import profile_squares, read_residuals

T = torch.linspace(0, 1, 6, dtype=torch.float64)
Y, W, MASK = T.cos(), 1 + T, T > 0.3
TRAINED = W.clone().requires_grad_()
MIXING = torch.eye(6, dtype=torch.float64) + 0.1


def real(x):
    return x[0] * (x[1] * T).exp() - Y


def impedance(x):
    return x[0] / (1 + 1j * x[1] * T) - Y


# Each has the residuals, a spelling in terms of them, and the weights that this means.
SPELLINGS = {
    "square": (real, lambda r: r.square().sum(), 1),
    "mean": (real, lambda r: (r**2).mean(), 1 / 6),
    "tensor exponent": (real, lambda r: r.pow(torch.tensor(2.0)).sum(), 1),
    "mse": (real, lambda r: mse_loss(r + Y, Y), 1 / 6),
    "mse, summed": (real, lambda r: mse_loss(Y, r + Y, reduction="sum"), 1),
    "mse, weighted": (real, lambda r: (W * mse_loss(r + Y, Y, reduction="none")).sum(), W),
    "inner product": (real, lambda r: r @ r, 1),
    "weighted inner product": (real, lambda r: r @ (W * r), W),
    "product": (real, lambda r: (W * r * r).sum(), W),
    "weights by a product": (real, lambda r: W @ r**2, W),
    "weights that require grad": (real, lambda r: (TRAINED * r**2).sum(), W),
    "einsum": (real, lambda r: torch.einsum("i,i", r, r), 1),
    "columns": (real, lambda r: (r[:, None].T @ r[:, None]).squeeze(), 1),
    "norm": (real, lambda r: r.norm() ** 2, 1),
    "norms of rows": (
        real,
        lambda r: torch.linalg.vector_norm(r.view(2, 3), dim=-1).square() @ W[:2],
        W[:2].repeat_interleave(3),
    ),
    "Frobenius": (real, lambda r: torch.linalg.matrix_norm(r.view(2, 3)) ** 2, 1),
    "distance": (real, lambda r: torch.dist(r + Y, Y) ** 2, 1),
    "Python's sum": (real, lambda r: sum(entry**2 for entry in r), 1),
    "two terms": (real, lambda r: r[:2].abs().square().sum() + r[2:] @ r[2:] / 2 + 3, 1 - (T > 0.3) / 2),
    "mask": (real, lambda r: r.square()[MASK].sum(), MASK),
    "where": (real, lambda r: torch.where(MASK, r**2, 0).sum(), MASK),
    "Gaussian": (real, lambda r: gaussian_nll_loss(r + Y, Y, W), 1 / 12 / W),
    "modulus": (impedance, lambda r: r.abs().square().sum(), 1),
    "conjugate": (impedance, lambda r: (W * r * r.conj()).real.sum(), W),
    "vdot": (impedance, lambda r: torch.vdot(r, r).real, 1),
    "conjugate product": (impedance, lambda r: (r.conj() @ r).real, 1),
    "parts": (impedance, lambda r: (r.real**2 + r.imag**2).sum(), 1),
    "complex norm": (impedance, lambda r: torch.linalg.norm(r) ** 2, 1),
}
OTHERS = {
    "root": lambda x: real(x).norm(),
    "logarithm": lambda x: real(x).square().sum().log(),
    "another term": lambda x: real(x).square().sum() + x.abs().sum(),
    "linear term": lambda x: real(x).square().sum() + x[0],
    "negative weight": lambda x: ((W - 1.5) * real(x) ** 2).sum(),
    "cubes": lambda x: real(x).pow(3).sum(),
    "weights that vary": lambda x: (real(x) ** 2 / x[0]).sum(),
    "two residuals": lambda x: (real(x) + 9) @ (real(x) + 2 * x[0] + 9),
    "full weights": lambda x: real(x) @ MIXING @ real(x),
    "no conjugate": lambda x: (impedance(x) * impedance(x)).real.sum(),
    "Gram matrix": lambda x: ((rows := real(x).view(2, 3)) @ rows.T).sum(),
}


def record(loss, members, way=torch.vmap):
    x = (1 + torch.arange(2.0 * members, dtype=torch.float64).view(members, 2) / 9).requires_grad_()
    total, none = way(loss)(x).reshape(members), x.new_zeros(members, 1)
    return x, Tape([x], total, none, none, none)


def in_turn(function):
    return lambda x: torch.stack([function(row) for row in x])


def sort_sizes(residuals):
    return (
        (torch.view_as_real(residuals) if residuals.is_complex() else residuals)
        .flatten(1)
        .abs()
        .sort()
        .values
    )


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize(("members", "way"), [(1, in_turn), (5, in_turn), (6, torch.vmap), (7, torch.vmap)])
def test_each_spelling_gives_the_weighted_residuals(name, members, way):
    residuals, spell, weights = SPELLINGS[name]
    x, tape = record(lambda x: spell(residuals(x)), members, way)
    wanted = sort_sizes(in_turn(residuals)(x) * (weights * torch.ones_like(T)).sqrt())
    assert profile_squares(tape) == (wanted.shape[1],) * 2
    found = sort_sizes(read_residuals(tape))
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(part.pow(4).sum(), x)[0] for part in (found, wanted)))


def test_a_residual_that_is_computed_twice():
    assert profile_squares(record(lambda x: (W * real(x) * real(x)).sum(), 3)[1]).residuals == 6


def test_members_along_the_last_dimension():
    def misfit(x):
        return x[:, 0] * (x[:, 1] * T[:, None]).exp() - Y[:, None]

    x, tape = record(lambda x: misfit(x).square().sum(0), 6, lambda loss: loss)
    torch.testing.assert_close(read_residuals(tape), misfit(x).T)


@pytest.mark.parametrize("name", OTHERS)
def test_other_losses_are_not_taken_for_one(name):
    assert profile_squares(record(OTHERS[name], 1, in_turn)[1]).residuals == 0


def test_affine_residuals_are_told_apart():
    assert profile_squares(record(lambda x: (MIXING[:, :2] @ x - Y).norm() ** 2, 2)[1]) == (6, 0)
    assert profile_squares(record(lambda x: real(x) @ real(x) + x @ x, 2)[1]) == (8, 6)
