"""All that the package takes from the private interfaces of torch and numba. No other module names one.

tests/internals has a test for each, which says what has changed when a new version of either breaks it.
"""
