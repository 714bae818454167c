"""The sizes of a search, chosen on the host from a survey of the family. Plans are remembered."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...engines.peak import fft_size
from ...models.checks import Parameter
from ...runtime.compiling import compiled, on_the_host
from ...runtime.tracing import EDITION, is_traced
from .cover import MOST_WORK, Cover, cover
from .family import Family, labels_of
from .survey import Survey, survey

_SAME = 1e-9  # The relative difference that rounding leaves between equal informations.
_LEAST_BINS = 16  # With fewer frequencies in its range, an FFT gains nothing.
_BLOCK_SAMPLES, _MOST_IN_A_BLOCK = 2**19, 2048  # Of the templates that are made at a time.
_FEWEST_SURVIVORS, _USUAL_SURVIVORS = 8, 64
_ASSURED_ON_A_LINE, _ASSURED_IN_A_BOX = 0.86, 0.55  # Templates along one range lie evenly.


class Spectrum(NamedTuple):
    """How an FFT finds the unknown that only shifts the frequency."""

    unknown: int
    size: int
    bins: int  # On each side of the range's middle.
    bin_width: float  # As a share of the range, with the sign of the shift.
    step: float | None  # Of the grid to which the times are rounded. None if they lie on it.


class Plan(eqx.Module):
    """All that a search needs besides the family and the records."""

    cover: Cover
    window: tuple[int, int] = eqx.field(static=True)  # These samples include the first window,
    half_window: tuple[int, int] = eqx.field(static=True)  # and these the one half way to the last.
    block: int = eqx.field(static=True)
    survivors: int = eqx.field(static=True)
    spectrum: Spectrum | None = eqx.field(static=True, default=None)
    # The share of its power that a signal keeps in the bank, if the bank sees the whole record.
    assured: float | None = eqx.field(static=True, default=None)

    @property
    def finalists(self) -> int:
        """The survivors that reach the whole record."""
        is_whole = self.assured is not None
        return self.survivors if is_whole else max(self.survivors // 4, _FEWEST_SURVIVORS)


class Absorbed(NamedTuple):
    """The unknowns that only scale the waveform or only turn its phase, as the gain does."""

    scale: int | None = None
    turn: int | None = None


class _Contents:
    """A family of known values, as a key."""

    def __init__(self, family: Family) -> None:
        self.family = family
        leaves, structure = jax.tree.flatten(family)
        contents = ((x.shape, np.asarray(x).tobytes()) if eqx.is_array(x) else x for x in leaves)
        self.key = (structure, *contents, EDITION.value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: Any) -> bool:
        return self.key == other.key


_survey, _cover = compiled(survey, "least"), compiled(cover, "least")


@functools.lru_cache(64)
def _surveyed(contents: _Contents) -> Survey:
    family = contents.family
    found = on_the_host(_survey, family)
    if np.all(np.isfinite(found.broken)):
        values = zip(labels_of(family.shapes), family.values(found.broken))
        place = ", ".join(f"{label} = {value:.6g}" for label, value in values)
        raise ValueError(f"the model gives NaN or infinity at {place}: narrow the ranges")
    if not np.any(found.held):
        raise ValueError("the model is zero at every time: check the times and the ranges")
    return found


def absorbed_in(family: Family) -> Absorbed:
    """Raises if the waveform does not tell the family's unknowns apart."""
    if is_traced(family):
        return Absorbed()
    found, labels = _surveyed(_Contents(family)), np.array(labels_of(family.shapes))
    metrics, slopes = found.metrics[:, 0, :-1, :-1], found.gain_slopes
    left = np.diagonal(metrics, axis1=1, axis2=2).mean(axis=0)
    scaling, turning = np.mean(slopes.real**2, axis=0), np.mean(slopes.imag**2, axis=0)
    if np.any(is_idle := left + scaling + turning == 0):
        raise ValueError(
            f"the waveform has no slope in {', '.join(labels[is_idle])}: leave it out of the "
            "ranges or, if it moves a sharp edge, make that edge smooth"
        )

    is_absorbed = left <= 1e-13 * (scaling + turning)
    scales = np.flatnonzero(is_absorbed & (scaling > turning))
    turns = np.flatnonzero(is_absorbed & (scaling <= turning))
    is_confused = np.zeros(len(labels), bool)
    for alike in (scales, turns):
        is_confused[alike] = len(alike) > 1
    shaping = np.flatnonzero(~is_absorbed)
    is_confused[shaping] = _is_confused(metrics[:, shaping[:, None], shaping])
    if np.any(is_confused):
        raise ValueError(
            f"the waveform does not tell {' from '.join(labels[is_confused])}: fit fewer of them "
            "or, if the times lie far from zero, count them from the record's start"
        )
    if not len(shaping):
        raise ValueError(
            f"{' and '.join(labels)} can only change the gain, which is always fitted: "
            "give a range to a field that shapes the waveform"
        )
    return Absorbed(*(int(alike[0]) if len(alike) else None for alike in (scales, turns)))


def _is_confused(metrics: Parameter) -> np.ndarray:
    """Which unknowns, at most probes, can move together and leave the waveform as it is."""
    scales = np.sqrt(np.abs(np.diagonal(metrics, axis1=1, axis2=2))) + 1e-300
    sizes, directions = np.linalg.eigh(metrics / scales[:, None] / scales[:, :, None])
    unseen = np.einsum("pik,pk->pi", directions**2, sizes < 1e-13)
    return np.mean(unseen > 1e-3, axis=0) > 0.9


def plan_for(family: Family) -> Plan:
    """A family with traced values gets sizes that serve most families, and is surveyed inside the
    program."""
    if is_traced(family):
        length = len(family.times)
        found = cover(family, survey(family), None, False)
        whole = (0, length)
        return Plan(found, whole, whole, _block(length, _MOST_IN_A_BLOCK), _USUAL_SURVIVORS)
    return _plan(_Contents(family))


def refusal_of(plan: Plan) -> str | None:
    """Why the search cannot be made, if that is known. Inside a program, a status says so."""
    if is_traced(plan.cover.work) or plan.cover.work <= MOST_WORK:
        return None
    return (
        f"the ranges hold about {plan.cover.signals:.1g} distinct signals, and searching them is "
        f"{plan.cover.work / MOST_WORK:.2g} times too much work: narrow the ranges, fit a shorter "
        "part of the record first, or give a start"
    )


@functools.lru_cache(64)
def _plan(contents: _Contents) -> Plan:
    family, found = contents.family, _surveyed(contents)
    times = np.asarray(family.times, float)
    shift, width = _shift_in(found)
    if abs(width) * np.ptp(times) < _LEAST_BINS:
        shift = None
    gaps = np.diff(times)
    is_even = bool(np.ptp(times - np.arange(len(times)) * gaps.mean()) <= 1e-3 * gaps.mean())

    covered = on_the_host(_cover, family, found, shift, is_even)
    start, stop = window = _window(covered, covered.share)
    spectrum = None
    if shift is not None and covered.work <= MOST_WORK:
        spectrum = _spectrum(covered, shift, width, times[start:stop], is_even)
    templates = int(covered.templates)
    # Spare templates cost a product little, and families of nearly one size then share a program.
    block = (
        _block(spectrum.size, templates) if spectrum else _block(stop - start, fft_size(templates))
    )
    if covered.share < 1:
        survivors = 16 * math.ceil(1 - 2 * math.log2(covered.share))
        return Plan(
            covered, window, _window(covered, covered.share**0.5), block, survivors, spectrum
        )
    is_a_line = family.unknowns - (spectrum is not None) <= 1
    assured = _ASSURED_ON_A_LINE if is_a_line else _ASSURED_IN_A_BOX
    survivors = _FEWEST_SURVIVORS * (1 if is_even else 4)  # Uneven times bring aliases.
    return Plan(covered, window, window, block, survivors, spectrum, assured)


def _window(covered: Cover, share: Any) -> tuple[int, int]:
    inside = np.flatnonzero(covered.reach <= share)
    return int(inside[0]), int(inside[-1]) + 1


def _block(samples: int, templates: int) -> int:
    most = int(np.clip(_BLOCK_SAMPLES // samples, 1, _MOST_IN_A_BLOCK))
    return math.ceil(templates / math.ceil(templates / most))


def _shift_in(found: Survey) -> tuple[int | None, float]:
    """An unknown whose slope is everywhere that of the frequency, and its range in cycles for each
    unit of time."""
    metrics = found.metrics[np.all(found.held[:, :1] > 0, axis=1), 0]
    for k in range(metrics.shape[-1] - 1):
        own, shared, of_a_shift = metrics[:, k, k], metrics[:, k, -1], metrics[:, -1, -1]
        widths = shared / (of_a_shift + 1e-300)
        is_a_shift = np.allclose(widths * shared, own, rtol=_SAME, atol=0)
        if is_a_shift and np.allclose(widths, widths[0], rtol=1e3 * _SAME, atol=0):
            return k, float(widths[0])
    return None, 0.0


def _spectrum(
    covered: Cover, shift: int, width: float, times: np.ndarray, is_even: bool
) -> Spectrum:
    """Rounding the times to a quarter of the widest shift's period loses under 5% of the power."""
    searched = abs(width) * (1 if covered.wraps[shift] else 1 + 2 * float(covered.slack))
    step, gap = 1 / (4 * searched), float(np.diff(times).mean())
    is_on_the_grid = is_even and step < 2 * gap
    step = gap if is_on_the_grid else step
    size = fft_size(2 * (round(np.ptp(times) / step) + 1))
    bins = math.ceil(searched * size * step / 2)
    return Spectrum(shift, size, bins, 1 / (size * step * width), None if is_on_the_grid else step)


def without_edges(plan: Plan) -> Plan:
    """For ranges that only count the hypotheses, and do not bound the answer."""
    never: Any = np.zeros(len(plan.cover.wraps), bool)
    return dataclasses.replace(plan, cover=plan.cover._replace(has_edges=never, wraps=never))
