"""Gradients through a solution, by the implicit function theorem on the KKT conditions."""

from .layer import attach_gradients

__all__ = ["attach_gradients"]
