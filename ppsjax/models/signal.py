"""Signal models: a waveform as a function of its parameters."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float

from .aliasing import PHASE_TOLERANCE, phase_of
from .checks import is_traced, parameter
from .numerics import X64_REMEDY, carrier, own_settings, widen, widest_float


class AbstractSignal(eqx.Module):
    """Subclass this, with a field for each parameter and a `__call__`, and `simulate`,
    `log_likelihood`, `crb` and `filter_parameters` all work on your model."""

    unknowns: ClassVar[tuple[str, ...] | None] = None
    """The fields to estimate and bound. None: every field that holds floats."""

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
        names = self.unknowns or tuple(
            field.name
            for field in dataclasses.fields(self)
            if not field.metadata.get("static") and _holds_floats(getattr(self, field.name))
        )
        return {name: widen(getattr(self, name)) for name in names}

    def with_values(self, values: dict[str, Any]) -> Self:
        """A copy with these fields replaced, unchecked."""
        return eqx.tree_at(lambda s: [getattr(s, k) for k in values], self, list(values.values()))

    def as_vector(self) -> tuple[Array, Callable[[Array], Self]]:
        """The unknowns as one vector, and the function that makes a signal from such a vector."""
        vector, unravel = ravel_pytree(self.unknown_values())
        return vector, lambda v: self.with_values(unravel(v))


def _holds_floats(value: Any) -> bool:
    return isinstance(value, float) or eqx.is_inexact_array(value)


def spread(value: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast a parameter, leaving a host value on the host."""
    return (jnp if isinstance(value, jax.Array) else np).broadcast_to(value, shape)


def checked_coeffs(coeffs: ArrayLike) -> Any:
    """Coefficients as a parameter with at least one term."""
    values = parameter(coeffs)
    if values.ndim == 0 or values.shape[-1] == 0:
        raise ValueError("coeffs must have shape (..., order + 1), such as [u0, u1, u2]")
    return values


def require_float32_holds(coeffs: Any, num_samples: int) -> None:
    """Raise if x64 is off and rounding these coefficients would spoil the phase."""
    if widest_float() == np.float32 and not is_traced(coeffs):
        reach = np.abs(np.asarray(coeffs)) @ float(num_samples) ** np.arange(coeffs.shape[-1])
        if np.max(reach) * 2.0**-24 > PHASE_TOLERANCE:
            raise ValueError(f"float32 cannot hold {np.max(reach):.3g} cycles: {X64_REMEDY}")


class PolynomialPhase(AbstractSignal):
    """A·exp(2πj Σ u_k n^k), or A·cos(2π Σ u_k n^k) if `real`.

    `coeffs` is u, ascending, in cycles per sample^k. Leading axes are a batch.
    """

    coeffs: Float[Array, "*batch terms"]
    amplitude: Float[Array, "*batch"]
    real: bool = eqx.field(static=True)

    def __init__(self, coeffs: Any, amplitude: Any = 1.0, real: bool = False) -> None:
        coeffs, amplitude = checked_coeffs(coeffs), parameter(amplitude)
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

    @own_settings
    def __call__(self, n: ArrayLike) -> Array:
        return widen(self.amplitude)[..., None] * carrier(self.phase(n), self.real)

    def check_precision(self, num_samples: int) -> None:
        require_float32_holds(self.coeffs, num_samples)
