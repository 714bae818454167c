"""The estimators: a short file for each method."""
