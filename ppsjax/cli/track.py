"""`ppsjax track`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import ppsjax as pps

from .common import (
    Modulation,
    Reading,
    Speed,
    complain,
    file_in,
    metres_a_radian,
    option,
    pick,
    plain_errors,
    reads_files,
    save_picture,
    start_jax,
    writer_for,
)
from .line import track_line

if TYPE_CHECKING:
    import numpy as np

    from ..estimators.sequence.method import AbstractTracker

_LONG_GAP = 5  # Samples. Over a shorter gap the prior's bridge is about as good as the rest.


@reads_files
def track(
    file: Annotated[
        Path, typer.Argument(help="A complex scan, or one in each row; with --band, any recording.")
    ],
    step_variance: Annotated[float, option("Variance of the phase's step, in rad² (0.1).")] = 0.1,
    method: Annotated[
        str, option("smoother (the default), joint, Viterbi or PLL.", metavar="NAME")
    ] = "smoother",
    levels: Annotated[int | None, option("Levels of the trellis.")] = None,
    lag: Annotated[int | None, option("Viterbi's decision depth.")] = None,
    amplitude: Annotated[
        str | None, option("A number, or a file of amplitudes; else Rayleigh.")
    ] = None,
    noise_variance: Annotated[float | None, option("E|w|²; estimated if left out.")] = None,
    photons: Annotated[
        bool, option("The first axis holds counts at three or more phase steps.", "--photons")
    ] = False,
    out: Annotated[
        Path | None, option("A .npy or .csv file; NAME-phase.npy or NAME-range.npy by default.")
    ] = None,
    plot: Annotated[
        Path | None, option("The picture; beside the output by default.", metavar="PNG")
    ] = None,
    modulation: Modulation = None,
    speed: Speed = None,
    unwrap: Annotated[bool, option("Unwrap along each scan.", "--unwrap", panel="Range")] = False,
    band: Annotated[
        str | None, option("Follow one line's frequency within this band, in Hz.", metavar="LO:HI")
    ] = None,
    through: Annotated[
        str | None, option("A point of that line, such as 2.5s:900.", metavar="TIME:HZ")
    ] = None,
    *,
    reading: Reading,
) -> None:
    """Track a wandering phase along scans, or with --band one line's frequency in a recording."""
    if band is not None:
        with plain_errors():
            for_scans = (levels, lag, amplitude, noise_variance, modulation, speed)
            is_given = photons or unwrap or method != "smoother" or step_variance != 0.1
            if is_given or any(value is not None for value in for_scans):
                raise ValueError(
                    "--band takes only --through, --out, --plot and the flags for reading"
                )
            return track_line(file, band, through, out, plot, reading)
    import numpy as np

    from ..io import arrays
    from ..io.reader import read_image
    from ..plot.track import track_figure

    with plain_errors():
        if through is not None:
            raise ValueError("--through is a point of a line: give its --band too")
        out = out or Path(f"{file.stem}-{'range' if modulation else 'phase'}.npy")
        plot = plot or out.with_suffix(".png")
        arrays.require_suffix(out, (".npy", ".csv"))
        writer = writer_for(file, file_in(amplitude))
        writer.check(out, plot)
        scale = metres_a_radian(modulation, speed)
        z = (
            read_image(file, reading["variable"], reading["format"], counts=True)
            if photons
            else _scans(file, reading)
        )
        if not photons and not np.iscomplexobj(z):
            raise ValueError(
                f"{file}: its samples are real; if its two channels are I and Q, give --iq; "
                "to follow a line, give --band"
            )
        told = _amplitudes(amplitude, reading)
        start_jax()
        if photons:
            z = np.asarray(pps.photons.phasor(z))
            noise_variance = 1.0
        tracker = _tracker(method, step_variance, levels, lag)
        found = pps.track_phase(z, tracker, told, pps.GaussianNoise(noise_variance))

        phase = np.asarray(pps.ranging.unwrap(found.phase) if unwrap else found.phase)
        raw = phase + np.angle(z * np.exp(-1j * phase)) if unwrap else np.angle(z)
        unseen = np.isnan(z) | (z == 0) | (False if told is None else ~(np.abs(told) > 0))
        masked, stretches = _long_gaps(unseen)
        values = np.where(masked, np.nan, (scale or 1) * phase)
        label = ("range (m)" if speed is None else "range") if scale else "phase (rad)"
        arrays.save(writer, out, values, {}, label)
        figure = track_figure((scale or 1) * raw, values, label, cyclic=not unwrap)
        save_picture(writer, figure, plot)
        if not found.ok.all():
            complain("warning", str(found.status).replace("\n", "; "))
        if stretches:
            complain(
                "warning",
                f"{masked.sum():,} masked samples, in {stretches:,} long stretches of zeros or "
                "NaN, are NaN in the output and red in the picture",
            )
        print(f"Wrote the {label} to {out}, and {plot}")


def _long_gaps(unseen: "np.ndarray") -> tuple["np.ndarray", int]:
    """The samples in runs of `_LONG_GAP` or more along the last axis, and how many runs."""
    import numpy as np
    from scipy import ndimage

    masked = ndimage.binary_opening(unseen, np.ones((1,) * (unseen.ndim - 1) + (_LONG_GAP,)))
    return masked, int(np.sum(np.diff(masked.astype(int), prepend=0) == 1))


def _amplitudes(given: str | None, reading: Reading) -> "np.ndarray | float | None":
    if given is None:
        return None
    if file_in(given) is None:
        return float(given)
    return _scans(Path(given), reading | {"iq": False, "variable": None, "format": None})


def _scans(file: Path, reading: Reading) -> "np.ndarray":
    """All channels unless the user picked, with time along the rows of an image."""
    if reading["iq"] or reading["channel"] is not None:
        return pps.read(file, **reading).samples
    try:
        return pps.read(file, **reading).samples
    except pps.ReadError:
        time_axis = 1 if reading["time_axis"] is None else reading["time_axis"]
    reading = reading | {"channel": "all", "time_axis": time_axis}
    return pps.read(file, **reading).samples.squeeze()


def _tracker(
    name: str, step_variance: float, levels: int | None, lag: int | None
) -> "AbstractTracker":
    choices = {
        "smoother": pps.PhaseSmoother,
        "PhaseSmoother": pps.PhaseSmoother,
        "joint": pps.JointSmoother,
        "Viterbi": pps.Viterbi,
        "PLL": pps.PLL,
    }
    build = pick("--method", name, choices)
    given = {"levels": levels, "lag": lag}
    settings = {key: value for key, value in given.items() if value is not None}
    for key in settings.keys() - {field.name for field in dataclasses.fields(build)}:  # type: ignore[arg-type]
        raise ValueError(f"--{key} does not apply to --method {name}")
    return build(step_variance=step_variance, **settings)
