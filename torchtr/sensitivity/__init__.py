"""Gradients through a solution, by the implicit function theorem on the KKT conditions."""

from .layer import with_gradients

__all__ = ["with_gradients"]
