"""The SNR of a scan whose amplitude and noise are both unknown.

Noise shows in the phase as scatter that the next sample undoes, which a walk's steps are not. A
bank of filters gives the likelihood of each SNR. Each holds the phase as one von Mises
distribution, so it needs no grid, and is as good at 40 dB as at 0.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev
from scipy.special import i0e

from ...models.numerics import TAU, abs2, horner, logarithm, magnitude
from ...runtime.batching import in_pieces
from ...runtime.scanning import scan

JUDGED_SAMPLES = 512
_SNRS = 10 ** (np.arange(-15.0, 46.0, 3.0) / 10)
# Of the given step variance. If the phase is calmer than that, the noise is no smaller for it.
_CALMER = np.array([1.0, 0.15, 0.01, 0.0])
_PLAUSIBLE = 4.0  # In log likelihood, below the best.
_ROUNDING = 1e-10  # Of the power. Magnitudes that vary less were made equal, and tell nothing.
_CLEAR = 0.1  # Of the power. More noise than this moves the magnitudes less than it should.
_UNDONE = 0.3  # Noise undoes a half of each change, and slow fading none.
_KNEE = 4.0


def _bessel_ratio(t: Any) -> Any:
    """I₀(x)·exp(−x)·√(1 + 2πx), where t takes x from 0 to ∞ as it goes from −1 to 1."""
    x = _KNEE * (1 + t) / (1 - t)
    return i0e(x) * np.sqrt(1 + TAU * x)


_BESSEL_RATIO = chebyshev.cheb2poly(chebyshev.chebinterpolate(_bessel_ratio, 12)).tolist()


def _scaled_bessel(x: Array) -> Array:
    """I₀(x)·exp(−x) to three digits, as a polynomial that vectorises."""
    return horner(_BESSEL_RATIO, (x - _KNEE) / (x + _KNEE)) * jax.lax.rsqrt(1 + TAU * x)


class _VonMises(NamedTuple):
    cosine: Array  # Of its mean.
    sine: Array
    concentration: Array


def _log_likelihoods(z: Array, snr: Array, step_variance: Array) -> Array:
    """Of the samples' angles given their magnitudes, (steps, snrs, batch). `z` is (batch, time), of
    unit power; `snr` is (snrs, batch), and `step_variance` (steps,)."""
    kept = jnp.exp(-step_variance / 2)[:, None, None]  # The mean cosine of a step.
    step = -jnp.expm1(-step_variance)[:, None, None] / (kept * (2 - kept**2))  # 1/concentration.

    def update(prior: _VonMises, sample: tuple[Array, ...]) -> tuple[_VonMises, Array]:
        cosine, sine, power = sample
        # About the concentration of one sample's likelihood, with a Rayleigh amplitude.
        x = power * snr
        seen = jnp.sqrt(4 * x**2 + np.pi * x * (1 - x) / (1 + x) + 1e-20)
        known = prior.concentration
        along, across = known * prior.cosine + seen * cosine, known * prior.sine + seen * sine
        joint = jnp.sqrt(along**2 + across**2 + 1e-20)

        # The evidence is I₀(joint)/I₀(known)/I₀(seen). Its exponent is written so as not to cancel.
        chord = (cosine - prior.cosine) ** 2 + (sine - prior.sine) ** 2
        exponent = -known * seen * chord / (joint + known + seen)
        ratio = _scaled_bessel(joint) / (_scaled_bessel(known) * _scaled_bessel(seen))
        predicted = _VonMises(along / joint, across / joint, joint / (1 / kept + step * joint))
        return predicted, exponent + logarithm(ratio)

    def add(state: tuple[_VonMises, Array], sample: tuple[Array, ...]) -> tuple[tuple, None]:
        belief, term = update(state[0], sample)
        return (belief, state[1] + term), None

    size = magnitude(z) + 1e-15
    samples = (z.real / size).T, (z.imag / size).T, abs2(z).T
    zero = jnp.zeros((len(step), *snr.shape), snr.dtype)
    return scan(add, (_VonMises(zero + 1, zero, zero), zero), samples)[0][1]


def _radial_scatter(z: Array) -> tuple[Array, Array]:
    """The mean square change of the magnitude, and whether it looks like the work of weak noise:
    the next sample then undoes half of each change."""
    is_pair = (z[:, 1:] != 0) & (z[:, :-1] != 0)
    changes = is_pair * jnp.diff(magnitude(z))
    energy = jnp.sum(changes**2, -1)
    undone = -jnp.sum(changes[:, 1:] * changes[:, :-1], -1)
    scatter = energy / jnp.maximum(jnp.sum(is_pair, -1, dtype=energy.dtype), 1)
    return scatter, (undone > _UNDONE * energy) & (scatter > _ROUNDING) & (scatter < _CLEAR)


def _noise_share(z: Array, step_variance: Array) -> Float[Array, " batch"]:
    """If the amplitude is steady, the magnitudes give the noise far better than the angles do. So
    that value stands, unless the angles plainly show more."""
    radial, is_steady = _radial_scatter(z)
    tried = jnp.broadcast_to(1 / (1 + _SNRS[:, None]), (len(_SNRS), len(z))).astype(radial.dtype)
    shares = jnp.vstack([radial.clip(_ROUNDING, _CLEAR), tried])

    steps = jnp.minimum(step_variance, 10) * _CALMER.astype(radial.dtype)
    scores = _log_likelihoods(z, 1 / shares - 1, steps).max(0)
    posterior_mean = jnp.sum(jax.nn.softmax(scores[1:], axis=0) * tried, axis=0)
    is_contradicted = (scores[0] < scores.max(0) - _PLAUSIBLE) & (posterior_mean > radial)
    return jnp.where(is_steady & ~is_contradicted, radial, posterior_mean)


def noise_share(z: Array, weights: Array, step_variance: Array) -> Float[Array, "batch 1"]:
    """The noise's share of the power of `z`, which is one, from its first samples."""
    weighted = (z * jnp.sqrt(weights + 1e-30) * (weights > 0))[:, :JUDGED_SAMPLES]
    return in_pieces(lambda piece: _noise_share(piece, step_variance), weighted, 64)[:, None]
