"""Liu and Yuan's Algorithm 2.1 as printed, with the box and the norms of their section 5.

Step 1 is `normal` and `step`, Step 2 `penalty`, and Step 3 `acceptance`. They depart from the paper only
where they allow for rounding.
"""
