"""Benchmarks of torchtr beside its peers. Run each from the repository as `python -m benchmarks.NAME`."""
