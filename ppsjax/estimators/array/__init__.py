"""Estimators of direction and coefficients from a line of sensors."""
