"""Long Monte Carlo runs and timings: `python -m benchmarks [GROUP ...]`."""
