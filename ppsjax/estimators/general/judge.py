"""The verdict on the fit of any model: is there a signal, does the model describe it, and is any
other answer nearly as likely?"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ...models.noise import AbstractNoise
from ...models.numerics import abs2, channels, scaled, turned_back
from ...models.sums import total, totals
from ...runtime.tracing import frozen
from ..records import Records
from ..verdict.baseband import Baseband, baseband, samples_in
from ..verdict.competitors import TWIN_RISK, has_competitor
from ..verdict.detection import FALSE_ALARM, stands_out
from ..verdict.findings import Findings
from ..verdict.lock import incoherence
from ..verdict.residuals import colour_under, log_ratio_in_colour
from .climb import Summit
from .cover import Cover
from .errors import covariance_of_fit, noise_in
from .family import Family, Point
from .local import as_recorded
from .plan import Plan
from .rivals import rival_of
from .search import Peaks, limited

_FAINTEST = 1e-12  # Of the waveform's power: samples below this say nothing of the signal.


class Verdict(NamedTuple):
    """In the units of `Records.samples`, which are divided by `Records.scale`."""

    covariance: Float[Array, "unknowns+2 unknowns+2"]  # Of the point, and of the gain's two parts.
    noise: AbstractNoise
    log_likelihood: Array
    statistic: Array  # The log of the likelihood ratio against noise alone.
    misfit: Array  # The factor by which the bound was widened.
    code: Array  # The status.
    base: Baseband | None  # None if the record was dismissed at a glance.
    error: Array  # The residual.

    def covariance_of(self, slopes: Array) -> Array:
        """Of quantities with these slopes in the point and the gain."""
        exists = jnp.all(jnp.isfinite(self.covariance))
        return jnp.where(exists, slopes @ jnp.where(exists, self.covariance, 0) @ slopes.T, jnp.inf)


def _levelled(family: Family, y: Array, wave: Array, weights: Array) -> Baseband:
    """The record over the fitted waveform, whose envelope goes into the weights."""
    power = abs2(wave)
    least = _FAINTEST * jax.lax.stop_gradient(jnp.max(power)) + jnp.finfo(power.dtype).tiny
    inverse = jax.lax.rsqrt(jnp.maximum(power, least))
    weights *= jnp.where(power > least, power, 0) / (least / _FAINTEST)
    base = baseband(scaled(inverse, y), scaled(inverse, wave), weights)
    if jnp.iscomplexobj(y) or not family.is_real:
        return base
    # A real model has no quadrature. The tests expect a complex residual, so both parts get half.
    left = (base.samples.real - base.amplitude) / 2
    samples = jax.lax.complex(base.amplitude + left, left)
    return base._replace(samples=samples, variance=base.variance / 2)


def _is_detected(
    record: Records,
    family: Family,
    cover: Cover,
    base: Baseband,
    false_alarm: ArrayLike,
    statistic: Array,
) -> Array:
    samples = samples_in(base, record.real)
    # In a short record a peak's sharpness grows faster than its statistic.
    height = samples * jnp.expm1(jnp.minimum(statistic / samples, 1))
    log_peaks = cover.log_peaks(height)
    if record.real and family.is_real:  # The gain has one degree of freedom, and not two.
        log_peaks -= jnp.log(jnp.pi * jnp.maximum(height, 1)) / 2
    return stands_out(statistic, log_peaks, false_alarm)


def dismissed(
    record: Records, family: Family, plan: Plan, point: Point, false_alarm: Any
) -> tuple[Summit, Verdict, Array]:
    """The verdict of no signal on a template, and whether the peak beside it may still be one."""
    y, weights, wave = limited(record), record.weights, family.wave(point)
    along, across, energy = totals(
        *channels(scaled(weights, turned_back(y, wave))), weights * abs2(wave)
    )
    gain = (
        jax.lax.complex(along, across) / energy * (2 if record.real and not family.is_real else 1)
    )
    base = _levelled(family, y, gain * wave, weights)
    error = record.samples - as_recorded(gain * wave, y)
    noise = noise_in(record, error, family.unknowns + 2).model
    verdict = Verdict(
        covariance=jnp.full((family.unknowns + 2,) * 2, jnp.inf),
        noise=noise,
        log_likelihood=total(weights * noise.log_prob(error)),
        statistic=base.log_ratio,
        misfit=jnp.ones(()),
        code=Findings(may_be_noise=True).code(),
        base=None,
        error=error,
    )
    # The nearest template keeps the share `assured` of a peak's power, so the peak explains at most
    # this share of the record. If that is most of it, the bound is too loose to dismiss anything.
    samples = samples_in(base, record.real)
    explained = -jnp.expm1(-base.log_ratio / samples) / (plan.assured or 1)
    highest = -samples * jnp.log1p(-jnp.minimum(explained, 0.99))
    is_promising = _is_detected(record, family, plan.cover, base, false_alarm, highest)
    top = Summit(point, gain, jnp.array(False), jnp.eye(family.unknowns))
    return top, verdict, is_promising | (explained > 0.5)


def judge(
    record: Records,
    family: Family,
    cover: Cover,
    top: Summit,
    peaks: Peaks | None,
    false_alarm: ArrayLike | None,
) -> Verdict:
    """`peaks` are what the search found, if there was one."""
    y, weights = record.samples, record.weights
    rows = family.wave_and_slopes(top.point)
    wave = top.gain * rows[0]
    error = y - as_recorded(wave, y)
    noise = noise_in(record, error, family.unknowns + 2)
    base = _levelled(family, y, wave, noise.trust)
    colour = colour_under(wave, y, error, noise.trust)
    covariance, exists, misfit = covariance_of_fit(
        record, family, rows, top.gain, noise, base, colour.factor
    )

    # Impulses are clipped for detection, so that one of them cannot pass for a signal.
    heard = base if record.gaussian else _levelled(family, limited(record), wave, weights)
    statistic = log_ratio_in_colour(heard, colour, record.real)

    false_alarm = FALSE_ALARM if false_alarm is None else false_alarm
    is_detected = functools.partial(_is_detected, record, family, cover, heard, false_alarm)

    has_rival = jnp.array(False)
    if peaks is not None:
        rival = rival_of(*frozen((top, peaks, record, family, cover, misfit)))
        # A peak of the noise is no rival: the test of detection has allowed for those.
        has_rival = rival.is_an_alias | is_detected(statistic + rival.log_odds)
        has_rival &= has_competitor(rival.log_odds, jnp.maximum(false_alarm, TWIN_RISK))

    code = Findings(
        may_be_noise=~is_detected(statistic),
        is_at_an_edge=top.is_at_an_edge,
        has_lost_lock=incoherence(jax.lax.stop_gradient(base)) > 1,
        has_twin=has_rival | ~exists,
    ).code()
    log_likelihood = total(weights * noise.model.log_prob(error))
    covariance = jnp.where(exists, covariance, jnp.inf)
    return Verdict(covariance, noise.model, log_likelihood, statistic, misfit, code, base, error)
