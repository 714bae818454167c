"""What is kept of a chunk of trials: sums, which the device works out and the host adds up."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..estimators.messages import MESSAGES
from ..estimators.status import Status
from ..runtime.compiling import compiled
from ..runtime.devices import room
from ..runtime.staging import at_hand
from .scenarios import Score

Sums = Mapping[str, Any]

# Of the errors, by whether they are in float32. More than rounding, and less than any figure shows.
REPEATABLE = {False: 1e-4, True: 1e-2}


class Span(NamedTuple):
    """Trials' numbers. A score begins at `start`, and may go on past `stop`."""

    start: int
    stop: int
    sampled: int  # Later trials have their status counted only if they are outliers.


def sums_of(score: Score, span: Span) -> Sums:
    """In float64, whatever the trials' precision. An accelerator sends back only these."""
    with jax.enable_x64(True):
        summed = _summed_on_the_device if room() else _summed
        return jax.device_get(summed(at_hand(score), np.array(span)))


def _summed(score: Score, span: Array | np.ndarray) -> Sums:
    start, stop, sampled = span
    number = start + np.arange(len(score.outlier))
    is_wanted = number < stop
    is_outlier = is_wanted & score.outlier
    is_sampled = is_wanted & ~score.outlier & (number < sampled)
    where = number.__array_namespace__().where  # NumPy's or JAX's.
    errors, squares = (
        where(is_wanted, x.T.astype(float), 0) for x in (score.errors, score.squares)
    )

    def statuses(is_counted: Array) -> Array:
        return ((score.status == np.arange(len(MESSAGES))[:, None]) & is_counted).sum(-1)

    return {
        "errors": errors.sum(-1),
        "squares": squares.sum(-1),
        "fourths": (squares**2).sum(-1),
        "inlier_squares": where(is_outlier, 0, squares).sum(-1),
        "worst_square": squares.max(-1),
        "worst_trial": start + squares.argmax(-1),
        "outliers": is_outlier.sum(),
        "wrong_ok": (is_outlier & (score.status == Status.OK)).sum(),
        "statuses": statuses(is_sampled | is_outlier),
        "sampled": statuses(is_sampled),
    }


_summed_on_the_device = compiled(_summed)


def together(earlier: Sums, later: Sums) -> Sums:
    """The sums of two runs of trials."""
    is_worse = later["worst_square"] > earlier["worst_square"]
    return {
        name: np.where(is_worse, later[name], old) if "worst" in name else old + later[name]
        for name, old in earlier.items()
    }


def agree(stored: Sums, found: Sums, trials: int, tolerance: float) -> bool:
    """Whether the same trials gave the same sums, to this share of their errors' size."""
    sum_of_sizes = np.sqrt(trials * found["squares"])
    return (
        all(np.array_equal(stored[name], found[name]) for name in ("statuses", "outliers"))
        and np.allclose(stored["errors"], found["errors"], 0, tolerance * sum_of_sizes)
        and np.allclose(stored["squares"], found["squares"], tolerance, 0)
        and np.allclose(stored["inlier_squares"], found["inlier_squares"], tolerance, 0)
    )
