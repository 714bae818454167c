"""`ppsjax track`."""

from pathlib import Path
from typing import Annotated, Any

import typer

import ppsjax as pps

from . import common
from .common import READER_FLAGS, complain, option, pick, plain_errors, start_jax

_RANGE = "Range"


def track(
    file: Annotated[
        Path, typer.Argument(help="Complex samples: one scan, or an image with a scan in each row.")
    ],
    step_variance: Annotated[float, option("Variance of the phase's step, in rad² (0.1).")] = 0.1,
    method: Annotated[
        str, option("smoother (the default), Viterbi or PLL.", metavar="NAME")
    ] = "smoother",
    levels: Annotated[int | None, option("Levels of the trellis.")] = None,
    lag: Annotated[int | None, option("Viterbi's decision depth.")] = None,
    amplitude: Annotated[
        str | None, option("A number, or a file of amplitudes; else Rayleigh.")
    ] = None,
    noise_variance: Annotated[float | None, option("E|w|²; estimated if left out.")] = None,
    out: Annotated[
        Path | None, option("A .npy or .csv file; NAME-phase.npy or NAME-range.npy by default.")
    ] = None,
    plot: Annotated[
        Path | None, option("The picture; beside the output by default.", metavar="PNG")
    ] = None,
    modulation: Annotated[
        str | None,
        option("Write range, for this modulation frequency.", panel=_RANGE, metavar="HZ"),
    ] = None,
    speed: Annotated[
        float | None, option("Of the wave; light's, in m/s, by default.", panel=_RANGE)
    ] = None,
    unwrap: Annotated[bool, option("Unwrap along each scan.", "--unwrap", panel=_RANGE)] = False,
    rate: common.Rate = None,
    start: common.Start = None,
    stop: common.Stop = None,
    format: common.Format = None,
    variable: common.Variable = None,
    channel: common.Channel = None,
    iq: common.IQ = False,
    time_axis: common.TimeAxis = None,
    decimal: common.Decimal = None,
) -> None:
    """Track a wandering phase, and write it, or the range, with a picture."""
    flags = {name: value for name, value in locals().items() if name in READER_FLAGS}
    import numpy as np

    from ..io.quantities import parse_hertz
    from ..plot.track import track_figure

    with plain_errors():
        out = out or Path(f"{file.stem}-{'range' if modulation else 'phase'}.npy")
        plot = plot or out.with_suffix(".png")
        if out.suffix not in (".npy", ".csv") or out.resolve() == file.resolve():
            raise ValueError(f"--out must be a new .npy or .csv file, not {out}")
        hertz = modulation and parse_hertz(modulation, "--modulation")
        z = _scans(file, flags)
        if not np.iscomplexobj(z):
            raise ValueError(
                f"{file}: its samples are real; if its two channels are I and Q, give --iq"
            )
        told: Any = amplitude
        if amplitude is not None:
            is_file = Path(amplitude).suffix[1:2].isalpha()
            told = (
                _scans(Path(amplitude), flags | {"iq": False, "variable": None, "format": None})
                if is_file
                else float(amplitude)
            )
        start_jax()
        found = pps.track_phase(
            z, _tracker(method, step_variance, levels, lag), told, pps.GaussianNoise(noise_variance)
        )

        def converted(phase: Any) -> Any:
            if hertz:
                phase = pps.ranging.to_range(
                    phase, hertz, pps.ranging.SPEED_OF_LIGHT if speed is None else speed
                )
            return np.asarray(phase)

        phase = pps.ranging.unwrap(found.phase) if unwrap else found.phase
        raw = phase + np.angle(z * np.exp(-1j * np.asarray(phase))) if unwrap else np.angle(z)
        label = ("range (m)" if speed is None else "range") if hertz else "phase (rad)"
        if out.suffix == ".npy":
            np.save(out, converted(phase))
        else:
            np.savetxt(out, converted(phase), delimiter=",", header=label)
        track_figure(converted(raw), converted(phase), label, cyclic=not unwrap).savefig(
            plot, dpi=130
        )
        if not found.ok.all():
            complain("warning", str(found.status).replace("\n", "; "))
        print(f"Wrote the {label} to {out}, and {plot}")


def _scans(file: Path, flags: dict[str, Any]) -> Any:
    """All channels unless the user picked, with time along the rows of an image."""
    import numpy as np

    if flags["iq"] or flags["channel"] is not None:
        return pps.read(file, **flags).samples
    try:
        return pps.read(file, **flags).samples
    except pps.ReadError:
        pass
    flags = flags | {
        "channel": "all",
        "time_axis": 1 if flags["time_axis"] is None else flags["time_axis"],
    }
    return np.squeeze(pps.read(file, **flags).samples)


def _tracker(name: str, step_variance: float, levels: int | None, lag: int | None) -> Any:
    choices = {
        "smoother": pps.PhaseSmoother,
        "PhaseSmoother": pps.PhaseSmoother,
        "Viterbi": pps.Viterbi,
        "PLL": pps.PLL,
    }
    build = pick("--method", name, choices)
    settings = {
        key: value for key, value in (("levels", levels), ("lag", lag)) if value is not None
    }
    for key in settings.keys() - build.__dataclass_fields__.keys():
        raise ValueError(f"--{key} does not apply to --method {name}")
    return build(step_variance=step_variance, **settings)
