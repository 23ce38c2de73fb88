"""A convolutional network on a budget: its last feature maps may only be so active, on average.

The loop is the usual one over a DataLoader, with no learning rate. The data is the set of handwritten digits
(Alpaydin and Kaynak) that scikit-learn bundles.

    python examples/minibatch_training.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from torchtr import TRNLP, le

CAP = 0.05
run = Path("runs", "minibatch_training", time.strftime("%m%d-%H%M%S"))
epochs = 12 if "--small" in sys.argv else 40

images, labels = load_digits(return_X_y=True)
images, labels = torch.tensor(images / 16, dtype=torch.float32).view(-1, 1, 8, 8), torch.tensor(labels)
torch.manual_seed(0)
train, test = random_split(TensorDataset(images, labels), [0.8, 0.2])


def fit(name, capped):
    torch.manual_seed(0)
    maps = nn.Sequential(nn.Conv2d(1, 8, 3), nn.ReLU(), nn.Conv2d(8, 16, 3), nn.ReLU(), nn.Flatten())
    model = nn.Sequential(maps, nn.Linear(256, 10))
    optimizer, history = TRNLP(model.parameters(), log_dir=run / name), []

    def closure(images, labels):
        activations = maps(images)
        loss = nn.functional.cross_entropy(model[1](activations), labels)
        loss = loss + 1e-3 * sum(part.square().sum() for part in model.parameters())
        return (loss, {"activation": le(activations.mean(), CAP)}) if capped else loss

    for _ in range(epochs):
        for batch in DataLoader(train, batch_size=64, shuffle=True):
            optimizer.step(lambda batch=batch: closure(*batch))
        with torch.no_grad():
            accuracy = (model(test[:][0]).argmax(1) == test[:][1]).double().mean()
            history.append({"activation": maps(train[:][0]).mean().item(), "accuracy": accuracy.item()})
    print(f"{name}:\n{optimizer.result}\n")
    return history


histories = {"unconstrained": fit("unconstrained", capped=False), "capped": fit("capped", capped=True)}

figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
titles = {"activation": "mean activation on the training set", "accuracy": "accuracy on held-out digits"}
for axes, (key, title) in zip(panels, titles.items(), strict=True):
    for name, history in histories.items():
        axes.plot(range(1, epochs + 1), [epoch[key] for epoch in history], label=name)
    axes.set(title=title, xlabel="epoch")
panels[0].axhline(CAP, color="black", ls=":", label="cap")
panels[0].legend()
figure.savefig(run / "activations.png", dpi=100)
print(f"Log and plot: {run}")
