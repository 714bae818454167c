"""The default for arrays: add the sensors coherently, then polish the likelihood."""

import functools
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...engines.linalg import block_sums
from ...engines.peak import analytic
from ...engines.polish import polish
from ...models import basis
from ...models.noise import GaussianNoise
from ...models.numerics import abs2, phasor
from ...runtime.batching import each
from ..polynomial.refine import climb
from ..polynomial.search.plan import search_slow
from ..records import Records
from .locate import centred, locate, wavenumbers
from .method import START_GROWTH, AbstractArrayMethod, ArrayCandidate, Geometry

_BEAM_BLOCKS = 8  # Within one, the wavenumber drifts by less than a beam.


def _strongest_beam(z: Array, weights: Array, geometry: Geometry) -> tuple[Array, Array]:
    """The output and weight of the strongest beam. As the frequency sweeps the wavenumber does
    too, so the beam's wavenumber may drift linearly."""
    length = z.shape[-1]
    _, reach = centred(geometry, weights)
    slopes = wavenumbers(geometry)
    count = len(slopes)
    blocks = min(_BEAM_BLOCKS, length)
    power = block_sums(abs2(phasor(-slopes[:, None] * reach) @ (z * weights)), blocks)
    drifts = jnp.arange(-(count // 4), count // 4 + 1) * 2  # Grid steps over the record.
    steps = jnp.rint(drifts[:, None] * ((jnp.arange(blocks) + 0.5) / blocks - 0.5)).astype(int)
    paths = (jnp.arange(count)[:, None, None] + steps) % count
    middle, drift = jnp.divmod(jnp.argmax(power[paths, jnp.arange(blocks)].sum(-1)), len(drifts))
    sweep = drifts[drift] * (slopes[1] - slopes[0])
    path = slopes[middle] + sweep * jnp.linspace(-0.5, 0.5, length)
    mass = jnp.sum(weights, axis=0)
    beam = jnp.sum(z * weights * phasor(-reach[:, None] * path), axis=0)
    return beam / jnp.where(mass > 0, mass, 1), mass


def local_model(
    coeffs: Array, sine: Array, geometry: Geometry, length: int, exact: bool
) -> tuple[Callable[[Array], tuple[Array, Array]], Callable[[Array], tuple[Array, Array]]]:
    """Well-scaled parameters around a fit: the function from them to the phase and its autodiff
    Jacobian, and the function from them to coefficients and sine."""
    convert, n = basis.to_monomial(len(coeffs) - 1, length), jnp.arange(length, dtype=float)

    def unpack(x: Array) -> tuple[Array, Array]:
        return coeffs + convert @ x[:-1], sine + x[-1]

    def phase(x: Array) -> Array:
        return geometry.phase(*unpack(x), n, exact).ravel()

    return lambda x: (phase(x), jax.jacfwd(phase)(x)), unpack


class ArrayMaximumLikelihood(AbstractArrayMethod):
    """The default for arrays: add the sensors coherently, and maximise the likelihood.

    On a line it first tries the paper's model, a steady chirp on matched sensors: it estimates the
    chirp in the strongest beam, resolves its alias from the spatial phase, and polishes. Where that
    does not explain the record, and on any other array, it fits the direct path of a pulse, with
    true delays and a gain for each sensor. It skips missing samples and dead sensors.

    Args:
        exact_delays: Use true time delays in the paper's model too, not its first-order ones.
        plain: Look for no envelope, and on a line keep to the paper's model. It compiles sooner.

    Examples:
        >>> method = pps.ArrayMaximumLikelihood(exact_delays=True)
    """

    exact_delays: bool = eqx.field(default=False, static=True)
    plain: bool = eqx.field(default=False, static=True)

    skips_missing: ClassVar[bool] = True

    def models_exact_delays(self) -> bool:
        return self.exact_delays

    def fit(self, records: Records, order: int, geometry: Geometry) -> ArrayCandidate:
        fixed, plan = jax.lax.stop_gradient((records, geometry))
        z = analytic(fixed.samples)
        pieces = {"most": 2**16 // z[0].size, "growth": START_GROWTH}
        steer = functools.partial(_strongest_beam, geometry=plan)
        output, mass = each(steer, z, fixed.weights, **pieces)
        beam = Records(output, mass, GaussianNoise(), None, fixed.scale, fixed.fault)
        rough = search_slow(beam, order)

        def finish(record: Records, z: Array, beam: Records, rough: Array) -> ArrayCandidate:
            central = climb(rough, beam.samples, beam.weights, tolerance=2e-3)[0]
            start = locate(z, jax.lax.stop_gradient(record.weights), central, plan, record.real)
            model, unpack = local_model(
                start.coeffs, start.sine, geometry, record.length, self.exact_delays
            )
            y, weights = record.samples.ravel(), record.weights.ravel()
            x, amplitude = polish(
                model, jnp.zeros(order + 2), start.amplitude, y, weights, GaussianNoise(1.0)
            )
            return ArrayCandidate(*unpack(x), amplitude, start.ambiguity)

        return each(finish, records, z, beam, rough, **pieces)
