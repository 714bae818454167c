"""From the sums of chunks to the rows of the results."""

import json
import math
from typing import Any

import numpy as np

from ..estimators.messages import MESSAGES
from .chunks import Sums
from .study import Point, Study

_Z = 1.959963984540054  # For 95% intervals.


def wilson(count: int, trials: int) -> tuple[float, float]:
    """Wilson's 95% interval for a rate."""
    middle, reach = count + _Z**2 / 2, _Z * math.sqrt(count * (1 - count / trials) + _Z**2 / 4)
    low, high = ((middle + side * reach) / (trials + _Z**2) for side in (-1, 1))
    return low if count else 0.0, min(1.0, high)


def _published(study: Study, point: Point, label: str, parameter: str) -> float | None:
    for table in study.published:
        here = all(point.get(key) == value for key, value in table.get("at", {}).items())
        if here and (table["method"], table["parameter"]) == (label, parameter):
            return dict(zip(table["snr_db"], table["mse_over_crb"])).get(point["snr_db"])
    return None


def rows_for(
    study: Study, point: Point, label: str, chunks: list[Sums], bounds: np.ndarray
) -> list[dict[str, Any]]:
    """A row for each parameter of one method at one point."""
    case, trials = study.case(point, label), study.trials
    total = {
        name: np.sum([c[name] for c in chunks], axis=0) for name in chunks[0] if name != "statuses"
    }
    statuses = np.sum(
        [np.pad(c["statuses"], (0, len(MESSAGES) - len(c["statuses"]))) for c in chunks], axis=0
    )
    outliers = int(total["outliers"])
    predicted = case.scenario.predicted(case.method, point["snr_db"])
    low, high = wilson(outliers, trials)
    rows = []
    for k, parameter in enumerate(case.scenario.parameters()):
        mse = total["squares"][k] / trials
        error = math.sqrt(max(total["fourths"][k] / trials - mse**2, 0) / max(trials - 1, 1))
        factor = math.exp(_Z * error / mse) if mse > 0 else 1.0  # Normal in the logarithm.
        inliers = total["inlier_squares"][k] / (trials - outliers) if outliers < trials else None
        rows.append(
            {
                key: json.dumps(value) if isinstance(value, list) else value
                for key, value in point.items()
            }
            | {
                "method": label,
                "parameter": parameter,
                "trials": trials,
                "mse": mse,
                "mse_low": mse / factor,
                "mse_high": mse * factor,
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
                "worst_trial": max(chunks, key=lambda c: c["worst_square"][k])["worst_trial"][k],
            }
            | {f"status_{name.lower()}": count / trials for name, count in zip(MESSAGES, statuses)}
        )
    return rows
