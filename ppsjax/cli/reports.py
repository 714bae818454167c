"""From the flags of `ppsjax estimate` to a report on one file."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import ppsjax as pps

from ..io.quantities import parse_hertz
from ..io.recording import Recording
from ..io.writing import Writer
from .common import Reading, band_of, pick, save_picture, start_jax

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

    def __post_init__(self) -> None:
        if self.carrier and not self.is_array:
            raise ValueError("an array needs --speed, and either --spacing or --positions")

    @property
    def is_array(self) -> bool:
        return self.array is not None

    def _method(self) -> Any:
        names = _ARRAY_METHODS if self.is_array else METHODS
        name = pick("--method", self.method, {name: name for name in ("default", *names)})
        if name == "default":
            return None if self.is_array else pps.MaximumLikelihood(self.slow_prior)
        return getattr(pps, name)()

    def _fit(self, recording: Recording) -> "AbstractFit":
        start_jax()
        y = recording.samples
        noise = pps.ImpulsiveNoise() if self.impulsive else None
        band = band_of(self.band, recording)
        if self.array is None:
            return pps.estimate(y, self.order, self._method(), noise, band=band)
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
        recording = pps.read(file, **(reading | {"channel": "all"} if self.is_array else reading))
        fit = self._fit(recording)
        if picture is not None:
            y = np.atleast_2d(recording.samples)[0]
            save_picture(writer, pps.plot_fit(y, fit, recording.sample_rate), picture)
        return {"file": str(file)} | _described(fit, recording)


def _described(fit: "AbstractFit", recording: Recording) -> Report:
    """In NumPy alone, since each line of JAX would be compiled."""
    rate = recording.sample_rate
    coeffs = np.asarray(fit.coeffs)
    std = np.sqrt(np.diag(fit.covariance))
    k = np.arange(len(coeffs))
    to_hertz = (rate or 1.0) ** k * np.cumprod(np.maximum(k, 1.0))
    amplitude = float(fit.amplitude)
    variance = float(fit.noise_variance)
    report = {
        "ok": fit.status.name == "OK",
        "status": fit.status.name,
        "message": fit.status.message,
        "order": len(coeffs) - 1,
        "start": recording.start,
        "samples": recording.samples.shape[-1],
        "sample_rate_hz": rate,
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
