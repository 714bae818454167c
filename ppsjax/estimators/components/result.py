"""From the fitted pulses of one record to the `Parts` that users get."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ...engines import smoothing
from ...engines.lattice import MAX_ORDER
from ...models.aliasing import reduce_coeffs
from ...models.noise import AbstractNoise
from ...models.numerics import wrap
from ...runtime.batching import choose, take
from ..polynomial.judging.wander import ANY_LAW, wander
from ..polynomial.result import with_status
from ..polynomial.shaping import curves
from ..polynomial.shaping.extraction import energy
from ..polynomial.shaping.pulse import PLAIN, Pulse
from ..polynomial.shaping.scene import Scene, noise_model
from ..records import Records
from ..status import Status, first_fault
from ..summary import Summarised
from .joint import Mixture, pooled


class Parts(Summarised):
    """The result of `decompose`. Components come strongest first, padded with absent ones.

    Examples:
        >>> n = np.arange(1024)
        >>> parts = pps.decompose(np.exp(0.5j * n) + 0.5 * np.exp(1j * (1.9 * n - 3e-4 * n**2)))
        >>> print(parts.count, parts.frequency.shape)
        2 (4, 1024)
    """

    present: Bool[Array, "*batch components"]
    """Which places hold a component."""
    waveform: Inexact[Array, "*batch components samples"]
    """Each component alone; real if the record is, and zero where it is absent."""
    envelope: Float[Array, "*batch components samples"]
    """Its amplitude; zero where it is absent."""
    frequency: Float[Array, "*batch components samples"]
    """In cycles per sample, from −1/2 to 1/2, or from 0 for a real record; NaN where absent."""
    frequency_std: Float[Array, "*batch components samples"]
    """Its standard deviation."""
    order: Int[Array, "*batch components"]
    """The degree of the phase; −1 where no polynomial of order 8 or less fits, or it is absent."""
    coeffs: Float[Array, "*batch components terms"]
    """As in `Fit`, with zeros past the order; NaN where the order is −1."""
    covariance: Float[Array, "*batch components terms terms"]
    """Of `coeffs`."""
    family: Int[Array, "*batch components"]
    """Harmonics share a family. Families count from 0, strongest first; −1 if absent."""
    harmonic: Int[Array, "*batch components"]
    """Its number in its family. A lone component is harmonic 1; 0 if absent."""
    extent: Int[Array, "*batch components 2"]
    """The samples [start, stop) that hold it."""
    residual: Inexact[Array, "*batch samples"]
    """The record less the waveforms, so with the offset still in it; NaN where a sample is."""
    offset: Inexact[Array, "*batch"]
    """A constant that was set aside, or 0."""
    noise: AbstractNoise
    """The noise model, with the parameters that were given or estimated."""
    complete: Bool[Array, "*batch"]
    """No further component was found. If it is false, raise `components`."""
    status: Status
    """What became of each record."""

    @property
    def count(self) -> Int[Array, "*batch"]:
        """How many components there are."""
        return jnp.sum(self.present, axis=-1)

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The record was usable, and holds at least one component that is more than noise."""
        return self.status == Status.OK

    @property
    def snr_db(self) -> Float[Array, "*batch components"]:
        """Each one's mean square amplitude over its extent, against the noise's whole power."""
        length = jnp.maximum(self.extent[..., 1] - self.extent[..., 0], 1).astype(float)
        power = jnp.sum(self.envelope**2, axis=-1) / length
        return 10 * jnp.log10(power / jnp.asarray(self.noise.power)[..., None])

    def _rows(self) -> list[dict[str, str]]:
        rows = []
        for k in np.flatnonzero(self.present):
            start, stop = self.extent[k]
            first, last = self.frequency[k, start], self.frequency[k, stop - 1]
            rows.append(
                {
                    "component": str(k),
                    "samples": f"{start}–{stop}",
                    "cycles per sample": f"{first:.4f} to {last:.4f}",
                    "order": str(self.order[k]) if self.order[k] >= 0 else "free",
                    "family": str(self.family[k]),
                    "harmonic": str(self.harmonic[k]),
                    "SNR (dB)": f"{self.snr_db[k]:.1f}",
                }
            )
        return rows or [{"component": "none"}]


class _Law(NamedTuple):
    """A phase law as users see it."""

    frequency: Array
    variance: Array
    order: Array
    coeffs: Array
    covariance: Array


def _law(pulse: Pulse, info: Array, pull: Array, terms: int, splines: bool) -> _Law:
    """`info` and `pull` are for a change of the phase."""
    size = len(info)
    extent, form = pulse.extent, pulse.phase_form
    n = jnp.arange(size, dtype=float)
    count = curves.MOST_DEGREE + 1 if splines else terms + 12
    modes = smoothing.modes(info, pull, extent, count)
    variances = (jnp.arange(count) <= form.degree).astype(float)
    if not splines:  # The order was given, and may be too low.
        variances = variances.at[:terms].add(
            wander(modes.amounts[terms:], terms - 1, ANY_LAW).excess
        )
    spread = modes.to_legendre(jnp.eye(count))
    slopes = jax.jvp(lambda n: smoothing.legendre(extent, n, count), (n,), (jnp.ones(size),))[1]

    inside = extent.holds(size).astype(float)
    own = smoothing.modes(inside, inside * pulse.phase, extent, count)
    legendre = own.to_legendre(own.amounts * (jnp.arange(count) <= form.degree))
    convert = smoothing.to_monomial(extent, terms - 1)
    rows = convert @ spread[:terms]
    polynomial = _Law(
        frequency=legendre @ slopes,
        variance=variances @ (spread.T @ slopes) ** 2,
        order=jnp.where(form.degree <= MAX_ORDER, form.degree, -1),
        coeffs=convert @ legendre[:terms],
        covariance=(rows * variances) @ rows.T,
    )

    def by_spline() -> _Law:
        spline = curves.law_spline(info, pull, extent)
        at = spline.knots.first[:, None] + np.arange(4)
        local = spline.covariance(form.stiffness)[at[:, :, None], at[:, None]]
        slope = spline.knots.slopes
        variance = jnp.sum(local * slope[:, :, None] * slope[:, None], axis=(1, 2))
        return polynomial._replace(
            frequency=pulse.frequency(), variance=variance, order=jnp.int32(-1)
        )

    return (
        jax.lax.cond(form.stiffness == PLAIN, lambda: polynomial, by_spline)
        if splines
        else polynomial
    )


def as_parts(
    record: Records, scene: Scene, mixture: Mixture, components: int, order: int | None
) -> Parts:
    """The strongest `components` of the mixture."""
    found, families = mixture
    terms = (MAX_ORDER if order is None else order) + 1

    def law_of(slot: Array) -> _Law:
        pulse = take(found.pulses, slot)
        return _law(
            pulse, *pooled(scene, mixture, slot).of_turn(pulse.envelope), terms, order is None
        )

    def if_present(slot: Array) -> _Law:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(law_of, slot))
        return jax.lax.cond(slot < found.count, law_of, lambda _: nothing, slot)

    slots = jnp.arange(len(families.leader))
    laws = jax.lax.map(if_present, slots)
    laws = choose(
        families.shares_law,
        jax.vmap(_scaled)(
            take(laws, families.leader),
            families.ratio(),
            found.pulses,
            take(found.pulses, families.leader),
        ),
        laws,
    )

    ranked = jnp.argsort(-jax.lax.stop_gradient(energy(found.pulses, scene)))[:components]
    pulses, laws, leader, harmonic = take(
        (found.pulses, laws, families.leader, families.harmonic), ranked
    )
    present = ranked < found.count
    first_of_family = jnp.argmax(leader[:, None] == leader, axis=1)
    family = jnp.cumsum(first_of_family == jnp.arange(components))[first_of_family] - 1

    inside = jax.vmap(lambda extent: extent.holds(scene.size))(pulses.extent) & present[:, None]
    frequency = wrap(laws.frequency)
    has_coeffs = present & (laws.order >= 0)
    waveform = pulses.waveform(scene.real)
    left = scene.y - waveform.sum(0)
    parts = Parts(
        present=present,
        waveform=waveform * record.scale,
        envelope=pulses.envelope * record.scale,
        frequency=jnp.where(inside, jnp.abs(frequency) if scene.real else frequency, jnp.nan),
        frequency_std=jnp.where(inside, jnp.sqrt(jnp.maximum(laws.variance, 1e-60)), jnp.nan),
        order=jnp.where(present, laws.order, -1),
        coeffs=jnp.where(has_coeffs[:, None], reduce_coeffs(laws.coeffs), jnp.nan),
        covariance=jnp.where(has_coeffs[:, None, None], laws.covariance, jnp.nan),
        family=jnp.where(present, family, -1).astype(jnp.int32),
        harmonic=jnp.where(present, harmonic, 0),
        extent=jnp.stack(pulses.extent, axis=-1).astype(jnp.int32),
        residual=jnp.where(scene.present, left * record.scale, jnp.nan),
        offset=found.background.offset * record.scale,
        noise=noise_model(scene, found.background, left).rescaled(record.scale),
        complete=found.count <= components,
        status=Status(jnp.int32(Status.OK)),
    )
    parts = with_status(parts, record, first_fault((found.count == 0, Status.NO_SIGNAL)))
    absent = {"waveform": 0, "envelope": 0, "order": -1, "family": -1}
    unusable = record.fault != Status.OK
    return dataclasses.replace(
        parts,
        **{k: jnp.where(unusable, v, getattr(parts, k)) for k, v in absent.items()},  # type: ignore[arg-type]
    )


def _scaled(law: _Law, ratio: Array, pulse: Pulse, leader: Pulse) -> _Law:
    """A harmonic's law from its leader's."""
    middle = ((pulse.extent.start + pulse.extent.stop) / 2).astype(int)
    coeffs = (ratio * law.coeffs).at[0].add((pulse.phase - ratio * leader.phase)[middle])
    return _Law(
        ratio * law.frequency, ratio**2 * law.variance, law.order, coeffs, ratio**2 * law.covariance
    )
