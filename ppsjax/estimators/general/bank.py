"""The bank of matched filters: the best few templates for each record, on the first window."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...engines.linalg import pad_to
from ...models.numerics import abs2, channels, scaled, turned_back
from ...runtime.batching import each
from .family import Family
from .plan import Plan

_PIECE_POINTS = 2**15  # Of the FFTs that a CPU does at a time.


class Windowed(NamedTuple):
    """Records on the first window, in float32, which is enough to rank the templates."""

    y: Array  # Times the weights.
    weights: Array

    @staticmethod
    def of(y: Array, weights: Array, plan: Plan) -> "Windowed":
        window, cover = slice(*plan.window), plan.cover
        weights = (weights[..., window] * (cover.reach[window] <= cover.share)).astype(jnp.float32)
        y = y[..., window].astype(jnp.complex64 if jnp.iscomplexobj(y) else jnp.float32)
        return Windowed(scaled(weights, y), weights)


def _templates(family: Family, plan: Plan, numbers: Array) -> Complex[Array, "templates samples"]:
    points = plan.cover.points(numbers, plan.spectrum and plan.spectrum.unknown)
    waves = jax.vmap(family.at(slice(*plan.window)).wave)(points)
    scale = jax.lax.rsqrt(jnp.max(abs2(waves), axis=-1, keepdims=True))
    return jax.lax.complex(*((scale * part).astype(jnp.float32) for part in channels(waves)))


def best_templates(family: Family, plan: Plan, records: Windowed) -> Int[Array, "batch best"]:
    """Their numbers, the best first. With an FFT each has several peaks, so fewer are kept."""
    spectrum, (batch, length) = plan.spectrum, records.y.shape
    if spectrum and family.unknowns == 1:
        return jnp.zeros((batch, 1), jnp.int32)

    def powers(numbers: Array) -> Float[Array, "batch templates"]:
        waves = _templates(family, plan, numbers)

        def highest(y: Array) -> Array:
            return jnp.max(_spectra(family, plan, y, waves, in_order=False), axis=-1)

        if spectrum is None:
            matched = _matched(records.y, waves)
        else:
            points = spectrum.size * len(waves)
            most, growth = _PIECE_POINTS // points, 4 * points / length
            matched = each(highest, records.y, most=most, growth=growth)
        return matched / (records.weights @ abs2(waves).T)

    return _best(powers, plan, batch, plan.survivors // 2 if spectrum else plan.survivors)


def best_points(
    family: Family, plan: Plan, record: Windowed, numbers: Array, count: int
) -> Float[Array, "count unknowns"]:
    """The highest peaks of these templates in one record."""
    cover, spectrum = plan.cover, plan.spectrum
    if spectrum is None:
        return cover.points(numbers[:count], None)
    waves = _templates(family, plan, numbers[:count])
    power = _spectra(family, plan, record.y, waves, in_order=True)
    power /= (abs2(waves) @ record.weights)[:, None]
    heights, offsets = _between_bins(jnp.sqrt(power))
    _, places = jax.lax.top_k(heights.ravel(), count)
    template, place = jnp.divmod(places, power.shape[1])
    frequency = 0.5 + (place + offsets.ravel()[places] - spectrum.bins) * spectrum.bin_width
    points = cover.points(numbers[template], spectrum.unknown)
    return jnp.where(np.arange(family.unknowns) == spectrum.unknown, frequency[:, None], points)


def _between_bins(sizes: Array) -> tuple[Array, Array]:
    """The top of the parabola through each local maximum, and its offset; zero at other bins."""
    beside = jnp.pad(sizes, [(0, 0), (1, 1)], mode="edge")
    below, above = beside[:, :-2], beside[:, 2:]
    is_peak = (sizes >= below) & (sizes >= above)
    offsets = is_peak * (above - below) / (2 * (2 * sizes - below - above) + 1e-30)
    return is_peak * (sizes + (above - below) * offsets / 4), offsets


def _best(powers: Callable[[Array], Array], plan: Plan, records: int, count: int) -> Array:
    """The numbers of each record's best templates. The bank is made a block at a time."""

    def merge(block: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        numbers = block * plan.block + jnp.arange(plan.block, dtype=jnp.int32)
        power = powers(numbers)
        power = jnp.where((numbers < plan.cover.templates) & jnp.isfinite(power), power, -1)
        power, places = jax.lax.top_k(jnp.hstack([best[0], power]), count)
        earlier = jnp.take_along_axis(best[1], jnp.minimum(places, count - 1), axis=1)
        return power, jnp.where(places < count, earlier, numbers[0] + places - count)

    blocks = (plan.cover.templates + plan.block - 1) // plan.block
    none = jnp.zeros((records, count), jnp.float32), jnp.zeros((records, count), jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), blocks, merge, none)[1]


def _matched(y: Array, waves: Array) -> Float[Array, "batch templates"]:
    """|Σ conj(wave)·y|², as one real product."""
    along, across = jnp.hstack(channels(waves)), jnp.hstack([-waves.imag, waves.real])
    rows = jnp.hstack(channels(y))
    parts = rows @ jnp.vstack([along, across])[:, : rows.shape[1]].T
    return parts[:, : len(waves)] ** 2 + parts[:, len(waves) :] ** 2


def _spectra(
    family: Family, plan: Plan, y: Array, waves: Array, in_order: bool
) -> Float[Array, "templates bins"]:
    """The same for one record, at each frequency in the range: `in_order`, or in any order."""
    spectrum, times = plan.spectrum, family.times[slice(*plan.window)]
    assert spectrum is not None
    turned = turned_back(y, waves)
    if spectrum.step is not None:
        places = jnp.rint((times - times[0]) / spectrum.step).astype(jnp.int32)
        turned = jnp.zeros((len(waves), spectrum.size), turned.dtype).at[:, places].add(turned)
    power = abs2(jnp.fft.fft(pad_to(turned, spectrum.size)))
    if not in_order and 2 * spectrum.bins >= spectrum.size:
        return power
    repeated = jnp.tile(power, spectrum.bins // spectrum.size + 1)
    return jnp.hstack([repeated[:, -spectrum.bins :], repeated[:, : spectrum.bins + 1]])
