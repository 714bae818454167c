"""SigMF recordings. The samples are read by `raw`, because the `sigmf` package's reader returns
single precision, and opening a recording through it hashes the whole data file."""

import dataclasses
import json
import tarfile
from pathlib import Path
from typing import Any

from .raw import open_samples
from .recording import Hints, ReadError, Source


def _sibling(path: Path, suffix: str) -> Path:
    options = [path.with_suffix(suffix), path.with_suffix(suffix.upper())]
    return next((option for option in options if option.exists()), options[0])


def _from_archive(path: Path, wanted: str | None) -> tuple[bytes, int, int]:
    with tarfile.open(path, "r:") as archive:
        members = {member.name: member for member in archive if member.isfile()}
        stems = [name[: -len(".sigmf-meta")] for name in members if name.endswith(".sigmf-meta")]
        stems = [stem for stem in stems if not Path(stem).name.startswith("._")]
        chosen = [stem for stem in stems if wanted in (None, stem, Path(stem).name)]
        if len(chosen) != 1:
            raise ReadError(
                f"choose one of its recordings with --variable: {', '.join(stems) or 'it has none'}"
            )
        data = members.get(f"{chosen[0]}.sigmf-data")
        meta = archive.extractfile(f"{chosen[0]}.sigmf-meta")
        if data is None or meta is None or data.offset_data + data.size > path.stat().st_size:
            raise ReadError("the archive's .sigmf-data is missing or truncated")
        return meta.read(), data.offset_data, data.size


def open_sigmf(path: Path, hints: Hints) -> Source:
    """Either file of a pair, or an archive."""
    archive = path.suffix.lower() == ".sigmf"
    if archive:
        text, offset, size = _from_archive(path, hints.variable)
    elif not (meta_path := _sibling(path, ".sigmf-meta")).exists():
        raise ReadError(f"its {meta_path.name} is missing; or name the datatype with --format")
    else:
        text = meta_path.read_bytes()
    meta: Any = json.loads(text)
    info, captures = meta.get("global", {}), meta.get("captures", [])
    if "core:datatype" not in info:
        raise ReadError("its metadata has no core:datatype")
    if not archive:
        named = info.get("core:dataset")
        path = path.with_name(Path(named).name) if named else _sibling(path, ".sigmf-data")
        if not path.exists():
            raise ReadError(f"its {path.name} is missing")
        offset, size = 0, path.stat().st_size
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise ReadError("it has headers between its captures, which are not supported")
    header = captures[0].get("core:header_bytes", 0) if captures else 0
    size -= header + info.get("core:trailing_bytes", 0)
    channels = int(info.get("core:num_channels", 1))
    source = open_samples(path, info["core:datatype"].lower(), channels, offset + header, size)
    first = info.get("core:offset", 0)
    ends = [
        part.get("core:sample_start", 0) + part.get("core:sample_count", 0)
        for part in captures + meta.get("annotations", [])
    ]
    if max(ends, default=0) - first > source.length:
        raise ReadError(
            f"it is truncated: it has {source.length} of the {max(ends) - first} samples described"
        )

    def carrier(start: int, stop: int) -> float | None:
        begun = [c for c in captures if c.get("core:sample_start", 0) - first < stop]
        while len(begun) > 1 and begun[1].get("core:sample_start", 0) - first <= start:
            begun.pop(0)
        frequencies = {capture.get("core:frequency") for capture in begun}
        if len(frequencies) > 1:
            at = begun[1]["core:sample_start"] - first
            raise ReadError(
                f"the receiver was retuned at sample {at}: keep to one side with --start or --stop"
            )
        return next(iter(frequencies), None)

    return dataclasses.replace(source, sample_rate=info.get("core:sample_rate"), carrier=carrier)
