"""The errors of the user's functions: one that we raise, and those that only mean "not defined here"."""

import traceback

import torch

from ..internals.torch_names import is_distribution_check

NO_GRADIENT = (
    "the loss changes with the parameters but has no gradient; return it with its graph (no .item(), "
    ".detach() or torch.no_grad()), or call backward() in the closure"
)


def is_domain_error(error: BaseException) -> bool:
    """Whether a matrix was singular or indefinite, or a distribution's argument out of its range."""
    if not isinstance(error, ValueError) or error.__traceback__ is None:
        return isinstance(error, torch.linalg.LinAlgError)
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    # The same methods also refuse wrong shapes, in other words.
    return is_distribution_check(frame) and "invalid values" in str(error)
