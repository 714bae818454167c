"""From the flags of `ppsjax estimate` to a report on one file."""

from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np

import ppsjax as pps

from ..estimators.messages import MESSAGES
from ..io.quantities import parse_hertz
from ..io.recording import Recording
from .cache import run_cached
from .common import pick, start_jax

_METHODS = ("LSU", "LSUEKF", "HAF", "PHAF", "CPF", "ZhouWang", "PUKF", "PEKF", "UKF", "EKF")
_ARRAY_METHODS = ("ArrayEKF", "JAHOCE")


@dataclass(frozen=True)
class Request:
    """What to fit, whatever the file."""

    order: int
    method: str
    impulsive: bool
    slow_prior: bool
    spacing: float | None
    positions: str | None
    speed: float | None
    carrier: str | None

    def __post_init__(self) -> None:
        placed = (self.spacing is not None) + (self.positions is not None)
        if (placed or self.is_array or self.carrier) and (placed != 1 or not self.is_array):
            raise ValueError("an array needs --speed, and either --spacing or --positions")

    @property
    def is_array(self) -> bool:
        return self.speed is not None

    def _method(self) -> Any:
        names = _ARRAY_METHODS if self.is_array else _METHODS
        name = pick("--method", self.method, {name: name for name in ("default", *names)})
        if name == "default":
            return None if self.is_array else pps.MaximumLikelihood(self.slow_prior)
        return getattr(pps, name)()

    def _array(self) -> Any:
        if self.positions is None:
            return pps.UniformLinearArray(self.spacing, self.speed)
        try:
            positions = [float(position) for position in self.positions.split(",")]
        except ValueError:
            raise ValueError(f"--positions must be like 0,1.5,4, not {self.positions!r}") from None
        return pps.LinearArray(positions, self.speed)

    def _fit(self, recording: Recording) -> dict[str, Any]:
        carrier = recording.carrier if np.iscomplexobj(recording.samples) else None
        if self.carrier is not None:
            carrier = parse_hertz(self.carrier, "--carrier", positive=False)

        def fit(y: Any, rate: Any) -> dict[str, Any]:
            noise = pps.ImpulsiveNoise() if self.impulsive else None
            found: Any
            if self.is_array:
                found = pps.estimate_array(
                    y,
                    self.order,
                    array=self._array(),
                    sample_rate=rate,
                    method=self._method(),
                    noise=noise,
                    carrier=carrier,
                )
                values = {
                    "direction": found.direction,
                    "direction_variance": found.direction_variance,
                }
            else:
                found, values = pps.estimate(y, self.order, self._method(), noise), {}
            names = ("coeffs", "std", "amplitude", "noise_variance", "snr_db", "misfit")
            return (
                values
                | {name: getattr(found, name) for name in names}
                | {
                    "code": found.status.code,
                    "hertz": pps.to_hertz(found.coeffs, rate),
                    "hertz_std": pps.to_hertz(found.std, rate),
                }
            )

        start_jax()
        settings = (self, carrier if self.is_array else None)
        return run_cached(
            settings, fit, recording.samples, np.asarray(recording.sample_rate or 1.0)
        )

    def report(self, file: Path, flags: dict[str, Any], picture: Path | None) -> dict[str, Any]:
        """Read and fit one file. The result is what `--json` prints."""
        if self.is_array:
            flags = flags | {"channel": "all"}
        recording = pps.read(file, **flags)
        rate = recording.sample_rate
        if self.is_array and rate is None:
            raise ValueError("an array needs the sample rate: give --rate")
        found = self._fit(recording)
        name, message = list(MESSAGES.items())[found["code"]]
        status = SimpleNamespace(name=name, message=message)
        # Above the order, derivatives are zero by the model.
        hertz, spread = (
            [*found[name].tolist(), 0.0, 0.0] if rate else [None] * 3
            for name in ("hertz", "hertz_std")
        )
        report = {
            "file": str(file),
            "ok": status.name == "OK",
            "status": status.name,
            "message": status.message,
            "order": self.order,
            "start": recording.start,
            "samples": recording.samples.shape[-1],
            "sample_rate_hz": rate,
            "coeffs": found["coeffs"].tolist(),
            "coeffs_std": found["std"].tolist(),
            "frequency_hz": hertz[1],
            "frequency_hz_std": spread[1],
            "chirp_rate_hz_per_s": hertz[2],
            "chirp_rate_hz_per_s_std": spread[2],
            "derivatives": hertz[:-2] if rate else None,
            "derivatives_std": spread[:-2] if rate else None,
            **{
                name: float(found[name])
                for name in ("amplitude", "noise_variance", "snr_db", "misfit")
            },
        }
        if self.is_array:
            report["direction_deg"] = float(np.degrees(found["direction"]))
            report["direction_deg_std"] = float(np.degrees(np.sqrt(found["direction_variance"])))
        if picture is not None:
            shown = SimpleNamespace(coeffs=found["coeffs"], snr_db=found["snr_db"], status=status)
            pps.plot_fit(np.atleast_2d(recording.samples)[0], shown, rate).savefig(picture, dpi=130)
        return report
