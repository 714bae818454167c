"""What a study simulates: one kind of signal in each file."""

from .arrays import ArrayChirps
from .base import AbstractScenario, Draw, Score, Trial, as_key
from .chirps import Chirps
from .custom import CustomSignals
from .phases import PhaseScans

__all__ = [
    "AbstractScenario",
    "ArrayChirps",
    "Chirps",
    "CustomSignals",
    "Draw",
    "PhaseScans",
    "Score",
    "Trial",
    "as_key",
]
