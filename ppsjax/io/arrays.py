"""Arrays out, in the format that a file's name gives."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .writing import Writer

TIFF = (".tif", ".tiff")


def require_suffix(path: Path, suffixes: tuple[str, ...]) -> None:
    """Raise, before any work, unless `path` names one of these formats."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(
            f"--out must be a {', '.join(suffixes[:-1])} or {suffixes[-1]} file, not {path}"
        )


def save(
    writer: Writer,
    path: Path,
    main: np.ndarray,
    named: Mapping[str, np.ndarray | float],
    label: str = "",
    rate: float | None = None,
    like: Path | None = None,
) -> None:
    """A container gets all the `named` arrays, and any other format the `main` one. A TIFF keeps
    the place on the map of the TIFF that it is `like`."""
    suffix = path.suffix.lower()
    with writer.open(path) as file:
        if suffix == ".npy":
            np.save(file, main)
        elif suffix == ".npz":
            np.savez(file, **named)  # type: ignore[arg-type]
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(file, named)
        elif suffix in TIFF:
            from .containers.tiff import write_tiff

            write_tiff(file, main, label, like)
        elif suffix == ".wav":  # A channel for each row, or two if it is complex.
            import soundfile

            channels = np.ascontiguousarray(main.T).view(float)
            soundfile.write(file, channels, round(rate or 0), "FLOAT", format="WAV")
        else:
            np.savetxt(file, main, delimiter=",", header=label)
