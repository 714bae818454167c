"""Estimators of direction and coefficients from an array of sensors."""
