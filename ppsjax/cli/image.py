"""`ppsjax image`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import ppsjax as pps

from .common import (
    Format,
    Modulation,
    Speed,
    Variable,
    complain,
    file_in,
    metres_a_radian,
    option,
    plain_errors,
    save_picture,
    start_jax,
    writer_for,
)

if TYPE_CHECKING:
    import numpy as np

_OUTPUTS = (".npy", ".npz", ".mat", ".csv", ".tif", ".tiff")
_WRAPPED = 2.01 * math.pi  # The most that a wrapped phase can be, with room for rounding.


def image(
    file: Annotated[
        Path,
        typer.Argument(
            help="A complex image, a wrapped phase in radians, or photon counts at three or "
            "more phase steps."
        ),
    ],
    modulation: Modulation = None,
    speed: Speed = None,
    coherence: Annotated[str | None, option("A number, or a file of them.")] = None,
    weights: Annotated[Path | None, option("A file of weights; zero masks a pixel.")] = None,
    noise_variance: Annotated[float | None, option("E|w|²; estimated if left out.")] = None,
    smoothness: Annotated[float | None, option("In 1/rad²; estimated if left out.")] = None,
    out: Annotated[
        Path | None,
        option("A .npy, .tif or .csv file; .npz and .mat hold every field.", metavar="FILE"),
    ] = None,
    plot: Annotated[
        Path | None, option("The picture; beside the output by default.", metavar="PNG")
    ] = None,
    variable: Variable = None,
    format: Format = None,
    photons: Annotated[
        bool, option("A stack holds counts at phase steps, whatever it looks like.", "--photons")
    ] = False,
    looks: Annotated[float, option("How many looks each pixel averages.")] = 1,
    denoise: Annotated[bool, option("Or only add whole cycles to the input's phase.")] = True,
) -> None:
    """Denoise and unwrap a phase image, and write it, or the range, with a picture."""
    import numpy as np

    from ..io import arrays
    from ..io.formats import kind_of
    from ..io.reader import read_image

    with plain_errors():
        name = "range" if modulation else "phase"
        out = out or Path(
            f"{file.stem}-{name}{file.suffix if file.suffix.lower() in arrays.TIFF else '.npy'}"
        )
        plot = plot or out.with_suffix(".png")
        arrays.require_suffix(out, _OUTPUTS)
        coherence_file = file_in(coherence)
        writer = writer_for(file, coherence_file, weights)
        writer.check(out, plot)
        scale = metres_a_radian(modulation, speed)
        z = read_image(file, variable, format, photons)
        start_jax()
        if z.ndim == 3 or photons:
            z = np.asarray(pps.photons.phasor(_counts(z, file, photons)))
        elif z.ndim != 2:
            raise ValueError(
                f"{file}: it has shape {z.shape}, not (rows, columns) or a stack of them"
            )
        elif not np.iscomplexobj(z) and (z.dtype.kind != "f" or np.nanmax(np.abs(z)) > _WRAPPED):
            raise ValueError(
                f"{file}: its values run from {np.nanmin(z):g} to {np.nanmax(z):g}, so they are no "
                "wrapped phase in radians: scale them to ±π"
            )
        found = pps.track_image(
            z,
            noise=pps.GaussianNoise(noise_variance),
            coherence=coherence
            and (read_image(coherence_file) if coherence_file else float(coherence)),  # type: ignore[arg-type]
            weights=None if weights is None else read_image(weights),
            smoothness=smoothness,
            looks=looks,
            denoise=denoise,
        )

        region = np.asarray(found.region)
        values = np.where(region > 0, (scale or 1) * np.asarray(found.phase), np.nan)
        std = abs(scale or 1) * np.asarray(found.std)
        fields = {
            name: values,
            "std": std,
            "amplitude": np.asarray(found.amplitude),
            "region": region,
        }
        like = file if f".{kind_of(file, format)}" in arrays.TIFF else None
        arrays.save(writer, out, values, fields, "range" if scale else "phase (rad)", like=like)
        save_picture(writer, pps.plot_image(z, found, scale), plot)
        if not found.ok:
            complain("warning", found.status)
        elif region.max() > 1:
            complain(
                "warning",
                f"{region.max()} regions are cut off from each other, and may differ by "
                "whole cycles; an .npz output names them",
            )
        if not region.all():
            print(f"{np.sum(region == 0):,} pixels are masked, only noise or unsure, and are NaN")
        print(f"Wrote the {name} to {out}, and {plot}")


def _counts(stack: "np.ndarray", file: Path, is_told: bool) -> "np.ndarray":
    """Photon counts with the steps first. The steps are the shorter of the first and last axes."""
    import numpy as np

    counts = stack if stack.shape[0] <= stack.shape[-1] else np.moveaxis(stack, -1, 0)
    remedy = "give each image its own file, or pass the stack to pps.track_image"
    if counts.ndim != 3 or np.iscomplexobj(counts) or len(counts) < 3 or np.nanmin(counts) < 0:
        raise ValueError(
            f"{file}: a stack of shape {stack.shape} must hold photon counts, none negative, at "
            f"three or more phase steps. If it holds phases, {remedy}"
        )
    if not is_told and np.any(counts % 1 > 0):
        warning = f"{file}: its stack is not of whole numbers, so it may hold phases: {remedy}"
        if np.nanmax(counts) <= _WRAPPED:
            raise ValueError(f"{warning}. If it holds intensities at phase steps, give --photons")
        complain("warning", f"{warning}. It is taken for intensities at phase steps")
    return counts
