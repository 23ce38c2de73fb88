"""TensorBoard, the progress bar and the printed summary. They only read a run."""

from .monitor import Monitor

__all__ = ["Monitor"]
