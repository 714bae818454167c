"""The model: y = offset + Σ a_k(n)·exp(2πj·θ_k(n)) + noise, or its real part."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact

from ...engines.curves import Stretch, terms_for
from ...models.colour import ColouredNoise
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import TAU
from ...runtime.batching import choose, regroup, take
from ..records import Records
from .extent import Window

NO_LEADER = -1
_FAINT = 0.02  # Of a component's mean power.
_UNHEARD_LOG_RATIO = 2.0  # Two deviations.


class Scene(eqx.Module):
    """What is known of one record before anything is fitted."""

    y: Array
    weights: Array  # Scaled so that their sum is the number of samples that they are worth.
    span: Stretch  # From the first sample that is present to the last.
    noise: AbstractNoise
    band: Array
    degrees: Array  # The least and the greatest that a phase may have. The latter may be `SMOOTH`.
    offsets: Array  # A constant may be set aside.
    whitens: bool = eqx.field(static=True)  # The colour of the noise is to be estimated.
    # Of the record's power. No fit is trusted beyond 70 dB, so that rounding is never a signal.
    least_noise: float = eqx.field(static=True, default=1e-7)

    @staticmethod
    def of(
        record: Records, band: ArrayLike, degrees: tuple | Array, whitens: bool, offsets: ArrayLike
    ) -> "Scene":
        """`whitens` says whether a white noise model may be overruled."""
        if record.weights.dtype != jnp.float64:
            raise ValueError("components need float64: leave out float32")
        coloured = not record.noise.white and not record.noise.known
        first, last = record.extent()
        return Scene(
            record.samples,
            record.weights * jnp.sum(record.weights) / jnp.sum(record.weights**2),
            Stretch(first, last + 1),
            record.noise,
            jnp.asarray(band),
            jnp.asarray(degrees),
            jnp.asarray(offsets),
            coloured or (whitens and record.gaussian),
        )

    def sure_lags(self, lags: Array, is_faint: Array | bool = False) -> Array:
        """Those of a fitted colour that cannot be a component's own. Two whiten a hum outside the
        band. If it `is_faint` beside the colour, four whiten a rumble and leave it be."""
        is_confined = self.band[1] - self.band[0] < 1
        return jnp.minimum(lags, jnp.where(is_faint, 4, 2 * is_confined))

    @property
    def real(self) -> bool:
        return not jnp.iscomplexobj(self.y)

    @property
    def half_dimension(self) -> float:
        return 0.5 if self.real else 1.0

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def present(self) -> Array:
        return self.weights > 0

    @property
    def gaussian(self) -> bool:
        return isinstance(self.noise, GaussianNoise | ColouredNoise)


class Form(NamedTuple):
    """The discrete choices behind a component. The first two are rows of `curves.priors`."""

    envelope: Array
    law: Array
    leader: Array  # The slot of the component whose law it follows, or `NO_LEADER`.
    ratio: Array  # Of its modulation to the leader's.


class Law(NamedTuple):
    """A phase in the modes of `curves.modes`. The likelihood's curvature is one in each."""

    factor: Float[Array, "terms terms"]
    measured: Float[Array, " terms"]  # The amounts that the data give,
    expected: Float[Array, " terms"]  # those that the leader does,
    fitted: Float[Array, " terms"]  # and their posterior mean.


class Component(NamedTuple):
    """One chirp. Its phase and envelope are continued beyond its extent, so that it can grow."""

    phase: Float[Array, " samples"]  # In cycles.
    level: Float[Array, " samples"]  # The envelope, but for the window.
    waveform: Inexact[Array, " samples"]  # Zero outside the extent.
    window: Window
    form: Form
    law: Law
    energy: Array  # Zero for an empty slot.
    penalty: Array

    @staticmethod
    def absent(scene: Scene) -> "Component":
        zero, row, terms = jnp.zeros(()), jnp.int32(0), terms_for(scene.size)
        curve, amounts = jnp.zeros(scene.size), jnp.zeros(terms)
        form = Form(row, row, jnp.int32(NO_LEADER), zero + 1)
        law = Law(jnp.eye(terms), amounts, amounts, amounts)
        window = Window.sharp(Stretch(zero, zero))
        return Component(curve, curve, jnp.zeros_like(scene.y), window, form, law, zero, zero)

    @property
    def present(self) -> Array:
        return self.energy > 0

    def frequency(self) -> Array:
        """The step of its phase into each sample, in cycles. It is not wrapped."""
        steps = jnp.diff(self.phase)
        return jnp.concatenate([steps[..., :1], steps], axis=-1)

    def is_steady(self, scene: Scene) -> Array:
        """Whether it has one amplitude throughout the record."""
        is_whole = (self.extent.length >= scene.span.length) & jnp.all(self.window.ramps == 1, -1)
        return is_whole & (self.form.envelope == 0)

    @property
    def extent(self) -> Stretch:
        return self.window.extent

    def envelope(self) -> Array:
        """Its amplitude; zero outside its extent."""
        return self.level * self.window(jnp.arange(self.level.shape[-1], dtype=float))

    def typical_level(self) -> Array:
        """The amplitude at which most of its energy lies."""
        power = self.envelope() ** 2
        return jnp.sqrt(jnp.sum(power**2, -1) / (jnp.sum(power, -1) + 1e-300))

    @property
    def log_ratio(self) -> Array:
        """Its log-likelihood ratio, from the curvature in a constant phase."""
        return (self.law.factor[..., 0, 0] / TAU) ** 2 / 2

    def heard(self) -> Stretch:
        """Its extent, but for faint feet that the record tells nothing of."""
        power = self.envelope() ** 2
        total = jnp.sum(power, -1, keepdims=True) + 1e-300
        before = jnp.cumsum(power, -1)
        outside = jnp.minimum(before, total - before + power) / total * self.log_ratio[..., None]
        is_loud = power * self.extent.length[..., None] > _FAINT * total
        is_heard = is_loud | (outside > _UNHEARD_LOG_RATIO)
        n = jnp.arange(power.shape[-1], dtype=float)
        return Stretch(jnp.where(is_heard, n, n[-1]).min(-1), jnp.where(is_heard, n + 1, 0).max(-1))


class Background(NamedTuple):
    """The offset and the noise, as fitted to what the components leave."""

    offset: Array
    lags: Array  # The order of the autoregression; zero for white noise.
    reflections: Array
    scatter: Array  # The variance of the whitened residual.
    trust: Array  # Each sample's weight, times its precision if the noise is not Gaussian.


class Mixture(NamedTuple):
    """A hypothesis about one record."""

    components: Component  # Along a first axis of slots.
    background: Background
    score: Array
    white_score: Array  # The same, were the noise taken to be white.

    def residual(self, scene: Scene) -> Array:
        """What the components leave, with the offset still in it."""
        return scene.y - self.components.waveform.sum(0)

    def target(self, scene: Scene, slot: Array) -> Array:
        """What is left for the component in `slot` to explain."""
        return self.residual(scene) + self.components.waveform[slot] - self.background.offset

    def without(self, gone: Array) -> "Mixture":
        """With these slots emptied, and not scored afresh."""
        found = self.components
        kept = found._replace(
            waveform=~gone[:, None] * found.waveform,
            energy=~gone * found.energy,
            penalty=jnp.where(gone, 0, found.penalty),
        )
        return self._replace(components=kept)

    def with_component(self, slot: Array, component: Component) -> "Mixture":
        """With this one in its `slot`, or these in theirs."""
        is_chosen = jnp.arange(len(self.components.energy))[:, None] == jnp.ravel(slot)
        parts = take(regroup(component, jnp.ndim(slot), (-1,)), _last_true(is_chosen))
        placed = choose(jnp.any(is_chosen, axis=1), parts, self.components)
        return self._replace(components=placed)


def _last_true(flags: Array) -> Array:
    return flags.shape[1] - 1 - jnp.argmax(flags[:, ::-1], axis=1)
