"""The rules for many rows that nearly depend on each other, as a network's do.

The `step` treats the rows as soft, `arc_search` mends a poor one, and B has a `long_memory`.
"""
