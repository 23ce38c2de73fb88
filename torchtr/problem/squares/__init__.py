"""Sums of squares: `terms` finds them in autograd's graph, and `residuals` gives what is squared."""
