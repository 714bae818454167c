"""From counts and populations to a rate and an MSE, each with a 95% interval."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc, stdtrit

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

    def with_unseen(self, most: float) -> "Interval":
        """Allowing for a further part, of at most this, that has not been seen."""
        return self._replace(high=self.middle + math.hypot(self.high - self.middle, most))

    def is_within(self, tolerance: float) -> bool:
        reach = max(self.high - self.middle, self.middle - self.low)
        return self.middle > 0 and reach <= tolerance * self.middle


_NONE = Interval(0.0, 0.0, 0.0)


class Estimate(NamedTuple):
    """Of one method at one SNR."""

    rate: Interval  # Of the event that was asked for.
    outliers: Interval  # Their rate, whichever the event.
    outlier_mse: Interval  # The outliers' part of the MSE.
    by: str
    doubt: str | None = None  # Why it is no better than its interval, however many trials follow.


class Wanted(NamedTuple):
    """What is estimated."""

    only_ok: bool  # Whether the event is an outlier that is ok, and not any outlier.
    parameter: int
    guess: float  # The squared error of an outlier, that has lost the signal.

    def events(self, tally: Tally) -> int:
        return tally.wrong_ok if self.only_ok else tally.outliers


def _share(count: float, trials: int) -> Interval:
    return Interval(count / trials, *wilson(count, trials))


def counted(tally: Tally, wanted: Wanted) -> Estimate:
    """From plain trials."""
    squares, fourths = (sums[wanted.parameter] for sums in tally[-2:])
    mse = _NONE
    if fourths:  # Outliers of unequal sizes tell as much as fewer of one size would.
        alike = min(squares**2 / fourths, tally.trials)
        mse = _share(alike, tally.trials).times(squares / alike)
    mse = mse.with_unseen(wilson(0, tally.trials)[1] * wanted.guess)
    rate, outliers = (
        _share(count, tally.trials) for count in (wanted.events(tally), tally.outliers)
    )
    return Estimate(rate, outliers, mse, "counting")


def _pooled(values: Sequence[float], least_variance: float) -> tuple[Interval, bool]:
    """The mean of independent populations' values, and whether they disagree. Their spread may be
    small by chance, so the variance, over the mean's square, is taken to be at least that given."""
    count, mean = len(values), float(np.mean(values))
    if mean == 0:
        return _NONE, False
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
    outliers, disagree = _pooled([rung.rate for rung in rungs], variance)
    unseen = outliers.high * wilson(0, SIZE * len(rungs))[1]  # A kind that no population holds.
    mse, _ = _pooled([rung.rate * rung.squares[wanted.parameter] for rung in rungs], variance)
    rate = outliers
    if wanted.only_ok:
        variance += 1 / max(sum(rung.ok_seen for rung in rungs), 1)
        rate, _ = _pooled([rung.rate * rung.ok_share for rung in rungs], variance)
        rate = rate if rate.middle else rate.with_unseen(unseen)
    doubt = "populations disagree" if disagree else None
    return Estimate(rate, outliers, mse.with_unseen(unseen * wanted.guess), "splitting", doubt)


def _with_bounds(
    estimate: Estimate, ladders: Sequence[Ladder], snr_db: float, wanted: Wanted, doubt: str
) -> Estimate:
    """Allow for the last rate that each of these found, at this SNR or below."""
    most, squares = 0.0, wanted.guess
    for ladder in ladders:
        last = max((rung for rung in ladder.rungs if rung.snr_db <= snr_db), default=None)
        if last is None:
            most = 1.0
            continue
        rate = min(last.rate * math.exp(Z * math.sqrt(last.variance)), 1.0)
        if ladder.ended == "least rate":
            rate = most_rate_above(rate, snr_db - last.snr_db)
        most, squares = max(most, rate), max(squares, last.squares[wanted.parameter])
    rates = estimate.rate.with_unseen(most), estimate.outliers.with_unseen(most)
    return Estimate(*rates, estimate.outlier_mse.with_unseen(most * squares), "splitting", doubt)


def split(ladders: Sequence[Ladder], snr_db: float, wanted: Wanted) -> Estimate:
    """From the populations that were sent to this SNR. Those that fell short are not ignored, since
    they may be the ones that met another kind of failure."""
    reached = [rung for ladder in ladders for rung in ladder.rungs if rung.snr_db == snr_db]
    short = [ladder for ladder in ladders if all(r.snr_db != snr_db for r in ladder.rungs)]
    faded = [x.rungs[-1]._replace(rate=0.0) for x in short if x.ended == "least rate"]
    nothing = Estimate(_NONE, _NONE, _NONE, "splitting")
    has_enough = len(reached + faded) >= FEWEST_POPULATIONS / 2
    estimate = _from_rungs(reached + faded, wanted) if has_enough else nothing
    if len(short) > len(faded):
        doubt = "moves stalled" if any(x.ended == "stalled" for x in short) else "trials"
        return _with_bounds(estimate, short if has_enough else ladders, snr_db, wanted, doubt)
    if faded and estimate.outliers.middle < 10 * LEAST_RATE:
        return _with_bounds(nothing, ladders, snr_db, wanted, "too rare")
    return estimate


def contradict(tallies: Sequence[Tally], estimates: Sequence[Estimate]) -> bool:
    """Whether plain trials have met more outliers than the populations allow."""
    expected = sum(x.trials * found.outliers.high for x, found in zip(tallies, estimates))
    seen = sum(tally.outliers for tally in tallies)
    return seen > 0 and pdtrc(seen - 1, expected) < _UNLIKELY


def mse(tally: Tally, estimate: Estimate, parameter: int) -> tuple[Interval, float | None]:
    """Over all trials, and over those that are not outliers."""
    inliers, rare = tally.trials - tally.outliers, estimate.outlier_mse
    if not inliers:
        return rare, None
    inlier_mse = tally.inlier_squares[parameter] / inliers
    variance = max(tally.inlier_fourths[parameter] / inliers - inlier_mse**2, 0) / inliers
    common, reach = np.multiply(1 - estimate.outliers.middle, [inlier_mse, Z * math.sqrt(variance)])
    total = common + rare.middle
    low = max(total - math.hypot(reach, rare.middle - rare.low), rare.low + max(common - reach, 0))
    return Interval(total, low, total + math.hypot(reach, rare.high - rare.middle)), inlier_mse
