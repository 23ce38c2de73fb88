"""Logistic regression on the Wisconsin breast cancer data (Wolberg, Street and Mangasarian).

The malignant cases' loss has a cap, and no feature may lower the risk. Each `hessian` is compared with
SLSQP.
"""

from types import SimpleNamespace

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer
from torch.nn.functional import softplus

from torchtr import TRNLP, le

from . import peers
from .harness import command_line, fastest, table

CAP, DECAY = 0.05, 1e-2


class Task:
    def __init__(self):
        features, benign = map(torch.tensor, load_breast_cancer(return_X_y=True))
        features = (features - features.mean(0)) / features.std(0)
        self.features = torch.cat([features, torch.ones_like(features[:, :1])], dim=1)
        self.malignant = benign == 0
        self.lower = np.append(np.zeros(features.shape[1]), -np.inf)  # the last weight is the bias

    def __call__(self, weights):
        """The mean loss with weight decay, and the malignant cases' excess over the cap."""
        logits, malignant = self.features @ weights, self.malignant
        losses = softplus(torch.where(malignant, -logits, logits))
        return losses.mean() + DECAY / 2 * weights[:-1].square().sum(), losses[malignant].mean()[None] - CAP

    def optimizer(self, **options):
        """Fresh weights, their optimizer, and its closure."""
        weights = torch.zeros(len(self.lower), dtype=torch.float64, requires_grad=True)

        def closure():
            loss, excess = self(weights)
            return loss, {"malignant loss": le(excess)}

        return weights, TRNLP([weights], lower=torch.tensor(self.lower), **options), closure


def with_slsqp(task):
    rows = {"c_lower": np.array([-np.inf]), "c_upper": np.zeros(1)}
    limits = SimpleNamespace(lower=task.lower, upper=np.inf, **rows)
    result = peers.slsqp(task, np.zeros_like(task.lower), limits, ftol=1e-15, maxiter=1000)
    return torch.tensor(result.x), "success" if result.success else result.message, result.njev


def full_batch(task, **options):
    weights, optimizer, closure = task.optimizer(**options)
    result = optimizer.solve(closure)
    return weights.detach(), result.status.name, int(result.gradient_evaluations)


def main():
    arguments = command_line(__doc__).parse_args()
    task, options = Task(), dict(arguments.options)
    reference = fastest(with_slsqp, task, budget=20)
    optimum = reference[1][0]

    def row(label, run):
        seconds, (weights, status, gradients) = run
        loss, excess = task(weights)
        return {
            "Run": label,
            "Status": status,
            "Gradients": gradients,
            "Loss": f"{loss:.9f}",
            "Loss - SLSQP's": f"{loss - task(optimum)[0]:+.1e}",
            "Malignant loss - cap": f"{excess[0]:+.1e}",
            "Weights - SLSQP's": f"{(weights - optimum).abs().max():.1e}",
            "Seconds": f"{seconds:.3f}",
        }

    rows = [row("SLSQP", reference)]
    for hessian in ["auto", "exact", "bfgs", "lbfgs"]:
        run = fastest(full_batch, task, budget=20, **options | {"hessian": hessian})
        rows.append(row(f'hessian="{hessian}"', run))
    table(f"Breast cancer, malignant loss at most {CAP}", rows)


if __name__ == "__main__":
    main()
