"""The entry point for phase images."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...engines.images import grids
from ...models.checks import Parameter, parameter, require_positive, require_range
from ...models.noise import AbstractNoise, GaussianNoise
from ...models.numerics import TAU, abs2, magnitude, turns, wrap_angle
from ...runtime.batching import each
from ...runtime.compiling import compiled
from ...runtime.staging import Cost
from ...runtime.tracing import is_traced
from ..arguments import as_levels, as_samples, require_broadcast
from ..calling import call_staged, for_each_record
from ..records import scale_of, shrink
from ..status import Status, first_fault
from ..summary import Summarised
from ..verdict.findings import Findings
from . import edges, regions, reliability, surface
from .fringes import fringe_filter, light_filter
from .unwrapping import whole_cycles

_SMALLEST_SIDE = 8
_MOST_PIXELS = 4096**2  # They take 13 GB.
_WIDEST_WRAPPED = 4 * np.pi  # A difference of two wrapped phases spans so much.
_GROWTH = 96  # The working memory, over that of the pixels.
_BRIGHTEST = 4.0  # Times the local RMS amplitude. One glint must not outvote the pixels around it.
_STEP_UNCERTAINTY = 0.12  # Of a step's height: the deviation that a pixel beside it gains.
_AMPLITUDE_DEVIATION = 2.0  # Pixels, over which speckle is averaged.


class PhaseImage(Summarised):
    """The result of `track_image`.

    Examples:
        >>> rows, columns = np.mgrid[:32, :32]
        >>> image = pps.track_image(np.exp(1j * (0.9 * rows + 0.2 * columns)))
        >>> print(image.region.max(), image.ok)
        1 True
    """

    phase: Float[Array, "*batch rows columns"]
    """Unwrapped radians, up to whole cycles for each region. NaN where the image is masked."""
    std: Float[Array, "*batch rows columns"]
    """Its standard deviation, which leaves out a slip of whole cycles."""
    amplitude: Float[Array, "*batch rows columns"]
    """The reflectance: the signal's RMS amplitude around each pixel, in the units of the image."""
    region: Int[Array, "*batch rows columns"]
    """No cycle slips within a region. Noise, a mask or a cliff parts one from the next. They count
    from 1, largest first; 0 is masked, holds only noise, or may have slipped."""
    status: Status
    """What became of each image."""

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        """The image was usable, and has a region that is more than noise."""
        return self.status == Status.OK

    def _rows(self) -> list[dict[str, str]]:
        inside = self.region > 0
        row = {"pixels": "{} × {}".format(*self.phase.shape), "regions": str(self.region.max())}
        if inside.any():
            row["in a region"] = f"{inside.mean():.0%}"
            row["range (rad)"] = f"{np.ptp(self.phase[inside]):.3g}"
            row["typical deviation (rad)"] = f"{np.median(self.std[inside]):.2g}"
        return [row]


class _Given(NamedTuple):
    """What is known of each image."""

    z: Any  # An array, on the host or the device.
    weights: Array | None
    coherence: Array | None
    amplitude: Array | None
    variance: Array | None
    smoothness: Array | None
    looks: Array


def track_image(
    z: ArrayLike,
    *,
    noise: AbstractNoise | None = None,
    amplitude: ArrayLike | None = None,
    coherence: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    smoothness: ArrayLike | None = None,
    looks: ArrayLike = 1,
    denoise: bool = True,
) -> PhaseImage:
    r"""Denoise and unwrap $\phi$ in images $z = A\,e^{j\phi} + w$, keeping its edges.

    Whatever is left out comes from the data. Complex64 and float32 are worked in float32.

    Args:
        z: The images, (..., rows, columns): complex, or a real wrapped phase in radians. NaN is
            masked, and so is a complex zero. For photon counts, see `photons.phasor`.
        noise: A `GaussianNoise`, for all images or for each.
        amplitude: $A$, for each pixel or for all.
        coherence: Of an interferogram, from 0 to 1, for each pixel or for all.
        weights: How far to trust each pixel, relative to the others. Zero masks it.
        smoothness: $\lambda$ in the log prior $-\lambda \sum (\nabla^2\phi)^2/2$, in
            1/rad², for all images or for each.
        looks: How many independent looks each pixel averages, for all images or for each. With
            `coherence` it sets the noise.
        denoise: If false, the phase is the input's own, plus whole cycles.

    Returns:
        A `PhaseImage` with the shape of `z`. Bad data does not raise: see its `ok` and `status`.

    Examples:
        >>> rows, columns = np.mgrid[:32, :32]
        >>> image = pps.track_image(np.exp(1j * (0.9 * rows + 0.2 * columns)))
        >>> print(round(float(image.phase[31, 0] - image.phase[0, 0])))
        28
    """
    z = as_samples(z, "z", ("rows", "columns"))
    if min(z.shape[-2:]) < _SMALLEST_SIDE:
        raise ValueError(
            f"z must have at least {_SMALLEST_SIDE} rows and columns, not shape {z.shape}; "
            "use track_phase for scans"
        )
    if z.shape[-2] * z.shape[-1] > _MOST_PIXELS:
        raise ValueError(
            f"z has shape {z.shape}, and the limit is {_MOST_PIXELS:,} pixels in an image: "
            "cut it into tiles, or average neighbouring pixels"
        )
    noise = GaussianNoise() if noise is None else noise
    if not isinstance(noise, GaussianNoise):
        raise TypeError(f"noise must be GaussianNoise for an image, not {noise!r}")
    if coherence is not None and (noise.known or amplitude is not None):
        raise ValueError("give coherence, or noise and amplitude, not both")
    smoothness = parameter(smoothness)
    require_positive("smoothness", smoothness)
    looks = parameter(looks)
    require_range("looks", looks, 1)
    require_broadcast("noise, smoothness and looks", (noise, smoothness, looks), z.shape[:-2])
    maps = {"weights": weights, "coherence": coherence, "amplitude": amplitude}
    levels = {name: _as_map(value, name, z.shape) for name, value in maps.items()}
    require_range("coherence", levels["coherence"], 0, 1)
    _require_radians(z, levels["weights"])
    numbers = {"variance": noise.variance, "smoothness": smoothness, "looks": looks}
    batch = z.shape[:-2]
    given = _Given(z, **for_each_record(levels, z.shape), **for_each_record(numbers, batch))
    return call_staged(_track_all, given, bool(denoise), batch, Cost(2**14, _GROWTH))


def _require_radians(z: Parameter, weights: Parameter | None) -> None:
    """A phase in radians may come unwrapped, but then it changes slowly."""
    if is_traced((z, weights)) or jnp.iscomplexobj(z):
        return
    is_used = np.isfinite(z) & (True if weights is None else np.asarray(weights) > 0)
    values = np.where(is_used, z, np.nan)
    low, high = (np.nanmin(values), np.nanmax(values)) if is_used.any() else (0, 0)
    wraps = (np.abs(np.diff(values, axis=axis)) > (high - low) / 2 for axis in (-2, -1))
    is_whole = not np.any(values % 1 > 0)
    if high - low > _WIDEST_WRAPPED and (is_whole or any(map(np.any, wraps))):
        raise ValueError(
            f"z runs from {low:g} to {high:g}, so it is no wrapped phase in radians: multiply it "
            "by 2π over one cycle in its units, such as 360, 256 or 4096, or pass exp(1j·phase)"
        )


def _as_map(values: ArrayLike | None, name: str, shape: tuple[int, ...]) -> Parameter | None:
    """A map in which NaN, as on the host it often does, masks a pixel."""
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        values = np.where(np.isnan(values), 0, values)
    return None if values is None else as_levels(values, name, shape)


@compiled
def _track_all(images: _Given, denoise: bool) -> PhaseImage:
    return each(functools.partial(_track, denoise=denoise), images, most=1, growth=_GROWTH)


class _Pixels(NamedTuple):
    """One image at unit scale, with nothing but finite values in it."""

    z: Array
    weights: Array  # Zero where it is masked.
    scale: Array
    fault: Array


def _prepare(given: _Given) -> _Pixels:
    z = given.z
    z = z if jnp.issubdtype(z.dtype, jnp.inexact) else z.astype(float)
    z = z.astype(jnp.promote_types(z.dtype, jnp.float32))
    weights = (
        jnp.ones(z.shape, z.real.dtype)
        if given.weights is None
        else given.weights.astype(z.real.dtype)
    )
    present = ~jnp.isnan(z) & (weights != 0)
    for known in (given.coherence, given.amplitude):
        present &= True if known is None else known > 0
    if jnp.iscomplexobj(z):
        present &= z != 0
    broken = jnp.any(present & (jnp.isinf(z) | ~(weights > 0) | jnp.isinf(weights)))
    fault = first_fault(
        (broken, Status.NOT_FINITE), (jnp.sum(present) < regions.SMALLEST, Status.NO_DATA)
    )

    present = jnp.where(fault == Status.OK, present, True)
    z = jnp.where(present & (fault == Status.OK), z, 1)
    z = present * (z if jnp.iscomplexobj(z) else jax.lax.complex(jnp.cos(z), jnp.sin(z)))
    weights = jnp.where(fault == Status.OK, jnp.where(present, weights, 0), 1)
    scale = scale_of(z)
    return _Pixels(shrink(z, scale), weights / jnp.max(weights), scale, fault)


def _given_concentration(given: _Given, pixels: _Pixels, power: Array) -> Array | None:
    """Each angle's von Mises concentration, if what the user gave fixes it. `power` is the local
    mean of |z|²."""
    size = magnitude(pixels.z)
    if given.coherence is not None:
        coherence = jnp.where(pixels.weights > 0, jnp.minimum(given.coherence, 0.9995), 0).astype(
            size.dtype
        )
        looks = given.looks.astype(size.dtype)
        intensity = jnp.sqrt(power / (1 / looks + coherence**2))  # Of each of the two images.
        return 2 * looks * coherence * size / (intensity * (1 - coherence**2) + 1e-20)
    if given.variance is None:
        return None
    variance = (given.variance / pixels.scale**2).astype(size.dtype)
    if given.amplitude is not None:
        amplitude = jnp.where(pixels.weights > 0, given.amplitude / pixels.scale, 0)
        return 2 * amplitude.astype(size.dtype) * size / variance
    signal = jnp.maximum(power - variance, 0.05 * power)
    return 2 * size**2 * signal / ((signal + variance) * variance)


def _track(given: _Given, denoise: bool) -> PhaseImage:
    pixels = _prepare(given)
    z, weights = pixels.z, pixels.weights
    present = (weights > 0).astype(weights.dtype)
    angle = TAU * turns(z)
    power = grids.local_mean(abs2(z), present, 6.0)

    # 1. Filter along the fringes, and judge each pixel against the result.
    level = z * jax.lax.rsqrt(power + abs2(z) / _BRIGHTEST**2 + 1e-20)
    if given.amplitude is not None:
        known = jnp.where(weights > 0, given.amplitude, 0).astype(weights.dtype)
        weights = weights * known / (jnp.max(known) + 1e-30)
    weighted = level * jnp.sqrt(pixels.weights + 1e-20)
    filtered = fringe_filter(weighted)
    turned, heard, trust = reliability.coherence_of(level, filtered, present)
    concentration = _given_concentration(given, pixels, power)
    is_known = concentration is not None
    if concentration is None:
        concentration = reliability.estimated_concentration(
            level, turned, weights, jnp.iscomplexobj(given.z)
        )
    else:
        concentration *= pixels.weights

    # 2. Unwrap the filtered phase, or on rough ground one that is hardly filtered.
    light, share = light_filter(weighted, filtered, present)
    rough = TAU * turns(filtered + share * (light - filtered))
    heard |= (share > 0.5) & (present > 0)
    trust += share * (present * jnp.minimum(magnitude(jax.lax.stop_gradient(light)), 1) - trust)
    trust *= reliability.agreement(level, rough, heard)
    if given.coherence is not None:
        coherence = jnp.where(present > 0, given.coherence, 0).astype(trust.dtype)
        trust *= (coherence / (jnp.max(coherence) + 1e-30)) ** 2
    cycles, cuts, slopes = whole_cycles(rough, trust)
    rough += TAU * cycles.astype(rough.dtype)

    # 3. Find the steps, and then the smooth surface between them.
    start, relief, steps = edges.relief(
        rough, angle, concentration, present * jnp.where(heard, 1, 0.05)
    )
    smoothness = None if given.smoothness is None else given.smoothness.astype(rough.dtype)
    phase, variance, _ = surface.smooth(start, relief, angle, concentration, is_known, smoothness)

    unwrapped = phase + wrap_angle(angle - phase)
    if not denoise:
        phase, variance = unwrapped, 1 / (concentration + 3 / jnp.pi**2)
    else:
        variance += _STEP_UNCERTAINTY**2 * grids.gathered(jax.tree.map(jnp.square, steps), sign=1)
    if given.variance is None:
        variance += reliability.correlated_variance(z, unwrapped - relief, heard * present)

    barriers = jax.tree.map(lambda c, s: c | (s != 0), cuts, steps)
    region = regions.regions(regions.unaliased(heard, slopes), barriers)
    largest = region == 1
    middle = jnp.sum(phase * largest) / jnp.maximum(jnp.sum(largest), 1).astype(phase.dtype)
    image = PhaseImage(
        phase=phase - TAU * jnp.rint(middle / TAU),
        std=jnp.where(region > 0, jnp.sqrt(variance), jnp.pi),
        amplitude=_reflectance(z, phase, present) * pixels.scale,
        region=region,
        status=Status(Findings(may_be_noise=~jnp.any(largest)).code()),
    )
    usable = pixels.fault == Status.OK
    shown = usable & (present > 0)
    return dataclasses.replace(
        image,
        **{
            name: jnp.where(shown, getattr(image, name), jnp.nan)
            for name in ("phase", "std", "amplitude")
        },
        region=region * usable,
        status=Status(jnp.where(usable, image.status.code, pixels.fault)),
    )


def _reflectance(z: Array, phase: Array, present: Array) -> Array:
    """Noise has as much power across the phase as along it, and the signal has none across."""
    along = z.real * jnp.cos(phase) + z.imag * jnp.sin(phase)
    power = grids.local_mean(2 * along**2 - abs2(z), present, _AMPLITUDE_DEVIATION)
    return jnp.sqrt(jnp.maximum(power, 0) + 1e-20)
