"""Liu and Yuan's Algorithm 2.1 as printed, with the box and the norms of their section 5.

The notation is in `model`. Step 1 is `normal` and `step`, Step 2 `penalty`, and Step 3 `acceptance`.
"""
