"""Signal models: a waveform as a function of its parameters."""

import abc
import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from ..runtime.precision import in_float64
from ..runtime.tracing import own_settings, widen
from .aliasing import phase_of
from .checks import parameter
from .numerics import carrier


class AbstractSignal(eqx.Module):
    """Subclass this, with a field for each parameter and a `__call__`, and `simulate`,
    `log_likelihood`, `crb` and `filter_parameters` all work on your model.

    A field that is declared as a `float`, or as an array of them, is an unknown. One that is
    declared as an `int`, `bool` or `str`, or is static, is known. To choose otherwise, name the
    unknowns in the class, as in `unknowns = ("rate",)`.

    Examples:
        >>> class Decay(pps.AbstractSignal):
        ...     rate: float
        ...     def __call__(self, n):
        ...         return jnp.exp(-self.rate * n)
        >>> print(round(float(pps.crb(Decay(0.1), pps.GaussianNoise(1.0), 100).rate), 3))
        0.004
    """

    unknowns: ClassVar[tuple[str, ...] | None] = None
    """The fields to estimate and bound. None: those that are declared as floats."""

    @abc.abstractmethod
    def __call__(self, n: Float[Array, " samples"]) -> Array:
        """The noiseless samples at the indices `n`, real or complex, with time last."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes that every unknown shares."""
        return ()

    def check_precision(self, num_samples: int) -> None:
        """Raise if the floats in use cannot hold this waveform."""

    def unknown_values(self) -> dict[str, Array]:
        """The unknown parameters by name."""
        fields = dataclasses.fields(self)
        names = self.unknowns or [x.name for x in fields if _is_unknown(x, getattr(self, x.name))]
        return {name: widen(getattr(self, name)) for name in names}

    def __add__(self, other: "AbstractSignal") -> "SignalSum":
        if not isinstance(other, AbstractSignal):
            return NotImplemented
        terms = (s.signals if isinstance(s, SignalSum) else (s,) for s in (self, other))
        return SignalSum([signal for term in terms for signal in term])

    def with_values(self, values: dict[str, Any]) -> Self:
        """A copy with these fields replaced, unchecked."""
        return eqx.tree_at(lambda s: [getattr(s, k) for k in values], self, list(values.values()))

    def as_vector(self) -> tuple[Array, Callable[[Array], Self]]:
        """The unknowns as one vector, and the function that makes a signal from such a vector."""
        vector, unravel = ravel_pytree(self.unknown_values())
        return vector, lambda v: self.with_values(unravel(v))


def _is_unknown(field: dataclasses.Field, value: Any) -> bool:
    """By its declaration, so that 19200 means the same as 19200.0. Its value decides only if that
    is as vague as `Array`."""
    numbers = jax.tree.leaves(value, is_leaf=lambda part: not isinstance(part, list | tuple))
    if field.metadata.get("static") or not numbers or not all(map(eqx.is_array_like, numbers)):
        return False
    declared = str(field.type).lower()
    kinds = {np.dtype(getattr(x, "dtype", type(x))).kind for x in numbers}
    remedy = 'or name the unknowns in the class, as in unknowns = ("rate", "phase")'
    if "c" in kinds or ("complex" in declared and "float" not in declared):
        raise TypeError(f"the field {field.name!r} is complex: make it two real fields, {remedy}")
    says_float, says_whole = "float" in declared, bool(re.search(r"\b(u?int|bool)", declared))
    if says_float != says_whole:
        return says_float
    if kinds == {"b"}:
        return False
    if "f" not in kinds and np.ndim(value):
        raise TypeError(
            f"the field {field.name!r} holds integers, and may be known or not: "
            f"declare it as Float[Array, ...] or Int[Array, ...], {remedy}"
        )
    return True


def spread(value: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast a parameter, leaving a host value on the host."""
    return (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, shape)


def checked_coeffs(coeffs: ArrayLike) -> Any:
    """Coefficients as a parameter with at least one term."""
    values = parameter(coeffs)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError("coeffs must have shape (..., order + 1), such as [u0, u1, u2]")
    return values


class PolynomialPhase(AbstractSignal):
    r"""A chirp: $A\,e^{2\pi j \sum_k u_k n^k}$, or its real part. Call it on sample indices.

    Args:
        coeffs: $u$, ascending, (..., order + 1), in cycles per sample^k. Leading axes are a batch.
        amplitude: $A$, for all or for each.
        real: Whether it is a cosine.

    Examples:
        >>> print(pps.PolynomialPhase([0.0, 0.5], real=True)(np.arange(3)).round(6))
        [ 1. -1.  1.]
    """

    coeffs: Float[Array, "*batch terms"]
    amplitude: Float[Array, "*batch"]
    real: bool = eqx.field(static=True)

    def __init__(self, coeffs: Any, amplitude: Any = 1.0, real: bool = False) -> None:
        coeffs = checked_coeffs(coeffs)
        amplitude = parameter(amplitude)
        batch = np.broadcast_shapes(coeffs.shape[:-1], amplitude.shape)
        self.coeffs = spread(coeffs, (*batch, coeffs.shape[-1]))
        self.amplitude = spread(amplitude, batch)
        self.real = real

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.coeffs.shape[:-1]

    @own_settings
    def phase(self, n: ArrayLike) -> Float[Array, "*batch samples"]:
        """The phase at the indices `n`, in cycles."""
        return phase_of(widen(self.coeffs), widen(n))

    @in_float64
    @own_settings
    def __call__(self, n: ArrayLike) -> Array:
        return widen(self.amplitude)[..., None] * carrier(self.phase(n), self.real)


class SignalSum(AbstractSignal):
    """Several signals at once; `a + b` makes one too. `crb` then gives their joint bound.

    Args:
        signals: Models with the same batch axes.

    Examples:
        >>> both = pps.PolynomialPhase([0.0, 0.1]) + pps.PolynomialPhase([0.0, 0.3], 0.5)
        >>> pps.crb(both, pps.GaussianNoise(1.0), 100).signals[1].coeffs.shape
        (2,)
    """

    signals: tuple[AbstractSignal, ...]

    def __init__(self, signals: Sequence[AbstractSignal]) -> None:
        self.signals = tuple(signals)
        if not self.signals or not all(isinstance(s, AbstractSignal) for s in self.signals):
            raise TypeError(f"signals must be a list of signal models, not {signals!r}")
        shapes = {signal.batch_shape for signal in self.signals}
        if len(shapes) > 1:
            raise ValueError(f"signals must have the same batch axes, not {sorted(shapes)}")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.signals[0].batch_shape

    @own_settings
    def __call__(self, n: ArrayLike) -> Array:
        return jnp.sum(jnp.stack([signal(widen(n)) for signal in self.signals]), axis=0)

    def unknown_values(self) -> dict[str, Array]:
        """Named as in "0.amplitude"."""
        each = enumerate(signal.unknown_values() for signal in self.signals)
        return {f"{k}.{name}": value for k, values in each for name, value in values.items()}

    def with_values(self, values: dict[str, Any]) -> Self:
        signals = list(self.signals)
        for key, value in values.items():
            place, name = key.split(".", 1)
            signals[int(place)] = signals[int(place)].with_values({name: value})
        return eqx.tree_at(lambda total: total.signals, self, tuple(signals))
