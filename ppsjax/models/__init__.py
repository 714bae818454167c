"""Signals, noises, aliasing, likelihood and bounds."""
