"""The entry point for all that a record holds."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ...engines.curves import SMOOTH
from ...engines.peak import band_or_all
from ...models.checks import require_integer
from ...models.noise import AbstractNoise, GaussianNoise, require_noise
from ...runtime.compiling import compiled
from ...runtime.precision import in_float64
from ...runtime.staging import Cost
from ..arguments import as_band, as_parameters, as_samples, require_broadcast
from ..calling import call_on_records, padded
from ..limits import require_length
from ..records import Inputs, Records, prepare
from .model import Mixture, Scene
from .proposals import BLIND, NEAR_A_GUESS, Seed
from .refit import differentiable
from .result import Parts, as_parts
from .search import SEARCH_GROWTH, best_mixture, for_each, reviewed

MOST_COMPONENTS = 16
_SHORTEST = 32  # Samples. The spectrogram's shortest window is a quarter of this.
_RINGING = 1e-4  # Of its power: what lowering the rate of a sharp pulse leaves at the edges.


class _Request(eqx.Module):
    components: int = eqx.field(static=True)
    order: int | None = eqx.field(static=True)
    whitens: bool = eqx.field(static=True)
    band: Array | np.ndarray


@in_float64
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
    polynomial whose order comes from the data or, where none fits, a smooth curve. Harmonics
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
    parts = call_on_records(_decompose, inputs, request, Cost(1, SEARCH_GROWTH))
    return _trimmed(parts, y.shape[-1]) if inputs.samples.shape != y.shape else parts


def _trimmed(parts: Parts, length: int) -> Parts:
    """The parts without their padding. For direct calls."""
    names = ("waveform", "envelope", "frequency", "frequency_std", "residual")
    cut = {name: np.asarray(getattr(parts, name))[..., :length] for name in names}
    return dataclasses.replace(parts, **jax.device_put(cut))


def _decompose(inputs: Inputs, request: _Request) -> Parts:
    """A flat batch, by two programs that compile side by side."""

    def described(best: tuple[Mixture, Array]) -> Parts:
        return for_each(_described, (inputs, best), (request,))

    return described(for_each(_searched, (inputs,), (request,), then=described))


def _scene(inputs: Inputs, request: _Request) -> tuple[Records, Scene]:
    order = request.order
    record = prepare(*inputs, least=_SHORTEST // 2)
    degrees = (1, SMOOTH) if order is None else (order, order)
    offsets = order != 0
    return record, Scene.of(record, request.band, degrees, request.whitens, offsets)


def _searched(inputs: Inputs, request: _Request) -> tuple[Mixture, Array]:
    """It looks for one more than was asked, so that the strongest are kept and the user is told."""
    scene = jax.lax.stop_gradient(_scene(inputs, request)[1])
    return best_mixture(scene, request.components + 1, BLIND, None)


def _described(inputs: Inputs, best: tuple[Mixture, Array], request: _Request) -> Parts:
    record, scene = _scene(inputs, request)
    found = reviewed(jax.lax.stop_gradient(scene), *best)
    found = found._replace(mixture=differentiable(scene, found.mixture))
    return as_parts(record, scene, found, request.components, request.order)


@functools.partial(compiled, effort="least")
def decompose_near(y: Array, guess: Seed, degrees: Array, order: int | None) -> Parts:
    """The one chirp that is roughly known, in a complex record in white noise. Its phase has a
    degree between the two `degrees`."""
    record = prepare(y, GaussianNoise(), None, None, least=_SHORTEST // 2)
    scene = Scene.of(record, band_or_all(None), degrees, whitens=False, offsets=False)
    scene = dataclasses.replace(scene, least_noise=_RINGING)
    found = reviewed(scene, *best_mixture(scene, 1, NEAR_A_GUESS, guess))
    return as_parts(record, scene, found, 1, order)
