"""From the sums of chunks to the rows of the results."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..estimators.messages import MESSAGES
from .study import Point, Study
from .sums import Sums, together

Z = 1.959963984540054  # For 95% intervals.
IN_DOUBT = "unseen outliers could dominate"
_UNDETECTED = ("NO_DATA", "NOT_FINITE", "NO_SIGNAL", "SEARCH_LIMIT")


def wilson(count: float, trials: int) -> tuple[float, float]:
    """Wilson's 95% interval for a rate."""
    middle, reach = count + Z**2 / 2, Z * math.sqrt(count * (1 - count / trials) + Z**2 / 4)
    low, high = ((middle + side * reach) / (trials + Z**2) for side in (-1, 1))
    return low if count else 0.0, min(1.0, high)


def _published(study: Study, point: Point, label: str, parameter: str) -> float | None:
    for table in study.published:
        here = all(point.get(key) == value for key, value in table.get("at", {}).items())
        if here and (table["method"], table["parameter"]) == (label, parameter):
            return dict(zip(table["snr_db"], table["mse_over_crb"])).get(point["snr_db"])
    return None


class Totals(NamedTuple):
    """The sums of a series' first trials."""

    trials: int = 0
    sums: Sums = {}

    def plus(self, trials: int, chunk: Sums) -> "Totals":
        """With the next chunk, which brings it to so many trials."""
        return Totals(trials, together(self.sums, chunk) if self.trials else chunk)

    @property
    def judged(self) -> int:
        """How many trials had their status counted: a sample, and every outlier."""
        return int(self.sums["statuses"].sum())

    def status_shares(self) -> np.ndarray:
        """The trials that were not judged are no outliers, and are like those of the sample."""
        counted, sampled = self.sums["statuses"], self.sums["sampled"]
        pattern = sampled if sampled.any() else counted
        return (counted + (self.trials - self.judged) * pattern / pattern.sum()) / self.trials

    @property
    def outliers(self) -> int:
        return int(self.sums["outliers"])

    @property
    def outlier_squares(self) -> np.ndarray:
        return np.maximum(self.sums["squares"] - self.sums["inlier_squares"], 0)

    def mse(self, unseen: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of each parameter, with a 95% interval that is normal in the logarithm. It allows for
        what outliers that are still `unseen` may add."""
        mse = self.sums["squares"] / self.trials
        spread = np.maximum(self.sums["fourths"] / self.trials - mse**2, 0)
        factor = np.exp(Z * np.sqrt(spread / max(self.trials - 1, 1)) / np.where(mse > 0, mse, 1))
        return mse, mse / factor, mse + np.hypot(mse * (factor - 1), unseen)


def as_columns(point: Point) -> dict[str, Any]:
    """A point's values as cells of a table."""
    return {key: json.dumps(v) if isinstance(v, list) else v for key, v in point.items()}


def trials_in(rows: Sequence[Mapping[str, Any]]) -> str:
    """How many trials some rows used, in words."""
    counts = [row["trials"] for row in rows]
    return " to ".join(f"{count:,}" for count in sorted({min(counts), max(counts)})) + " trials"


def is_in_doubt(row: Mapping[str, Any]) -> bool:
    """Whether outliers that were not seen could be most of a row's MSE."""
    return bool(row["mse_high"] > 2 * row["mse"])


def _detection(totals: Totals) -> dict[str, float]:
    """A trial is a detection if its statistic passed the threshold, whatever else was wrong."""
    counts = dict(zip(MESSAGES, totals.sums["statuses"].tolist()))
    detected = totals.trials - sum(counts[name] for name in _UNDETECTED)
    low, high = wilson(detected, totals.trials)
    return {
        "detection_rate": detected / totals.trials,
        "detection_low": low,
        "detection_high": high,
    }


def rows_for(
    study: Study,
    point: Point,
    label: str,
    totals: Totals,
    bounds: np.ndarray,
    unseen: np.ndarray | float,
) -> list[dict[str, Any]]:
    """A row for each parameter of one method at one point."""
    case, (trials, total) = study.case(point, label), totals
    outliers = totals.outliers
    predicted = case.scenario.predicted(case.method, point["snr_db"])
    low, high = wilson(outliers, trials)
    detection = {} if getattr(case.scenario, "false_alarm", None) is None else _detection(totals)
    reported, rows = case.scenario.reported(case.method, study.methods.values(), study.plot), []
    for k, parameter in enumerate(case.scenario.parameters()):
        if parameter not in reported:
            continue
        mse, mse_low, mse_high = (column[k] for column in totals.mse(unseen))
        inliers = total["inlier_squares"][k] / (trials - outliers) if outliers < trials else None
        rows.append(
            as_columns(point)
            | {
                "method": label,
                "parameter": parameter,
                "trials": trials,
                "mse": mse,
                "mse_low": mse_low,
                "mse_high": mse_high,
                "bias": total["errors"][k] / trials,
                "crb": bounds[k],
                "mse_over_crb": mse / bounds[k],
                "inlier_mse": inliers,
                "predicted_mse": None if predicted is None else float(predicted),
                "published_mse_over_crb": _published(study, point, label, parameter),
                "outliers": outliers,
                "outlier_rate": outliers / trials,
                "outlier_low": low,
                "outlier_high": high,
                "wrong_ok": int(total["wrong_ok"]),
                "worst_trial": int(total["worst_trial"][k]),
            }
            | detection
            | {"judged": totals.judged}
            | {f"status_{name.lower()}": x for name, x in zip(MESSAGES, totals.status_shares())}
        )
    return rows
