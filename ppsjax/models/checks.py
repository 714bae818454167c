"""Checks of settings, made at once and on the host. Traced values pass unchecked."""

import difflib
import numbers
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..runtime.tracing import is_traced

Parameter = jax.Array | np.ndarray  # A continuous setting, on the device or still on the host.


def parameter(value: Any) -> Any:
    """A continuous setting as a floating array: a new value needs no new compilation, and optax
    can update it. Host values stay in float64 until they are used."""
    if value is None:
        return None
    if isinstance(value, jax.Array):
        return value if jax.numpy.issubdtype(value.dtype, np.inexact) else value.astype(float)
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    if np.asarray(value).dtype.kind not in "iuf":
        raise TypeError(f"expected a real number or an array of them, not {value!r}")
    return np.asarray(value, np.float64)


def as_times(times: Any, length: int) -> Parameter:
    """The times of so many samples: 0, 1, 2 and so on by default."""
    if times is None:
        return np.arange(length, dtype=float)
    times = parameter(times)
    if times.shape != (length,):
        remedy = "; for records with their own times, use jax.vmap" * (times.ndim > 1)
        raise ValueError(
            f"times must have one entry for each of the {length} samples, not shape "
            f"{times.shape}{remedy}"
        )
    if is_traced(times):
        return times
    times = np.asarray(times, float)
    if not np.all(np.isfinite(times)):
        raise ValueError("times must be finite: leave out the samples that have none")
    if np.any(falls := np.diff(times) < 0):
        raise ValueError(f"times must be in order, but entry {np.argmax(falls) + 1} goes back")
    if length > 1 and times[0] == times[-1]:
        raise ValueError("times must not all be the same")
    return times


def require_integer(name: str, value: object, low: int, high: int | None = None) -> int:
    """`value` as a Python integer. Raises unless it is an integer from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        hint = "; under jit, make it a static argument" if is_traced(value) else ""
        raise TypeError(f"{name} must be an integer, not {value!r}{hint}")
    if int(value) < low or (high is not None and int(value) > high):
        allowed = f"at least {low}" if high is None else f"from {low} to {high}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return int(value)


def whole(value: Any) -> Any:
    """A NumPy integer as Python's, so that it can be a static setting; all else unchanged."""
    return int(value) if isinstance(value, np.integer) else value


def require_range(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> None:
    """Raise unless every entry is finite and from `low` to `high`."""
    if value is None or is_traced(value):
        return
    entries = np.asarray(value)
    if not np.all(np.isfinite(entries) & (entries >= low) & (entries <= high)):
        allowed = (
            f" and from {low:g} to {high:g}" if np.isfinite(high) else f" and at least {low:g}"
        )
        raise ValueError(f"{name} must be finite{allowed if low > -np.inf else ''}, not {value}")


def require_positive(name: str, value: Any) -> None:
    """Raise unless every entry is finite and above zero."""
    if value is None or is_traced(value):
        return
    if not np.all(np.isfinite(np.asarray(value)) & (np.asarray(value) > 0)):
        raise ValueError(f"{name} must be positive and finite, not {value}")


def require_scalar(name: str, value: Any) -> None:
    """Raise unless `value` is one number."""
    if value is not None and np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, not shape {np.shape(value)}; use jax.vmap")


def require_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise unless `value` is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name}: {not_among(value, map(str, choices))}")


def not_among(word: object, valid: Iterable[str]) -> str:
    """What to say of a mistyped word: the nearest valid one, and all of them."""
    choices = {choice.lower(): choice for choice in valid}
    nearest = difflib.get_close_matches(str(word).lower(), choices, n=1, cutoff=0.4)
    hint = f"; did you mean {choices[nearest[0]]!r}?" if nearest else ""
    return f"{word!r} is not valid{hint} (valid: {', '.join(choices.values())})"
