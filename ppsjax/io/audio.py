"""WAV, RF64 and FLAC, through libsndfile."""

import struct
from pathlib import Path

import numpy as np

from .recording import Hints, ReadError, Source


def _require_whole(path: Path) -> None:
    """libsndfile reads a cut-off WAV as a shorter one, so compare the header with the size."""
    with path.open("rb") as file:
        if file.read(12)[:4] not in (b"RIFF", b"RF64"):
            return
        large = 0
        while len(header := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", header)
            start = file.tell()
            if name == b"ds64":
                large = struct.unpack("<8xQ", file.read(16))[0]
            if name == b"data":
                # RF64, and recorders that write to a pipe, leave a size near 2³¹ or 2³² here.
                promised = large if size % 2**31 >= 0x7FFF0000 else size
                if promised > (held := path.stat().st_size - start):
                    raise ReadError(f"it is truncated: it has {held} of {promised} bytes of data")
                return
            file.seek(start + size + size % 2)


def open_audio(path: Path, hints: Hints) -> Source:
    """Samples scaled to ±1."""
    import soundfile

    _require_whole(path)
    info = soundfile.info(path)

    def load(start: int, stop: int) -> np.ndarray:
        return soundfile.read(path, start=start, stop=stop, dtype="float64", always_2d=True)[0].T

    return Source(info.frames, info.channels, load, float(info.samplerate))
