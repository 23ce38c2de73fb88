"""Steps on minibatches, for which the paper has no rule."""
