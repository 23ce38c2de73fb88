"""A regression on minibatches whose constrained optimum is known in closed form."""

from itertools import islice

import torch

from torchtr import TRNLP, le

_RANDOM = torch.Generator().manual_seed(0)
SIZE, WIDTH, CAP = 1536, 5, 0.2
GROUP = torch.rand(SIZE, generator=_RANDOM) < 0.4
FEATURES = torch.randn(SIZE, WIDTH, generator=_RANDOM, dtype=torch.float64) + 0.5 * GROUP[:, None]
TARGETS = FEATURES @ torch.tensor([1.0, 0.8, -0.6, 0.4, 0.0], dtype=torch.float64)
TARGETS += 0.3 * torch.randn(SIZE, generator=_RANDOM)
DIFFERENCE = FEATURES[GROUP].mean(0) - FEATURES[~GROUP].mean(0)
EVERYTHING = slice(None)


def optimum(rows=DIFFERENCE[None], limits=(CAP,)):
    """The weights and the multipliers of least squares with these rows active, from the KKT system."""
    system = torch.block_diag(2 * FEATURES.T @ FEATURES / SIZE, torch.zeros(len(rows), len(rows)))
    system[WIDTH:, :WIDTH], system[:WIDTH, WIDTH:] = rows, rows.T
    solution = torch.linalg.solve(system, torch.cat([2 * TARGETS @ FEATURES / SIZE, rows.new_tensor(limits)]))
    return solution[:WIDTH], solution[WIDTH:]


def batches(count, size=64, seed=0):
    def epochs(random):
        while True:
            yield from torch.randperm(SIZE, generator=random).split(size)

    return list(islice(epochs(torch.Generator().manual_seed(seed)), count))


class Fit:
    """`constrain(gap, weights)` gives the constraints from the gap between the groups' mean predictions."""

    def __init__(self, constrain=lambda gap, _: {"gap": le(gap, CAP)}, dtype=torch.float64, **options):
        self.weights = torch.full((WIDTH,), 0.1, dtype=dtype, requires_grad=True)
        self.constrain, self.optimizer, self.calls = constrain, TRNLP([self.weights], **options), 0

    def __call__(self, cases=EVERYTHING):
        self.calls += 1
        predictions, group = FEATURES[cases].to(self.weights) @ self.weights, GROUP[cases]
        gap = predictions @ group.to(predictions) / group.sum() - predictions[~group].mean()
        return (predictions - TARGETS[cases].to(predictions)).square().mean(), self.constrain(
            gap, self.weights
        )

    def train(self, stream):
        for cases in stream:
            self.optimizer.step(lambda cases=cases: self(cases))
        return self

    @property
    def gap(self):
        return DIFFERENCE @ self.weights.detach().double()
