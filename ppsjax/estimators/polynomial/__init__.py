"""Estimators of one polynomial-phase signal from one channel."""
