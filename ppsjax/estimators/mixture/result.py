"""From the mixture of one record to the `Parts` that users get."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ...engines.lattice import MAX_ORDER
from ...models.aliasing import positive_frequency, reduce_coeffs
from ...models.noise import AbstractNoise
from ...models.numerics import wrap
from ...runtime.batching import take
from ..digits import order_in_words
from ..records import Records, with_status
from ..status import Status, first_fault
from ..summary import Summarised
from ..verdict.covariance import with_rounding
from ..verdict.findings import Findings
from . import harmonics
from .intervals import Doubt, frequency_of, polynomial_of
from .model import NO_LEADER, Component, Scene
from .score import noise_model
from .search import Found
from .verdict import may_change_over, stand_apart


class Parts(Summarised):
    """The result of `decompose`. Chirps come strongest first, then any bursts, then absent places.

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
    """In cycles per sample, from −1/2 to 1/2, or from 0 for a real record; NaN where absent,
    and for a burst."""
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
        """The record holds a component, each is more than noise, and their intervals hold."""
        return self.status == Status.OK

    @property
    def snr_db(self) -> Float[Array, "*batch components"]:
        """Each one's mean square amplitude over its extent, against the noise's whole power."""
        length = jnp.maximum(self.extent[..., 1] - self.extent[..., 0], 1).astype(float)
        power = jnp.sum(self.envelope**2, axis=-1) / length
        return 10 * jnp.log10(power / jnp.asarray(self.noise.power)[..., None])

    def for_float32(self) -> "Parts":
        """With the covariance that holds once its numbers are rounded."""
        return dataclasses.replace(self, covariance=with_rounding(self.covariance, self.coeffs))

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
                    "order": order_in_words(self.order[k], first),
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


def _laws(scene: Scene, components: Component, doubts: Doubt, order: int | None) -> _Law:
    """A harmonic has its leader's order and uncertainty, besides its own."""
    form = components.form
    is_tied = form.leader != NO_LEADER
    degree = form.law  # The priors' first rows are the polynomials.
    for _ in range(2):  # A leader may since have been tied.
        degree = jnp.where(is_tied & (form.law == 0), degree[form.leader], degree)

    def one(given: tuple[Component, Array, Doubt]) -> _Law:
        own, degree, doubt = given
        highest = MAX_ORDER if order is None else order
        coeffs, covariance, _ = polynomial_of(own, degree, highest, order is not None, doubt.extra)
        beat = jnp.average(doubt.beat, weights=own.envelope() ** 2 + 1e-300)
        covariance += jnp.diag(beat * (np.arange(highest + 1) == 1))
        return _Law(*frequency_of(scene, own, doubt), degree, coeffs, covariance)

    laws = jax.lax.map(one, (components, degree, doubts))
    leaders = take(laws, form.leader)
    square = (is_tied * form.ratio**2)[:, None]
    own_share = ~is_tied[:, None, None] | (np.indices(laws.covariance.shape[1:]).sum(0) == 0)
    return laws._replace(
        variance=laws.variance + square * leaders.variance,
        order=jnp.where(degree <= MAX_ORDER, degree, -1),
        covariance=own_share * laws.covariance + square[:, None] * leaders.covariance,
    )


def as_parts(
    record: Records, scene: Scene, outcome: Found, components: int, order: int | None
) -> Parts:
    """The strongest `components` of the mixture."""
    is_noise = outcome.is_burst & ~stand_apart(*jax.lax.stop_gradient((scene, outcome.mixture)))
    mixture = outcome.mixture.without(outcome.is_narrow | is_noise)
    found = mixture.components
    energy = jax.lax.stop_gradient(found.energy)
    ranked = jnp.lexsort((-energy, outcome.is_burst | ~found.present))[:components]
    kept, laws, (leader, harmonic) = take(
        (
            found,
            _laws(scene, found, outcome.doubt, order),
            harmonics.numbered(jax.lax.stop_gradient(found)),
        ),
        ranked,
    )
    present = kept.present & (record.fault == Status.OK)
    first_of_family = jnp.argmax(leader[:, None] == leader, axis=1)
    family = jnp.cumsum(first_of_family == jnp.arange(components))[first_of_family] - 1

    extent = jax.lax.stop_gradient(kept).heard()
    inside = extent.holds(scene.size) & present[:, None]
    frequency = wrap(laws.frequency)
    is_chirp = present & ~outcome.is_burst[ranked]
    has_frequency = inside & is_chirp[:, None]
    has_coeffs = is_chirp & (laws.order >= 0)
    coeffs = laws.coeffs
    if scene.real:
        coeffs = jax.vmap(positive_frequency)(coeffs, kept.extent.start, kept.extent.stop - 1)
    waveform = inside * kept.waveform
    left = scene.y - waveform.sum(0)
    offset = mixture.background.offset
    parts = Parts(
        present=present,
        waveform=waveform * record.scale,
        envelope=inside * kept.envelope() * record.scale,
        frequency=jnp.where(
            has_frequency, jnp.abs(frequency) if scene.real else frequency, jnp.nan
        ),
        frequency_std=jnp.where(
            has_frequency, jnp.sqrt(jnp.maximum(laws.variance, 1e-60)), jnp.nan
        ),
        order=jnp.where(is_chirp, laws.order, -1),
        coeffs=jnp.where(has_coeffs[:, None], reduce_coeffs(coeffs), jnp.nan),
        covariance=jnp.where(has_coeffs[:, None, None], laws.covariance, jnp.nan),
        family=jnp.where(present, family, -1).astype(jnp.int32),
        harmonic=jnp.where(present, harmonic, 0),
        extent=(present[:, None] * jnp.stack(extent, axis=-1)).astype(jnp.int32),
        residual=jnp.where(scene.present, left * record.scale, jnp.nan),
        offset=offset * record.scale,
        noise=noise_model(scene, left - offset).rescaled(record.scale),
        complete=jnp.sum(found.present) <= components,
        status=Status(first_fault()),
    )
    are_mixed = jnp.any(found.present & (jnp.sum(outcome.groups, axis=1) > 1))
    is_unresolved = are_mixed | (outcome.is_ambiguous & (jnp.sum(found.present) > 1))
    verdict = Findings(
        may_be_noise=~present[0],
        may_hold_a_burst=jnp.any(present & ~is_chirp),
        has_twin=jnp.any(found.present & outcome.is_aliased),
        is_unresolved=is_unresolved | may_change_over(*jax.lax.stop_gradient((scene, found))),
    ).code()
    kept_as_they_are = ("waveform", "envelope", "order", "family")  # Their blanks are not NaN.
    return dataclasses.replace(
        with_status(parts, record, verdict), **{k: getattr(parts, k) for k in kept_as_they_are}
    )
