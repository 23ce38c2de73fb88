"""The records that the paper's steps and all later rules share: the `model` and its `subproblem`."""
