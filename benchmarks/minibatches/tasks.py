"""Models with constraints on means. The digits are Alpaydin and Kaynak's, and the other data are drawn."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import partial

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, logsigmoid, one_hot, softplus

from torchtr import between, eq, le


@dataclass
class Task:
    data: tuple  # tensors with a line for each case
    model: Callable  # () -> a new module
    closure: Callable  # (model, *batch) -> (loss, named constraints)
    batch_size: int
    rates: tuple  # Cooper's primal and dual rate
    tolerance: float  # the violation that counts as nearly feasible

    def batches(self, seed):
        """Reshuffled epochs, each without its last, short batch."""
        random, size = torch.Generator().manual_seed(seed), len(self.data[0])
        while True:
            order = torch.randperm(size, generator=random)[: size - size % self.batch_size]
            for cases in order.split(self.batch_size):
                yield [tensor[cases] for tensor in self.data]


def digits():
    images, labels = load_digits(return_X_y=True)
    return torch.tensor(images / 16, dtype=torch.float32), torch.tensor(labels)


def population(size, width):
    """Correlated features, a label, and a protected attribute that shifts both."""
    random = torch.Generator().manual_seed(0)
    protected = torch.rand(size, generator=random) < 0.35
    causes = torch.randn(size, width, generator=random)
    causes[:, :4] += 0.6 * protected[:, None]
    score = causes[:, :8].sum(1) * 0.7 + causes[:, 0] * causes[:, 8] + (2 * causes[:, 9]).sin() - 1
    label = torch.rand(size, generator=random) < score.sigmoid()
    mixing = torch.eye(width) + 0.6 * torch.randn(width, width, generator=random) / width**0.5
    return causes @ mixing, label.float(), protected


def ridge(model):
    return sum(weight.square().sum() for weight in model.parameters() if weight.dim() > 1)


def fairness():
    """One two-sided row, whose noise on a batch is several times its cap."""

    def model():
        return nn.Sequential(nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))

    def closure(model, features, label, protected):
        logits = model(features)[:, 0]
        chance = logits.sigmoid()
        gap = chance[protected].mean() - chance[~protected].mean()
        loss = binary_cross_entropy_with_logits(logits, label) + 5e-4 * ridge(model)
        return loss, {"gap": between(gap, -0.005, 0.005)}

    return Task(population(20_000, 20), model, closure, 256, rates=(0.01, 0.1), tolerance=0.002)


def cnn():
    """One row that pulls against the loss: a cap on the mean activation of the last feature maps."""

    def model():
        maps = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU(), nn.Flatten())
        return nn.Sequential(maps, nn.Linear(256, 10))

    def closure(model, images, labels):
        activations = model[0](images.view(-1, 1, 8, 8))
        loss = cross_entropy(model[1](activations), labels) + 1e-3 * ridge(model)
        return loss, {"activation": le(activations.mean(), 0.1)}

    return Task(digits(), model, closure, 64, rates=(0.03, 0.3), tolerance=0.002)


def classes():
    """Ten rows, of which some are active: a cap on the mean loss of each digit."""

    def model():
        return nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))

    def closure(model, images, labels):
        losses, members = cross_entropy(model(images), labels, reduction="none"), one_hot(labels, 10).float()
        means = losses @ members / members.sum(0).clamp(min=1)
        return losses.mean() + 3e-3 * ridge(model), {"classes": le(means, 0.2)}

    return Task(digits(), model, closure, 128, rates=(0.03, 0.01), tolerance=0.005)


def logistic():
    """A convex problem with three rows, two of them active."""

    def closure(model, features, label, protected):
        logits = model(features)[:, 0]
        return binary_cross_entropy_with_logits(logits, label) + 1e-3 * ridge(model), {
            "missed": le(softplus(-logits[label == 1]).mean(), 0.45),
            "alarms": le(softplus(logits[label == 0]).mean(), 0.9),
            "shift": between(logits[protected].mean() - logits[~protected].mean(), -0.3, 0.3),
        }

    return Task(
        population(5000, 30), lambda: nn.Linear(30, 1), closure, 128, rates=(0.01, 0.01), tolerance=0.01
    )


def prices():
    """Targets in the thousands, so that the parameters must travel far."""
    random = torch.Generator().manual_seed(1)
    features, group = torch.randn(8000, 10, generator=random), torch.rand(8000, generator=random) < 0.4
    features[:, :2] += 0.7 * group[:, None]
    a, b, c, d, e = features[:, :5].T
    price = 3000 + 800 * (a + 0.5 * b * c + d.sin() + 0.4 * e + 0.4 * torch.randn(8000, generator=random))

    def model():
        return nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1))

    def closure(model, features, price, group):
        guess = model(features)[:, 0]
        gap = guess[group].mean() - guess[~group].mean()
        return (guess - price).square().mean(), {"gap": between(gap, -160, 160)}

    return Task((features, price, group), model, closure, 128, rates=(1.0, 0.01), tolerance=24)


def embeddings():
    """A thousand embeddings, most of them seldom used, under an equality."""
    random = torch.Generator().manual_seed(3)
    items = (torch.rand(20_000, 3, generator=random) ** 2 * 1000).long()
    effects, group = torch.randn(1000, generator=random), items[:, 0] % 3 == 0
    label = torch.rand(20_000, generator=random) < (effects[items].sum(1) + group).sigmoid()

    def model():
        return nn.Sequential(
            nn.Embedding(1000, 8), nn.Flatten(), nn.Linear(24, 16), nn.ReLU(), nn.Linear(16, 1)
        )

    def closure(model, items, label, group):
        logits = model(items)[:, 0]
        gap = logits[group].sigmoid().mean() - logits[~group].sigmoid().mean()
        return binary_cross_entropy_with_logits(logits, label) + 1e-4 * ridge(model), {"gap": eq(gap, 0)}

    return Task((items, label.float(), group), model, closure, 128, rates=(0.03, 0.1), tolerance=0.005)


def unlearning():
    """Forget the threes by negative preference optimisation, which has no minimiser, and keep the others."""
    images, labels = digits()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        trained = nn.Sequential(nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 10))
    adam = torch.optim.Adam(trained.parameters(), 0.01)
    for _ in range(60):
        adam.zero_grad()
        cross_entropy(trained(images), labels).backward()
        adam.step()
    before = cross_entropy(trained(images), labels, reduction="none").detach()

    def closure(model, images, labels, before):
        rises = cross_entropy(model(images), labels, reduction="none") - before
        return -20 * logsigmoid(0.1 * rises[labels == 3]).mean(), {
            "kept": le(rises[labels != 3].mean(), 0.05)
        }

    return Task(
        (images, labels, before), partial(deepcopy, trained), closure, 128, (0.01, 1.0), tolerance=0.005
    )


def average_by_group(values, group, groups):
    """NaN for a group that is absent."""
    return values.new_zeros(groups).index_add(0, group, values) / torch.bincount(group, minlength=groups)


def groups():
    """The mean score of each of 100 groups near the overall mean, as 200 rows. A batch lacks many groups."""
    random = torch.Generator().manual_seed(4)
    group = torch.multinomial(torch.arange(1, 101.0) ** -0.7, 20_000, True, generator=random)
    features = torch.randn(20_000, 10, generator=random) + 0.5 * torch.randn(100, 10, generator=random)[group]
    label = torch.rand(20_000, generator=random) < (features @ torch.linspace(-1, 1, 10)).sigmoid()

    def model():
        return nn.Sequential(nn.Linear(110, 16), nn.ReLU(), nn.Linear(16, 1))

    def closure(model, features, label, group):
        logits = model(features)[:, 0]
        gaps = average_by_group(logits.sigmoid(), group, 100) - logits.sigmoid().mean()
        return binary_cross_entropy_with_logits(logits, label), {"gaps": le(torch.cat([gaps, -gaps]), 0.05)}

    data = torch.cat([features, one_hot(group, 100)], 1), label.float(), group
    return Task(data, model, closure, 256, rates=(0.01, 0.01), tolerance=0.03)


def capped_groups(rows, width, batch_size):
    """Two hidden layers under a cap on the mean score of each group, for the cost of a step alone."""
    random = torch.Generator().manual_seed(0)
    features = torch.randn(20_000, 64, generator=random)
    label, group = (
        features[:, 0] * features[:, 1] + features[:, 2] > 0,
        torch.randint(rows, (20_000,), generator=random),
    )

    def model():
        return nn.Sequential(
            nn.Linear(64, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU(), nn.Linear(width, 1)
        )

    def closure(model, features, label, group):
        logits, counts = model(features)[:, 0], torch.bincount(group, minlength=rows)
        means = logits.new_zeros(rows).index_add(0, group, logits.sigmoid()) / counts.clamp_min(1)
        return binary_cross_entropy_with_logits(logits, label), {"scores": le(means, 0.4)}

    return Task(
        (features, label.float(), group), model, closure, batch_size, rates=(1e-3, 0.01), tolerance=0.005
    )


TASKS = {
    make.__name__: make for make in (fairness, cnn, classes, logistic, prices, embeddings, unlearning, groups)
}
