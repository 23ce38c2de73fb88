"""A classifier that must not miss cancers: the malignant cases' loss has a cap.

The data is the Wisconsin breast cancer set (Wolberg, Street and Mangasarian) that scikit-learn bundles.

    python examples/capped_classifier.py [--small]
"""

import sys
import time
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_breast_cancer
from torch import nn

from torchtr import TRNLP, le

CAP = 0.03
run = Path("runs", "capped_classifier", time.strftime("%m%d-%H%M%S"))
hidden = 1 if "--small" in sys.argv else 8

features, benign = map(torch.tensor, load_breast_cancer(return_X_y=True))
torch.manual_seed(0)
train, test = torch.randperm(len(features)).split(350)
features = (features - features[train].mean(0)) / features[train].std(0)
malignant = benign == 0


def fit(name, capped):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(30, hidden), nn.Tanh(), nn.Linear(hidden, 1), nn.Flatten(0)).double()

    # Returning the constraints with the loss lets them share one forward pass.
    def closure():
        logits, labels = model(features[train]), malignant[train]
        losses = nn.functional.binary_cross_entropy_with_logits(logits, labels.double(), reduction="none")
        loss = losses.mean() + 0.005 * sum(p.square().sum() for p in model.parameters())
        return (loss, {"malignant loss": le(losses[labels].mean(), CAP)}) if capped else loss

    print(f"{name}:\n{TRNLP(model.parameters(), log_dir=run / name).solve(closure)}\n")
    return model(features).detach()


logits = {"unconstrained": fit("unconstrained", capped=False), "capped": fit("capped", capped=True)}

figure, panels = plt.subplots(2, sharex=True, figsize=(7, 5), layout="constrained")
for axes, (name, scores) in zip(panels, logits.items(), strict=True):
    risk, sick = scores[test].sigmoid(), malignant[test]
    missed, alarms = (risk[sick] < 0.5).sum(), (risk[~sick] >= 0.5).sum()
    summary = f"{name}: {missed} of {sick.sum()} cancers missed, {alarms} false alarms"
    print(f"On held-out cases, {summary}")
    groups = [risk[~sick].numpy(), risk[sick].numpy()]
    axes.hist(groups, bins=20, range=(0, 1), log=True, label=["benign", "malignant"])
    axes.axvline(0.5, color="black", ls=":")
    axes.set(title=summary, ylabel="held-out cases")
axes.set_xlabel("predicted risk")
axes.legend(loc="upper center")
figure.savefig(run / "risks.png", dpi=120)
print(f"Log and plot: {run}")
