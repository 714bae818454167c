"""Which of a container's arrays is the signal, and which scalar its rate."""

import itertools

import numpy as np

from ..names import IMAGINARY_NAMES, RATE_NAMES, REAL_NAMES, are_i_and_q, words
from ..recording import Hints, ReadError, complex_from
from .matrix import Chosen, Deferred, Stored, is_complex, is_numeric, size_of, values_of

Variables = dict[str, Stored]

_TIME_NAMES = {"t", "time", "times"}
# Beside an array of at least 16 values, those of up to 7 are settings and not signals.
_LEAST_SIGNAL = 16
_MOST_SETTINGS = 7


def _group(name: str) -> str:
    """The struct or group that holds a variable, with its separator."""
    return name[: max(name.rfind("/"), name.rfind(".")) + 1]


def key_of(name: str) -> str:
    """The last part of a name, without its case, separators and unit."""
    return "".join(words(name.removeprefix(_group(name)))).removesuffix("hz")


def _stored_rate(variables: Variables, chosen: str, hints: Hints) -> float | None:
    """The rate stored nearest to the chosen variable."""
    rates = {
        name: float(np.real(np.ravel(value[()])[0]))
        for name, value in variables.items()
        if key_of(name) in RATE_NAMES and size_of(value) == 1 and not value.dtype.names
    }

    def nearness(name: str) -> int:
        return len(_group(name)) if f"{chosen}.".startswith(_group(name)) else -1

    nearest = max(map(nearness, rates), default=0)
    rates = {name: rate for name, rate in rates.items() if nearness(name) == nearest}
    if len(set(rates.values())) <= 1:
        return next(iter(rates.values()), None)
    if hints.rate_given:
        return None
    raise ReadError(f"it holds different sample rates ({', '.join(rates)}): choose with --rate")


def _joined(real: Stored, imaginary: Stored) -> Stored:
    return Deferred(
        real.shape,
        np.dtype([("real", real.dtype), ("imag", imaginary.dtype)]),
        lambda index: complex_from(values_of(real, index), values_of(imaginary, index)),
    )


def _iq_pairs(arrays: Variables) -> list[tuple[str, str]]:
    """Real arrays of one shape whose names differ only in saying I or Q."""

    def rest(name: str) -> list[str]:
        return [word for word in words(name) if word not in REAL_NAMES | IMAGINARY_NAMES]

    real = [name for name, array in arrays.items() if not is_complex(array.dtype)]
    parts = [name for name in real if rest(name) != words(name)]
    return [
        (i, q)
        for i, q in itertools.permutations(parts, 2)
        if are_i_and_q(i, q) and rest(i) == rest(q) and arrays[i].shape == arrays[q].shape
    ]


def choose(variables: Variables, hints: Hints, transposed: bool = False) -> Chosen:
    """The only signal-like array, or the one that the user named."""
    variables = {name: value for name, value in variables.items() if is_numeric(value.dtype)}
    arrays = {name: value for name, value in variables.items() if size_of(value) > 1}
    if not arrays:
        raise ReadError("it holds no array of numbers")
    pairs = _iq_pairs(arrays)
    arrays |= {f"{i}+{q.removeprefix(_group(q))}": _joined(arrays[i], arrays[q]) for i, q in pairs}

    signals = [name for name in arrays if name not in itertools.chain(*pairs)]
    signals = [name for name in signals if key_of(name) not in _TIME_NAMES] or signals
    if any(size_of(arrays[name]) >= _LEAST_SIGNAL for name in signals):
        signals = [name for name in signals if size_of(arrays[name]) > _MOST_SETTINGS]
    problem = "it holds several signals"
    if hints.variable is not None:
        signals = [name for name in arrays if name == hints.variable.lstrip("/")]
        problem = f"it has no signal {hints.variable!r}"
    if len(signals) != 1:
        step = -1 if transposed else 1
        choices = ", ".join(f"{name} {array.shape[::step]}" for name, array in arrays.items())
        raise ReadError(f"{problem}: choose with --variable from {choices}")
    return Chosen(arrays[signals[0]], _stored_rate(variables, signals[0], hints), transposed)
