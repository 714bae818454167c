"""A long sweep in a room. Where its echoes outweigh it they drag its track behind, never ahead."""

import itertools

import numpy as np
from numpy.polynomial import Legendre

from .chirp import Track

_POINTS = 256
_ROUNDS = 30
_AHEAD = 0.2
# As shares of the sweep's duration: half of the track must be this near to a plain law, and nearly
# all of it this near.
_ON_TIME, _LATEST = 0.003, 0.05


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


def direct_path(track: Track, over: Track) -> tuple[Track, float] | None:
    """The plain law, in linear or logarithmic frequency, that a track follows but for lagging
    behind it, `over` the samples of another; and its typical lag. None for any other track."""
    length = len(track.frequency)
    if track.frequency.min() <= 0:
        return None
    n = np.linspace(0, length - 1, _POINTS).astype(int)
    scales = ((np.asarray, np.asarray), (np.log, np.exp))
    for degree, (warp, unwarp) in itertools.product((1, 2), scales):
        values = warp(track.frequency[n])
        law = _leading_law(n, values, degree)
        slope = law.deriv()(n)
        if slope.min() * slope.max() > 0:
            early, usual, late = np.percentile((law(n) - values) / slope / length, [5, 50, 95])
            if usual < _ON_TIME and 2 * (usual - early) < late - usual < _LATEST:
                frequency = unwarp(law(np.arange(over.start, over.stop) - track.start))
                return over._replace(frequency=frequency), usual * length
    return None
