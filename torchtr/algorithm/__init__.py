"""One iteration on batched tensors, for n variables and m rows. Numbers in brackets cite the paper.

The folders hold the rules, and the files beside them apply those to the state. Start at iteration.py.
"""
