"""`ppsjax decompose`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import ppsjax as pps

from .common import (
    Band,
    Reading,
    band_of,
    option,
    plain_errors,
    reads_files,
    save_picture,
    start_jax,
    writer_for,
)

if TYPE_CHECKING:
    from ..estimators.mixture.result import Parts
    from ..io.recording import Recording

_OUTPUTS = (".npz", ".mat", ".npy", ".wav")
_SAVED = (
    "waveform",
    "envelope",
    "frequency",
    "frequency_std",
    "family",
    "harmonic",
    "order",
    "coeffs",
)


@reads_files
def decompose(
    file: Annotated[Path, typer.Argument(help="A recording.", show_default=False)],
    components: Annotated[int, option("The most to return (4).", metavar="K")] = 4,
    order: Annotated[int | None, option("Degree of every phase; else chosen.", metavar="M")] = None,
    band: Band = None,
    as_json: Annotated[bool, option("Print one JSON object.", "--json")] = False,
    plot: Annotated[Path | None, option("Draw the tracks to this file.", metavar="PNG")] = None,
    out: Annotated[
        Path | None, option("Save the waveforms: .npz, .mat, .npy or .wav.", metavar="FILE")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Separate a recording into its chirps and their harmonics."""
    from ..io import arrays
    from ..io.annotations import without_nan
    from .tables import print_parts

    with plain_errors():
        if out is not None:
            arrays.require_suffix(out, _OUTPUTS)
        writer = writer_for(file)
        writer.check(out, plot)
        recording = pps.read(file, **reading)
        rate = recording.sample_rate
        if out is not None and out.suffix.lower() == ".wav" and rate is None:
            raise ValueError("a .wav file needs the sample rate: give --rate")
        start_jax()
        import jax

        parts = jax.device_get(
            pps.decompose(recording.samples, components, order, band=band_of(band, recording))
        )
        report = {"file": str(file)} | _described(parts, recording)
        print(json.dumps(without_nan(report))) if as_json else print_parts(report)
        if plot is not None:
            save_picture(writer, pps.plot_parts(recording.samples, parts, rate), plot)
        if out is not None:
            kept = parts.present if parts.present.any() else slice(1)
            named = {name: getattr(parts, name)[kept] for name in _SAVED} | {
                "residual": parts.residual
            }
            arrays.save(
                writer,
                out,
                named["waveform"],
                named | ({"sample_rate": rate} if rate else {}),
                rate=rate,
            )


def _described(parts: "Parts", recording: "Recording") -> dict[str, Any]:
    import numpy as np

    rate = recording.sample_rate
    components = []
    for k in np.flatnonzero(parts.present):
        start, stop = parts.extent[k].tolist()
        track = parts.frequency[k, start:stop]
        order = int(parts.order[k])
        cycles = {"start": track[0], "end": track[-1], "low": track.min(), "high": track.max()}
        power = np.mean(parts.envelope[k, start:stop] ** 2)
        components.append(
            {"start": recording.start + start, "stop": recording.start + stop, "order": order}
            | {"family": int(parts.family[k]), "harmonic": int(parts.harmonic[k])}
            | {f"{name}_hz": rate and rate * float(value) for name, value in cycles.items()}
            | {f"{name}_frequency": float(cycles[name]) for name in ("start", "end")}
            | {
                "amplitude": float(np.sqrt(power)),
                "snr_db": float(10 * np.log10(power / parts.noise.power)),
            }
            | {"coeffs": np.asarray(parts.coeffs)[k, : order + 1].tolist()}
        )
    return {
        "ok": parts.status.name == "OK",
        "status": parts.status.name,
        "message": parts.status.message,
        "start": recording.start,
        "samples": len(recording.samples),
        "sample_rate_hz": rate,
        "count": len(components),
        "complete": bool(parts.complete),
        "noise_variance": float(parts.noise.power),
        "components": components,
    }
