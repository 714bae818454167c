"""The `Fit` that users get."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, PyTree

from ...models.aliasing import PHASE_TOLERANCE, rounding_error
from ...models.noise import AbstractNoise
from ..status import Status, either, first_fault
from ..summary import Summarised, plus_minus
from ..verdict.covariance import with_rounding


class AbstractFit(Summarised):
    """What every fit of a chirp holds. Records with no usable data get NaN and a status."""

    coeffs: Float[Array, "*batch terms"]
    """u, ascending, in cycles per sample^k, about sample 0; or in the units of the `times`."""
    amplitude: Float[Array, "*batch"]
    """In the units of the samples. With an envelope, its root mean square over the extent."""
    noise: AbstractNoise
    """The noise model, with the parameters that were given or estimated."""
    covariance: Float[Array, "*batch terms terms"]
    """Of `coeffs`."""
    log_likelihood: Float[Array, "*batch"]
    """Of the record at the fit; for a filter, the marginal likelihood, to train on."""
    statistic: Float[Array, "*batch"]
    """The detector's log-likelihood ratio against noise alone. Larger is surer."""
    misfit: Float[Array, "*batch"]
    """One if the phase follows the polynomial. Otherwise the power of the slow phase residual over
    what the noise explains; `covariance` has been widened to match."""
    status: Status
    """What became of each record."""
    trace: PyTree
    """A filter's estimates sample by sample, if it was made with `trace=True`."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The fit belongs to a real signal, and its stated uncertainty holds."""
        return self.status == Status.OK

    @property
    def noise_variance(self) -> Float[Array, "*batch"]:
        """E|w|² over the whole band. Any other component counts as noise."""
        return self.noise.power

    @property
    def snr_db(self) -> Float[Array, "*batch"]:
        """`amplitude`² over `noise_variance`, in decibels."""
        return 20 * jnp.log10(self.amplitude) - 10 * jnp.log10(self.noise_variance)

    @property
    def std(self) -> Float[Array, "*batch terms"]:
        """The standard deviation of each coefficient."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    def for_float32(self) -> Self:
        """With the covariance and the status that hold once its numbers are rounded."""
        single = jnp.finfo(jnp.float32)
        levels = jnp.stack([self.amplitude**2, self.noise_variance])
        is_lost = rounding_error(self.coeffs, self._farthest(), jnp.float32) > PHASE_TOLERANCE
        is_lost |= (levels.max(0) > single.max) | (levels.max(0) < single.tiny / single.eps)
        code = either(self.status.code, first_fault((is_lost, Status.PRECISION_LIMIT)))
        covariance = with_rounding(self.covariance, self.coeffs)
        return dataclasses.replace(self, covariance=covariance, status=Status(code))

    def _farthest(self) -> Array:
        """The time, of those that the coefficients describe, that is farthest from zero."""
        return self.extent[..., 1]  # type: ignore[attr-defined]

    def _rows(self) -> list[dict[str, str]]:
        terms = {f"u{k}": plus_minus(*pair) for k, pair in enumerate(zip(self.coeffs, self.std))}
        return [terms | {"amplitude": f"{self.amplitude:.4g}", "SNR (dB)": f"{self.snr_db:.1f}"}]


class Fit(AbstractFit):
    """The result of `estimate`.

    Examples:
        >>> fit = pps.estimate(np.exp(2j * np.pi * 0.1 * np.arange(100)), order=1)
        >>> print(round(float(fit.coeffs[1]), 6), fit.extent, fit.ok)
        0.1 [  0 100] True
    """

    extent: Int[Array, "*batch 2"] = eqx.field(default=None)
    """The samples [start, stop) that hold the chirp. The fit describes only these."""
    offset: Inexact[Array, "*batch"] = eqx.field(default=None)
    """A constant that was set aside, or 0."""
    alone: Bool[Array, "*batch"] = eqx.field(default=None)
    """What is left holds no other component. If it is false, try `decompose`."""
    farthest_time: Float[Array, "*batch"] | None = None
    """The largest size of any of the `times`, if they were given."""

    def _farthest(self) -> Array:
        return super()._farthest() if self.farthest_time is None else self.farthest_time

    def _rows(self) -> list[dict[str, str]]:
        row = super()._rows()[0] | {"extent": "{}–{}".format(*self.extent)}
        return [row | {"alone": "yes" if self.alone else "no"}]
