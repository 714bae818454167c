"""From counts and populations to a rate and an MSE, each with a 95% interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, stdtrit

from ..outliers import most_rate_above
from ..statistics import Z, wilson
from .jobs import Tally
from .ladder import LEAST_RATE, Ladder, Rung
from .population import SIZE

FEWEST_POPULATIONS = 8  # Whose spread gives an interval.
_ENOUGH_THAT_COUNT = 16  # So many populations of like weight give an interval, beside any others.
_UNLIKELY = 1e-3  # A count with less chance than this contradicts the populations.


class Interval(NamedTuple):
    """A value, between the ends of its 95% interval."""

    middle: float
    low: float
    high: float

    def times(self, factor: float) -> "Interval":
        return Interval(*(factor * value for value in self))

    def is_within(self, tolerance: float) -> bool:
        reach = max(self.high - self.middle, self.middle - self.low)
        return self.middle > 0 and reach <= tolerance * self.middle


class Estimate(NamedTuple):
    """Of one method at one SNR."""

    rate: Interval  # Of the event that was asked for.
    outlier_rate: float
    outlier_mse: Interval  # The outliers' part of the MSE.
    by: str
    doubt: str | None = None  # Why it is no better than its interval, however many trials follow.


class Wanted(NamedTuple):
    """What is estimated."""

    only_ok: bool  # Whether the event is an outlier that is ok, and not any outlier.
    parameter: int
    guess: float  # The squared error of an outlier, where none has been seen.

    def events(self, tally: Tally) -> int:
        return tally.wrong_ok if self.only_ok else tally.outliers


def counted(tally: Tally, wanted: Wanted) -> Estimate:
    """From plain trials."""
    events, outlier_rate = wanted.events(tally), tally.outlier_rate
    rate = Interval(events / tally.trials, *wilson(events, tally.trials))
    squares, fourths = (sums[wanted.parameter] for sums in tally[-2:])
    if not squares:
        most = wilson(tally.outliers, tally.trials)[1] * wanted.guess
        return Estimate(rate, outlier_rate, Interval(0.0, 0.0, most), "counting")

    # Outliers of unequal sizes tell as much as fewer of one size would.
    alike = min(squares**2 / fourths, tally.trials)
    shares = Interval(alike / tally.trials, *wilson(alike, tally.trials))
    return Estimate(rate, outlier_rate, shares.times(squares / alike), "counting")


def _pooled(values: Sequence[float], least_variance: float) -> tuple[Interval, bool]:
    """The mean of independent populations' values, and whether they disagree. Their spread may be
    small by chance, so the variance, over the mean's square, is taken to be at least that given."""
    count, mean = len(values), float(np.mean(values))
    if mean == 0:
        return Interval(0.0, 0.0, 0.0), False
    shares = np.divide(values, mean)
    reach = max(
        stdtrit(count - 1, 0.975) * math.sqrt(shares.var(ddof=1) / count),
        Z * math.sqrt(least_variance),
    )
    low, high = mean * math.exp(-reach), mean * math.exp(reach)
    that_count = count / np.mean(shares**2)
    if that_count >= min(count / 2, _ENOUGH_THAT_COUNT):
        return Interval(mean, low, high), False
    return Interval(mean, min(low, *values), max(high, *values) * math.exp(reach)), True


def _from_rungs(rungs: list[Rung], wanted: Wanted) -> Estimate:
    variance = sum(rung.variance for rung in rungs) / len(rungs) ** 2
    rate, disagree = _pooled([rung.rate for rung in rungs], variance)
    mse, _ = _pooled([rung.rate * rung.squares[wanted.parameter] for rung in rungs], variance)
    outlier_rate = rate.middle
    if wanted.only_ok and (seen := sum(rung.ok_seen for rung in rungs)):
        rate, _ = _pooled([rung.rate * rung.ok_share for rung in rungs], variance + 1 / seen)
    if wanted.only_ok and not (seen and rate.middle):
        rate = Interval(0.0, 0.0, rate.high * wilson(0, SIZE * len(rungs))[1])
    doubt = "populations disagree" if disagree else None
    return Estimate(rate, outlier_rate, mse, "splitting", doubt)


def _from_below(ladders: Sequence[Ladder], snr_db: float, wanted: Wanted, doubt: str) -> Estimate:
    """Only a bound, since the populations did not get there. The rate is taken not to rise."""
    most, squares = 0.0, []
    for ladder in ladders:
        last = max((rung for rung in ladder.rungs if rung.snr_db <= snr_db), default=None)
        rate = 1.0 if last is None else min(last.rate * math.exp(Z * last.variance**0.5), 1.0)
        if last is not None and ladder.ended == "least rate":
            rate = most_rate_above(rate, snr_db - last.snr_db)
        most = max(most, rate)
        squares += [] if last is None else [last.squares[wanted.parameter]]
    bound = Interval(0.0, 0.0, most)
    return Estimate(bound, 0.0, bound.times(max(squares, default=wanted.guess)), "splitting", doubt)


def split(ladders: Sequence[Ladder], snr_db: float, wanted: Wanted) -> Estimate:
    """From the populations that were sent to this SNR."""
    reached = [rung for ladder in ladders for rung in ladder.rungs if rung.snr_db == snr_db]
    short = [ladder for ladder in ladders if all(r.snr_db != snr_db for r in ladder.rungs)]
    if any(ladder.ended == "stalled" for ladder in short):
        return _from_below(ladders, snr_db, wanted, "moves stalled")
    faded = [
        ladder.rungs[-1]._replace(rate=0.0) for ladder in short if ladder.ended == "least rate"
    ]
    if len(reached + faded) < FEWEST_POPULATIONS:
        return _from_below(ladders, snr_db, wanted, "trials")
    if faded and sum(rung.rate for rung in reached) < 10 * LEAST_RATE * len(ladders):
        return _from_below(ladders, snr_db, wanted, "too rare")
    return _from_rungs(reached + faded, wanted)


def best_of(tally: Tally, by_splitting: Estimate, wanted: Wanted) -> Estimate:
    """Plain trials stand if they say more, or met failures that the populations missed."""
    by_counting, events = counted(tally, wanted), wanted.events(tally)
    most = min(by_splitting.rate.high, 1.0)
    if events and bdtrc(events - 1, tally.trials, most) < _UNLIKELY:
        return by_counting
    if by_counting.rate.high - by_counting.rate.low < most - by_splitting.rate.low:
        return by_counting
    return by_splitting


def mse(tally: Tally, estimate: Estimate, parameter: int) -> tuple[Interval, float | None]:
    """Over all trials, and over those that are not outliers."""
    inliers, rare = tally.trials - tally.outliers, estimate.outlier_mse
    if not inliers:
        return rare, None
    inlier_mse = tally.inlier_squares[parameter] / inliers
    variance = max(tally.inlier_fourths[parameter] / inliers - inlier_mse**2, 0) / inliers
    common, reach = np.multiply(1 - estimate.outlier_rate, [inlier_mse, Z * math.sqrt(variance)])
    total = common + rare.middle
    low = max(total - math.hypot(reach, rare.middle - rare.low), rare.low + max(common - reach, 0))
    return Interval(total, low, total + math.hypot(reach, rare.high - rare.middle)), inlier_mse
