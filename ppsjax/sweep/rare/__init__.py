"""Rates of failure that are too small to count, by splitting along the SNR axis.

Read `moves`, `population`, `walker`, `ladder`, `rates` and `curve` in that order. The method is
that of Bravyi and Vargo, "Simulation of rare events in quantum error correction".
"""
