"""Has the tracker kept up with the phase, and is that phase the signal's?"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...engines.linalg import block_sums
from ...models.numerics import TAU, abs2, phasor, turned_back
from ...models.sums import total
from ..verdict import receiver
from .evidence import Scans

_SIGMAS = 3.0
# A tracker that follows its model leaves at most this share of the signal's power across its phase,
# over a whole scan and over any part of it. One that is left behind leaves a half.
_ACROSS_SHARE = 0.18
_ACROSS_SHARE_OF_A_PART = 0.35
_PARTS = 4
_LEAST_ALONG = 0.35  # Of the signal's RMS amplitude. A Rayleigh signal in lock gives 0.89.
_HARMLESS = 0.5  # Of the variance of a track. With so much more, 95% intervals cover 89%.


def left_behind(scans: Scans, phase: Array, quantisation: float) -> Bool[Array, " batch"]:
    """Whether the samples, turned back by the tracked `phase`, still hold a signal that is not
    along it. `quantisation` is the mean square error, in rad², that the method always has."""
    weights = scans.weights
    if scans.amplitude is not None:  # A known amplitude of zero marks a sample as missing.
        weights = weights * (scans.amplitude != 0)
    z = jnp.where(weights > 0, scans.samples, 0)
    mass = total(weights) + 1e-30
    power = total(weights * abs2(z)) / mass

    # A signal too fast for the model passes for noise, but it still ties neighbours together.
    products = weights[:, 1:] * turned_back(z[:, 1:], z[:, :-1])
    tied = jnp.sqrt(total(products.real) ** 2 + total(products.imag) ** 2) / mass
    signal = jnp.maximum(power - scans.variance[:, 0], tied - 2 * power / jnp.sqrt(mass))
    signal = jnp.maximum(signal, 0)
    noise = power - signal

    turned = turned_back(z, phasor(phase / TAU))
    rows = jnp.stack([weights, weights * turned.imag**2, weights * abs2(z)])
    part_mass, part_across, part_power = block_sums(rows, min(_PARTS, z.shape[-1]))

    def too_far_across(mass: Array, across: Array, signal: Array, share: float) -> Array:
        excess = across - mass * noise[:, None] / 2
        chance = _SIGMAS * noise[:, None] * jnp.sqrt(mass / 2)
        return jnp.any(excess > (share + quantisation) * signal + chance, axis=-1)

    all_mass, all_across, all_signal = (
        x[:, None] for x in (mass, total(part_across), signal * mass)
    )
    part_signal = jnp.maximum(part_power - part_mass * noise[:, None], part_mass * signal[:, None])
    along = total(weights * turned.real) / mass
    expected = _LEAST_ALONG * math.exp(-quantisation) * jnp.sqrt(signal)
    told_sign = scans.amplitude is not None and jnp.any(scans.amplitude < 0, axis=-1)
    return (
        too_far_across(all_mass, all_across, all_signal, _ACROSS_SHARE)
        | too_far_across(part_mass, part_across, part_signal, _ACROSS_SHARE_OF_A_PART)
        | ((along < expected - jnp.sqrt(noise / mass)) & ~jnp.asarray(told_sign))
    )


def is_distorted(
    scans: Scans, phase: Array, step_variance: Array, quantisation: float
) -> Bool[Array, " batch"]:
    """Whether a fault of the receiver adds much to the error that the noise gives."""
    amplitude = 0.0 if scans.amplitude is None else jnp.abs(scans.amplitude)
    present = (scans.weights > 0) & (scans.amplitude is None or amplitude != 0)
    added = receiver.added_error(scans.samples, amplitude, phase, present)
    noise = (scans.variance / (2 * scans.power))[:, 0]  # Of one sample's phase.
    smoothed = noise * jnp.sqrt(step_variance / (step_variance + 4 * noise))
    return added > _HARMLESS * (smoothed + quantisation)
