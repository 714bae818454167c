"""Every format that libsndfile opens."""

import dataclasses
import io
import os
import re
import warnings
from pathlib import Path

import numpy as np

from ..recording import Cut, Hints, Source
from .riff import Wave, read_wave

EXTENSIONS = (
    *("wav", "wave", "bwf", "rf64", "w64", "flac", "aiff", "aif", "aifc", "caf", "au", "snd"),
    *("ogg", "oga", "opus", "mp3", "mp2", "nist", "sph", "voc", "ircam", "sf", "paf", "svx"),
    *("avr", "htk", "sds", "pvf", "wve", "xi"),
)
_LOSSY = re.compile("VORBIS|OPUS|MPEG|ADPCM|GSM|G72")
_PLAIN = re.compile("PCM_|FLOAT|DOUBLE|[UA]LAW")  # Each frame takes the same number of bytes.
# SigMF has no 24-bit or compressed type, so those get the narrowest that holds their samples.
_STORED = {
    **{"PCM_S8": "i8", "PCM_U8": "u8", "PCM_16": "i16_le", "ULAW": "i16_le", "ALAW": "i16_le"},
    **{"PCM_24": "i32_le", "PCM_32": "i32_le", "DOUBLE": "f64_le"},
}
# How libsndfile's log reports a chunk of samples that is shorter than its header says.
_SHORT = re.compile(r"(?i)(?:data|data size|SSND)\s*:\s*(\d+) \(should be (\d+)\)")


def open_audio(path: Path, hints: Hints) -> Source:
    """Samples scaled to ±1."""
    import soundfile

    name = path if os.name == "nt" else os.fsencode(path)  # It may not be UTF-8.
    info = soundfile.info(name)
    if _LOSSY.search(info.subtype):
        warnings.warn(
            f"{path}: {info.subtype} is lossy, which harms the phase; use the original if you can",
            stacklevel=2,
        )

    def load(start: int, stop: int) -> np.ndarray:
        return soundfile.read(name, start=start, stop=stop, dtype="float64", always_2d=True)[0].T

    rate = float(info.samplerate)
    stored = _STORED.get(info.subtype, "f32_le")
    source = Source(info.frames, info.channels, load, rate, stored_type=stored, playback_rate=rate)
    if wave := read_wave(path):
        if _PLAIN.match(info.subtype):
            source = _at_true_length(path, source, wave, info.subtype)
        if wave.radio is not None and info.channels == 2:
            source = dataclasses.replace(source, iq_columns=(0, 1), carrier=lambda _: wave.carrier)
        return dataclasses.replace(source, sample_rate=wave.true_rate(rate))
    short = _SHORT.search(info.extra_info)
    if short and int(short[1]) > int(short[2]) > 0:
        promised = info.frames * int(short[1]) // int(short[2])
        return dataclasses.replace(source, cut=Cut(promised, "its header promises more"))
    return source


def _at_true_length(path: Path, source: Source, wave: Wave, subtype: str) -> Source:
    """A WAV file whose recorder stopped before it wrote the size, or whose copy was cut short."""
    import soundfile

    held = (path.stat().st_size - wave.data_offset) // wave.frame_bytes
    promised = wave.promised_bytes // wave.frame_bytes
    if promised > held:
        return dataclasses.replace(source, cut=Cut(promised, f"its header promises {promised:,}"))
    if not wave.unfinished:
        return source
    warnings.warn(
        f"{path}: it is unfinished: its header counts {promised:,} samples, but it holds {held:,}; "
        "all of them are used",
        stacklevel=2,
    )

    def load(start: int, stop: int) -> np.ndarray:
        with path.open("rb") as file:
            file.seek(wave.data_offset + start * wave.frame_bytes)
            frames = io.BytesIO(file.read((stop - start) * wave.frame_bytes))
        layout = {"channels": source.channels, "subtype": subtype, "endian": "LITTLE"}
        return soundfile.read(frames, samplerate=1, format="RAW", always_2d=True, **layout)[0].T

    return dataclasses.replace(source, length=held, load=load)
