"""TensorBoard and the progress bar. They only read a run."""

from .monitor import Monitor

__all__ = ["Monitor"]
