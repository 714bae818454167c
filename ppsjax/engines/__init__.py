"""Numerical machinery that knows nothing of the paper that calls it."""
