"""The errors of the user's functions: one that we raise, and those that only mean "not defined here"."""

import traceback

import torch

NO_GRADIENT = (
    "the loss changes with the parameters but has no gradient; return it with its graph (no .item(), "
    ".detach() or torch.no_grad()), or call backward() in the closure"
)
# The methods of torch.distributions.Distribution that check parameters and samples.
ARGUMENT_CHECKS = ("__init__", "_validate_sample")


def is_domain_error(error: BaseException) -> bool:
    """Whether a matrix was singular or indefinite, or a distribution's argument out of its range."""
    if not isinstance(error, ValueError) or error.__traceback__ is None:
        return isinstance(error, torch.linalg.LinAlgError)
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    in_check = frame.f_globals.get("__name__") == "torch.distributions.distribution"
    # The same methods also refuse wrong shapes, in other words.
    return in_check and frame.f_code.co_name in ARGUMENT_CHECKS and "invalid values" in str(error)
