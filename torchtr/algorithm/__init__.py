"""Liu and Yuan's Algorithm 2.1 on batched tensors. Start at iteration.py.

Numbers in brackets are the paper's equations. Shapes use n for variables and m for rows.
"""
