"""The `ModelFit` that users get."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from ...models.noise import AbstractNoise
from ...models.signal import AbstractSignal
from ...runtime.precision import in_float64
from ...runtime.tracing import own_settings, widen
from ..status import Status
from ..summary import Summarised, plus_minus
from ..verdict.covariance import with_rounding
from .family import Shapes, by_name, labels_of, vector_of


class ModelFit(Summarised):
    """The result of `fit_model`. Records with no usable data get NaN and a status.

    Examples:
        >>> class Decay(pps.AbstractSignal):
        ...     rate: float = 0.1
        ...     def __call__(self, t):
        ...         return jnp.exp(-self.rate * t)
        >>> y = 3 * np.exp(-0.02 * np.arange(100))
        >>> found = pps.fit_model(y, Decay(), {"rate": (0.001, 0.1)})
        >>> print(round(float(found.signal.rate), 6), round(float(found.gain), 6), found.ok)
        0.02 3.0 True
    """

    signal: Any
    """The model with the fitted values, which have the batch's axes."""
    gain: Inexact[Array, "*batch"]
    """The record is `gain` times the waveform, or the real part of that. It is real if both the
    model and the record are."""
    covariance: Float[Array, "*batch unknowns unknowns"]
    """Of the unknowns, in the order of the ranges."""
    noise: AbstractNoise
    """The noise model, with the parameters that were given or estimated."""
    snr_db: Float[Array, "*batch"]
    """The fitted signal's mean power over the noise's, in decibels."""
    log_likelihood: Float[Array, "*batch"]
    """Of the record at the fit."""
    statistic: Float[Array, "*batch"]
    """The detector's log-likelihood ratio against noise alone. Larger is surer."""
    misfit: Float[Array, "*batch"]
    """One if the record follows the model. Otherwise the power of the slow residual over what the
    noise explains; `covariance` has been widened to match."""
    status: Status
    """What became of each record."""
    shapes: Shapes = eqx.field(static=True)
    real: bool = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The fit belongs to a real signal, and its stated uncertainty holds."""
        return self.status == Status.OK

    @property
    def std(self) -> dict[str, Array]:
        """The standard deviation of each unknown, by name."""
        return by_name(jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1)), self.shapes)

    @in_float64
    @own_settings
    def waveform(self, times: ArrayLike) -> Inexact[Array, "*batch samples"]:
        """The fitted records, without their noise, at these times."""

        def of_one(vector: Array, gain: Array) -> Array:
            wave = gain * self.signal.with_values(by_name(vector, self.shapes))(widen(times))
            return wave.real if self.real else wave

        return jnp.vectorize(of_one, signature="(p),()->(n)")(widen(self._vector()), self.gain)

    def for_float32(self) -> Self:
        """With the covariance that holds once its numbers are rounded."""
        return dataclasses.replace(self, covariance=with_rounding(self.covariance, self._vector()))

    def _vector(self) -> Array:
        return vector_of(self.signal, self.shapes)

    def _by_record(self) -> Self:
        """The model's known fields have no batch axes, so its unknowns stand in for it."""
        is_a_model = isinstance(self.signal, AbstractSignal)
        return dataclasses.replace(self, signal=self._vector()) if is_a_model else self

    def _rows(self) -> list[dict[str, str]]:
        pairs = map(plus_minus, self.signal, np.sqrt(np.diag(self.covariance)))
        row = dict(zip(labels_of(self.shapes), pairs))
        return [row | {"SNR (dB)": f"{self.snr_db:.1f}", "statistic": f"{self.statistic:.1f}"}]
