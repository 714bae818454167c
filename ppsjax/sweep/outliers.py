"""The rate of outliers against the SNR, from a few probes, and where to probe next.

A false peak wins with a chance that falls exponentially in the SNR as a ratio. So the log odds of
an outlier are a line in that ratio, with two unknowns: the threshold, where the rate is one in
1,000, and the slope there. Their posterior is kept on a grid.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import bdtrc, ndtr, ndtri

from .statistics import Totals, wilson

THRESHOLD_RATE = 1e-3
STEP_DB = 0.25  # Between the SNRs that may be probed.
_SLOPES = np.geomspace(0.15, 15, 24)[:, None]  # Nepers for a decibel. A tone's is about 2.
_BEYOND_DB = 4.0  # How far past the range a threshold is considered.
_SATURATED = 0.3  # A higher rate says only that the threshold is above.
# The line's error in nepers, for the square of those by which a rate is from the threshold's. Slips
# and twins fall at other slopes than far peaks, so only the probes nearby are trusted.
_BEND = 0.12
_LEAST_TRIALS = 256
_WANTED_OUTLIERS = 10  # In a probe, so it climbs towards the threshold as it grows.
# A third of the trials stay here, where outliers come cheaper, to give the slope.
_SLOPE_RATE = 4e-3


def most_rate_above(rate: float, rise_db: float) -> float:
    """The most that a rate of outliers can be, so far above the SNR where it is known.

    The slowest fall is that of a single competitor, such as a twin: 2·Q(z), where z grows as the
    amplitude does. That is a theorem in Gaussian noise, if the draws on which a method succeeds
    form a symmetric convex set (Latała and Oleszkiewicz, "Gaussian measures of dilatations of
    convex symmetric sets").
    """
    return float(2 * ndtr(ndtri(rate / 2) * 10 ** (rise_db / 20)))


def unseen_squares(
    snr_db: float, totals: Totals, others: Mapping[float, Totals], guess: np.ndarray | float
) -> np.ndarray | float:
    """What outliers may add to each MSE of a point, beyond those that were seen. One can outweigh a
    million other trials, so a point that has seen none is judged by the `others`, at lower SNRs.
    Those that were seen may all be near misses, so one more is imagined, of the square `guess`."""
    rate = wilson(totals.outliers, totals.trials)[1] - totals.outliers / totals.trials
    for at, other in others.items():
        if at < snr_db and not totals.outliers:
            rate = min(rate, most_rate_above(wilson(other.outliers, other.trials)[1], snr_db - at))
    witnesses = [totals] if totals.outliers >= _WANTED_OUTLIERS else [totals, *others.values()]
    count = sum(witness.outliers for witness in witnesses)
    return rate * (sum(one.outlier_squares for one in witnesses) + guess) / (count + 1)


class OutlierCurve:
    """What the `probes`, by SNR in decibels, say between two SNRs."""

    def __init__(self, probes: Mapping[float, Totals], low_db: float, high_db: float) -> None:
        self.probes, self.low_db, self.high_db = probes, low_db, high_db
        self.trials = sum(probe.trials for probe in probes.values())
        self.thresholds = np.arange(low_db - _BEYOND_DB, high_db + _BEYOND_DB, 0.02)
        log_likelihood = np.zeros((len(_SLOPES), len(self.thresholds)))
        for snr_db, probe in probes.items():
            count, odds = probe.outliers, self._log_odds(snr_db)
            if count > _SATURATED * probe.trials:
                odds = np.minimum(odds, math.log(_SATURATED))
                count = round(probe.trials * _SATURATED / (1 + _SATURATED))
            misfit = _BEND * math.log(max(count, 1) / probe.trials / THRESHOLD_RATE) ** 2
            weight = 1 / (1 + count * misfit**2)
            log_likelihood += weight * (count * odds - probe.trials * np.logaddexp(0, odds))
            if probe.outliers > THRESHOLD_RATE * probe.trials:  # Whatever the curve, it is above.
                chance = bdtrc(probe.outliers - 1, probe.trials, THRESHOLD_RATE)
                log_likelihood += (
                    (1 - weight) * math.log(chance + 1e-20) * (self.thresholds <= snr_db)
                )
        self.posterior = np.exp(log_likelihood - log_likelihood.max())

    def _log_odds(self, snr_db: float) -> np.ndarray:
        excess = 10 ** ((snr_db - self.thresholds) / 10) - 1
        return math.log(THRESHOLD_RATE) - _SLOPES * 10 / math.log(10) * excess

    def _quantile(self, values: np.ndarray, level: float) -> float:
        is_likely = self.posterior > 1e-9
        values = np.broadcast_to(values, is_likely.shape)[is_likely]
        weights = self.posterior[is_likely]
        return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))

    def threshold(self, level: float) -> float:
        """A quantile of it, in dB."""
        return round(self._quantile(self.thresholds, level), 2)

    def next_probe(self) -> tuple[float, int]:
        """An SNR, and the trials that it should have in all. The first few bisect the range."""
        more = _LEAST_TRIALS * max(self.trials // (4 * _LEAST_TRIALS), 1)
        rate = max(_WANTED_OUTLIERS / more, THRESHOLD_RATE)
        below = sum(
            p.trials for p in self.probes.values() if p.outliers > _SLOPE_RATE / 2 * p.trials
        )
        if rate < _SLOPE_RATE and below < self.trials / 3:
            rate, more = _SLOPE_RATE, _LEAST_TRIALS * (more // (2 * _LEAST_TRIALS))
        nepers = math.log(rate / THRESHOLD_RATE)
        ratio = np.maximum(1 - nepers / _SLOPES * math.log(10) / 10, 0.1)
        snr_db = self._quantile(self.thresholds + 10 * np.log10(ratio), 0.5)
        snr_db = float(np.clip(STEP_DB * round(snr_db / STEP_DB), self.low_db, self.high_db))
        return snr_db, self.probes.get(snr_db, Totals()).trials + more
