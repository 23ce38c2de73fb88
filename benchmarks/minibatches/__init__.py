"""Constrained training on minibatches."""
