"""From the flags of `ppsjax estimate` to a report on one file."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import ppsjax as pps

from ..io.quantities import parse_hertz
from ..io.recording import Recording
from ..io.writing import Writer
from .common import Reading, band_of, parse_interval, pick, save_picture, start_jax

if TYPE_CHECKING:
    from ..estimators.polynomial.result import AbstractFit
    from ..models.array import AbstractArray

Report = dict[str, Any]  # What `--json` prints.

METHODS = (
    *("LSU", "LSUEKF", "QML", "HAF", "PHAF", "CPF", "ProductCPFHAF", "ZhouWang"),
    *("PUKF", "PEKF", "UKF", "EKF"),
)
_ARRAY_METHODS = ("ArrayEKF", "JAHOCE")


@dataclass(frozen=True)
class Request:
    """What to fit, whatever the file."""

    order: int
    band: str | None
    method: str
    impulsive: bool
    slow_prior: bool
    array: "AbstractArray | None"
    carrier: str | None
    ranges: list[str] | None
    false_alarm: float | None

    def __post_init__(self) -> None:
        if self.carrier and not self.is_array:
            raise ValueError("an array needs --speed, and either --spacing or --positions")
        if self.is_array and (self.ranges or self.false_alarm is not None):
            raise ValueError("--range and --false-alarm are for one channel, not for an array")
        if self.ranges and len(self.ranges) != self.order:
            raise ValueError(
                f"order {self.order} needs {self.order} of --range, not {len(self.ranges)}: "
                "the frequency in Hz, the chirp rate in Hz/s, and so on"
            )

    @property
    def is_array(self) -> bool:
        return self.array is not None

    def _method(self) -> Any:
        names = _ARRAY_METHODS if self.is_array else METHODS
        name = pick("--method", self.method, {name: name for name in ("default", *names)})
        if name == "default":
            return None if self.is_array else pps.MaximumLikelihood(self.slow_prior)
        return getattr(pps, name)()

    def _ranges(self, recording: Recording) -> list[tuple[float, float]] | None:
        """Of the coefficients."""
        if not self.ranges:
            return None
        if _rate_of(recording) is None:
            raise ValueError("--range is in Hz, but the sample rate is unknown: add --rate")
        edges = (parse_interval(re.sub(r"(?i)hz(/s\S?)?", "", x), "--range") for x in self.ranges)
        units = _to_hertz(self.order, recording)[1:]
        return [(low / unit, high / unit) for (low, high), unit in zip(edges, units)]

    def _fit(self, recording: Recording) -> "AbstractFit":
        start_jax()
        y = recording.samples
        noise = pps.ImpulsiveNoise() if self.impulsive else None
        band = band_of(self.band, recording)
        if self.array is None:
            return pps.estimate(
                y,
                self.order,
                self._method(),
                noise,
                band=band,
                ranges=self._ranges(recording),
                times=recording.times,
                false_alarm=self.false_alarm,
            )
        if recording.sample_rate is None:
            raise ValueError("an array needs the sample rate: give --rate")
        carrier = recording.carrier if np.iscomplexobj(y) else None
        if self.carrier is not None:
            carrier = parse_hertz(self.carrier, "--carrier", positive=False)
        return pps.estimate_array(
            y,
            self.order,
            array=self.array,
            sample_rate=recording.sample_rate,
            method=self._method(),
            noise=noise,
            carrier=carrier,
            band=band,
        )

    def report(self, file: Path, reading: Reading, writer: Writer, picture: Path | None) -> Report:
        """Read and fit one file."""
        reading = reading | {"channel": "all"} if self.is_array else reading
        takes_times = not (self.is_array or self.band) and self.method.lower() == "default"
        recording = pps.read(file, uneven=takes_times, **reading)
        fit = self._fit(recording)
        if picture is not None:
            y = np.atleast_2d(recording.samples)[0]
            figure = pps.plot_fit(y, fit, recording.sample_rate, times=recording.times)
            save_picture(writer, figure, picture)
        return {"file": str(file)} | _described(fit, recording)


def _rate_of(recording: Recording) -> float | None:
    """The fit's units of time in a second. Uneven times are in seconds already."""
    return recording.sample_rate if recording.times is None else 1.0


def _to_hertz(order: int, recording: Recording) -> np.ndarray:
    """The factors from coefficients to cycles, Hz, Hz/s and so on."""
    k = np.arange(order + 1)
    return (_rate_of(recording) or 1.0) ** k * np.cumprod(np.maximum(k, 1.0))


def _described(fit: "AbstractFit", recording: Recording) -> Report:
    """In NumPy alone, since each line of JAX would be compiled."""
    rate = _rate_of(recording)
    coeffs = np.asarray(fit.coeffs)
    std = np.sqrt(np.diag(fit.covariance))
    to_hertz = _to_hertz(len(coeffs) - 1, recording)
    amplitude = float(fit.amplitude)
    variance = float(fit.noise_variance)
    report = {
        "ok": fit.status.name == "OK",
        "status": fit.status.name,
        "message": fit.status.message,
        "order": len(coeffs) - 1,
        "start": recording.start,
        "samples": recording.samples.shape[-1],
        "sample_rate_hz": recording.sample_rate,
    }
    for suffix, values in (("", coeffs), ("_std", std)):
        derivatives = (values * to_hertz).tolist()
        padded = [*derivatives, 0.0, 0.0]  # Above the order, derivatives are zero by the model.
        report[f"coeffs{suffix}"] = values.tolist()
        report[f"frequency_hz{suffix}"] = rate and padded[1]
        report[f"chirp_rate_hz_per_s{suffix}"] = rate and padded[2]
        report[f"derivatives{suffix}"] = rate and derivatives
    with np.errstate(all="ignore"):
        snr_db = float(20 * np.log10(amplitude) - 10 * np.log10(variance))
    report |= {
        "amplitude": amplitude,
        "noise_variance": variance,
        "snr_db": snr_db,
        "statistic": float(fit.statistic),
        "misfit": float(fit.misfit),
    }
    if isinstance(fit, pps.Fit):
        offset = np.asarray(fit.offset)
        report["extent"] = (recording.start + np.asarray(fit.extent, int)).tolist()
        report["offset"] = (
            [float(offset.real), float(offset.imag)] if np.iscomplexobj(offset) else float(offset)
        )
        report["alone"] = bool(fit.alone)
    elif isinstance(fit, pps.ArrayFit):
        for angle in ("direction", "elevation"):
            report[f"{angle}_deg"] = float(np.degrees(getattr(fit, angle)))
            variance = getattr(fit, f"{angle}_variance")
            report[f"{angle}_deg_std"] = float(np.degrees(np.sqrt(variance)))
        report["extent"] = (recording.start + np.asarray(fit.extent, int)).tolist()
        report["alone"], report["mirrored"] = bool(fit.alone), bool(fit.mirrored)
    return report
