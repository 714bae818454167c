"""What a WAV file's chunks say that libsndfile does not: the true rate, a radio's tuning, and a
wrong size."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

_SIZE_UNKNOWN = 0x7FFF0000  # RF64, and recorders that write to a pipe, leave about 2³¹ or 2³².
_LONGEST_METADATA = 2**20


@dataclass
class Wave:
    """The layout of a WAV file."""

    frame_bytes: int = 1
    data_offset: int = 0
    promised_bytes: int = 0
    unfinished: bool = False  # The samples run on past the size in the header.
    guano: str = ""
    radio: bytes | None = None  # The `auxi` chunk, which software radios write beside I and Q.

    @property
    def carrier(self) -> float | None:
        """The centre frequency in Hz. SDR Console writes XML, mostly in UTF-16; the others write
        SpectraVue's struct, in which it follows two times of 16 bytes each."""
        chunk = self.radio or b""
        text = chunk.replace(b"\0", b"")
        if b"<?xml" in text or b"<SDR-XML" in text:
            stated = re.search(rb'RadioCenterFreq="([\d.]+)"', text)
            return float(stated[1]) if stated else None
        return float(int.from_bytes(chunk[32:36], "little")) or None

    def true_rate(self, header_rate: float) -> float:
        """The rate at which the sound was sampled. Bat detectors slow it down for listening."""
        fields = dict(re.findall(r"(?m)^\s*(Samplerate|TE)\s*:\s*(\d+\.?\d*)", self.guano))
        stated = float(fields.get("Samplerate", 0))
        expansion = float(fields.get("TE", 1)) or 1.0
        # Some writers repeat the header's rate here, though GUANO asks for the true one.
        return stated if stated and stated != header_rate else header_rate * expansion


def _chunk_follows(file: BinaryIO, at: int, end: int) -> bool:
    """Whether what lies at `at` is the end of the file, a tag or a chunk, and not more samples."""
    file.seek(at)
    header = file.read(8)
    if len(header) < 8 or header[:3] in (b"TAG", b"ID3"):
        return True
    name, size = struct.unpack("<4sI", header)
    return bool(re.fullmatch(rb"[\w ]{4}", name)) and at + 8 + size <= end + 1


def read_wave(path: Path) -> Wave | None:
    """Walk the chunks. None if this is no WAV file."""
    wave = Wave()
    end = path.stat().st_size
    large_size = 0
    with path.open("rb") as file:
        if file.read(12)[:4] not in (b"RIFF", b"RF64"):
            return None
        while len(header := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", header)
            start = file.tell()
            if name == b"ds64":
                large_size = struct.unpack("<8xQ", file.read(16))[0]
            elif name == b"fmt ":
                wave.frame_bytes = struct.unpack("<12xH", file.read(14))[0] or 1
            elif name == b"guan":
                wave.guano = file.read(min(size, _LONGEST_METADATA)).decode("utf-8", "replace")
            elif name == b"auxi":
                wave.radio = file.read(min(size, _LONGEST_METADATA))
            elif name == b"data":
                if size % 2**31 >= _SIZE_UNKNOWN:
                    size = large_size or end - start
                wave.data_offset = start
                wave.promised_bytes = size
                ends = (start + size, start + size + size % 2)  # Not every writer pads.
                wave.unfinished = not any(_chunk_follows(file, at, end) for at in ends)
                if wave.unfinished:
                    break
            file.seek(start + size + size % 2)
    return wave
