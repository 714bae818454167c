"""Trackers of a phase that wanders from sample to sample."""
