"""A sweep in a room. Where its echoes outweigh it they drag the fit behind it, never ahead."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from .baseband import Chirp

_POINTS = 256
_SWEEPING = 0.7  # The least correlation of frequency with time. Nine octaves of a sweep give 0.83.
_MOST_DEGREE = 2
_ROUNDS = 30
_AHEAD = 0.2
# As shares of the sweep's duration: half of the fit must be this near to a plain law,
_ON_TIME = 0.003
_LATEST = 0.05  # and nearly all of it this near.
_ONE_SIDED = 2.0  # How many times as far it must stray behind as ahead.


class DirectPath(NamedTuple):
    """The law that a sweep follows but for its echoes."""

    frequency: Callable[[np.ndarray], np.ndarray]  # At samples of the capture.
    doubt: float  # In samples: how far the fit typically is from it.

    def applied_to(self, chirp: Chirp) -> Chirp:
        frequency = self.frequency(np.arange(chirp.start, chirp.stop))
        std = np.abs(np.gradient(frequency)) * self.doubt
        return chirp._replace(frequency=frequency, frequency_std=std)


def _leading_law(n: np.ndarray, values: np.ndarray, degree: int) -> Legendre:
    """The polynomial that only a share `_AHEAD` of the values are ahead of, by reweighting."""
    law = Legendre.fit(n, values, degree)
    rises = values[-1] > values[0]
    for _ in range(_ROUNDS):
        missed = values - law(n)
        cost = np.where((missed > 0) == rises, 1 - _AHEAD, _AHEAD)
        weights = cost / (np.abs(missed) + 1e-6 * np.ptp(values))
        law = Legendre.fit(n, values, degree, w=np.sqrt(weights))
    return law


def direct_path(chirp: Chirp) -> DirectPath | None:
    """The plain law, in linear or logarithmic frequency, that a free fit follows but for lagging
    behind it; None for any other chirp."""
    length = len(chirp.frequency)
    if chirp.order >= 0 or length < _POINTS or chirp.frequency.min() <= 0:
        return None
    at = np.linspace(0, length - 1, _POINTS).astype(int)
    n = chirp.start + at
    if abs(np.corrcoef(n, chirp.frequency[at])[0, 1]) < _SWEEPING:
        return None
    scales = ((np.asarray, np.asarray), (np.log, np.exp))
    for degree, (warp, unwarp) in itertools.product(range(1, _MOST_DEGREE + 1), scales):
        values = warp(chirp.frequency[at])
        law = _leading_law(n, values, degree)
        slope = law.deriv()(n)
        if slope.min() * slope.max() <= 0:
            continue
        lag = (law(n) - values) / slope / length
        early, usual, late = np.percentile(lag, [5, 50, 95])
        if usual < _ON_TIME and _ONE_SIDED * (usual - early) < late - usual < _LATEST:
            return DirectPath(lambda n: unwarp(law(n)), usual * length)  # noqa: B023
    return None
