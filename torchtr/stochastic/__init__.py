"""Steps on minibatches, for which the paper has no rule. docs/algorithm.md describes the method.

A ratio test needs a second look at each batch, so the trust region's work falls to a step size. What
remains is an SQP step on running averages, in a diagonal metric: `sample`, then `estimates`, then `step`.
The rows' part of that step comes from `jacobian_rule` if they are few, and else from `product_rule`.
"""
