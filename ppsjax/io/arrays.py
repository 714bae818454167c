"""Arrays out, in the format that a file's name gives."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np


def require_output(path: Path, suffixes: tuple[str, ...], source: Path) -> None:
    """Raise, before any work, unless `path` is a usable name that is not the input's."""
    if path.suffix.lower() not in suffixes or path.resolve() == source.resolve():
        raise ValueError(
            f"--out must be a new {', '.join(suffixes[:-1])} or {suffixes[-1]} file, not {path}"
        )
    if not path.resolve().parent.is_dir():
        raise ValueError(f"--out {path}: there is no folder {path.parent}")


def save(
    path: Path,
    main: np.ndarray,
    named: Mapping[str, np.ndarray | float],
    label: str = "",
    rate: float | None = None,
) -> None:
    """A container gets all the `named` arrays, and any other format the `main` one."""
    suffix = path.suffix.lower()
    if suffix in (".npy", ".npz"):
        with path.open("wb") as file:
            np.save(file, main) if suffix == ".npy" else np.savez(file, **named)  # type: ignore[arg-type]
    elif suffix == ".mat":
        import scipy.io

        scipy.io.savemat(path, named, appendmat=False)
    elif suffix in (".tif", ".tiff"):
        import tifffile

        tifffile.imwrite(path, main.astype(np.float32), description=label)
    elif suffix == ".wav":  # A channel for each row, or two if it is complex.
        import soundfile

        channels = np.ascontiguousarray(main.T).view(float)
        soundfile.write(path, channels, round(rate or 0), "FLOAT")
    else:
        np.savetxt(path, main, delimiter=",", header=label)
