"""The entry point for all that a record holds."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...engines.peak import band_or_all, band_passed
from ...models.aliasing import phase_of
from ...models.checks import require_integer
from ...models.noise import AbstractNoise, GaussianNoise, require_noise
from ...models.numerics import abs2
from ...runtime.batching import one_by_one
from ...runtime.compiling import compiled
from ...runtime.staging import each_on_the_host, from_the_host
from ...runtime.tracing import X64_REMEDY, widest_float
from ..arguments import as_band, as_parameters, as_samples, require_broadcast
from ..calling import call_staged, padded
from ..polynomial.limits import require_length
from ..polynomial.refine import demodulate
from ..polynomial.search import dechirp
from ..polynomial.shaping import extraction
from ..polynomial.shaping.curves import Laws
from ..polynomial.shaping.extraction import OWN, RIDGES, Found, Plan, Try
from ..polynomial.shaping.scene import Scene
from ..polynomial.shaping.seeds import Seed
from ..records import Inputs, prepare
from . import harmonics, joint
from .result import Parts, as_parts

MOST_COMPONENTS = 16
_SHORTEST = 32  # Samples. The spectrogram's shortest window is a quarter of this.
_HARMONIC, _LINEAR = range(2)  # Our own kinds of seed.
_LONGEST_DECHIRP = 2048  # Its cost grows as the square of the length.
_DECHIRP_SWEEP = 0.3  # Cycles per sample. Faster chirps are left to the ridges.
_DECHIRP_LOG_ODDS = 16.0  # The best linear chirp in noise gives about 13.


class _Request(eqx.Module):
    components: int = eqx.field(static=True)
    order: int | None = eqx.field(static=True)
    whitens: bool = eqx.field(static=True)
    band: Array | np.ndarray


def decompose(
    y: ArrayLike,
    components: int = 4,
    order: int | None = None,
    noise: AbstractNoise | None = None,
    *,
    band: ArrayLike | tuple[float, float] | None = None,
) -> Parts:
    r"""Separate each record into chirps, $\sum_k A_k(n)\,e^{2\pi j\theta_k(n)}$, and noise.

    It finds how many there are, and gives each its own extent, envelope and frequency law: a
    polynomial whose order comes from the data or, where none fits, a penalised spline. Harmonics
    are recognised, and share one law.

    Args:
        y: The records, (..., samples), real or complex. NaN marks a missing sample.
        components: The most to return, from 1 to 16.
        order: The degree of every phase. Chosen for each component if left out.
        noise: A noise model, as for `estimate`. With none, Gaussian noise of any colour.
        band: (low, high) in cycles per sample. It then looks only there.

    Returns:
        The `Parts`, with the leading axes of `y`. Bad data does not raise: see `ok` and `status`.

    Examples:
        >>> n = np.arange(1024)
        >>> parts = pps.decompose(np.exp(0.5j * n) + 0.5 * np.exp(1j * (1.9 * n - 3e-4 * n**2)))
        >>> print(parts.count, parts.envelope[:2, 100].round(1))
        2 [1.  0.5]
    """
    y = as_samples(y, "y", ("samples",))
    components = require_integer("components", components, 1, MOST_COMPONENTS)
    if widest_float() == np.float32:
        raise ValueError(f"decompose needs float64 to hold a phase: {X64_REMEDY}")
    checked = require_length(1 if order is None else order, y.shape)
    if y.shape[-1] < _SHORTEST:
        raise ValueError(
            f"decompose needs at least {_SHORTEST} samples along the last axis, but y has shape "
            f"{y.shape}; use estimate for so short a record"
        )
    whitens = noise is None or band is not None
    noise = GaussianNoise() if noise is None else noise
    require_noise(noise)
    require_broadcast("noise", noise, y.shape[:-1])
    request = _Request(
        components,
        None if order is None else checked,
        whitens,
        band_or_all(as_band(band, not jnp.iscomplexobj(y))),
    )

    inputs, _ = padded(Inputs(y, as_parameters(noise), None, None))
    parts = call_staged(_decompose_all, inputs, request)
    return _trimmed(parts, y.shape[-1]) if inputs.samples.shape != y.shape else parts


def _trimmed(parts: Parts, length: int) -> Parts:
    """The parts without their padding. For direct calls."""
    names = ("waveform", "envelope", "frequency", "frequency_std", "residual")
    cut = {name: np.asarray(getattr(parts, name))[..., :length] for name in names}
    return dataclasses.replace(parts, **jax.device_put(cut))


def _decompose_all(inputs: Inputs, request: _Request) -> Parts:
    """A flat batch. A CPU takes one record at a time, so each takes only the steps it needs."""
    if from_the_host(inputs, request):
        return each_on_the_host(lambda record: _decompose(record, request), inputs)
    return one_by_one(
        lambda record: _decompose(record, request), inputs, widest=2**16 // inputs.samples.shape[-1]
    )


@functools.partial(compiled, large=True)
def _decompose(inputs: Inputs, request: _Request) -> Parts:
    """One record."""
    order = request.order
    record = prepare(*inputs, least=_SHORTEST // 2)
    scene = Scene.of(record, request.band, request.whitens, offsets=order is None or order >= 2)
    laws = Laws.of(order)

    fixed = jax.lax.stop_gradient(scene)
    tries = (Try(OWN, _HARMONIC), *RIDGES, Try(OWN, _LINEAR))
    own_seed = functools.partial(_own_seed, fixed)
    # One more is looked for than was asked, so that the strongest are kept and the user is told.
    plan = Plan(request.components + 1, tries, lambda _: laws, own_seed, least_tries=1)
    mixture = joint.choose_forms(fixed, extraction.extract(fixed, plan), laws)
    return as_parts(record, scene, joint.polish(scene, mixture, laws), request.components, order)


def _own_seed(scene: Scene, found: Found, kind: Array) -> tuple[Seed, Array]:
    """A seed, and whether its law is known beforehand."""
    seeds = (harmonics.guess, _linear_chirp)
    return jax.lax.switch(kind, seeds, scene, found), kind == _HARMONIC


def _linear_chirp(scene: Scene, found: Found) -> Seed:
    """The coherent search, which finds a linear chirp some decibels below any ridge."""
    span = scene.span()
    if scene.size > _LONGEST_DECHIRP:
        return Seed(jnp.zeros(scene.size), span, span.length, jnp.array(False))
    left = scene.weights * (found.left - found.background.offset)
    band = jnp.maximum(scene.band, 0) if scene.real else scene.band
    coeffs = dechirp.dechirp(band_passed(left, band), _DECHIRP_SWEEP)
    middle = coeffs[1] + coeffs[2] * (span.start + span.stop)
    phase = phase_of(coeffs.at[1].add(-jnp.rint(middle)), jnp.arange(scene.size, dtype=float))
    log_odds = abs2(jnp.sum(demodulate(left, coeffs))) / (jnp.sum(abs2(left)) + 1e-30)
    return Seed(phase, span, 2 * span.length, log_odds > _DECHIRP_LOG_ODDS)
