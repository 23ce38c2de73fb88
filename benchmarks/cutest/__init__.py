"""The CUTEst benchmark. Run it as `python -m benchmarks.cutest`."""
