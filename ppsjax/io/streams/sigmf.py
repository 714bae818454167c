"""SigMF recordings. The `sigmf` package reads their metadata.

It does not read their samples, which it returns in single precision. Nor does it open archives: it
unpacks a compressed one whole, and of several recordings it pairs the first one's samples with the
last one's metadata.
"""

import contextlib
import dataclasses
import functools
import posixpath
import re
import tarfile
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

from ..recording import Cut, Hints, ReadError, Source
from .captures import with_captures
from .raw import Bytes, bytes_of, open_samples

ARCHIVE_NAME = re.compile(r"(?i)\.sigmf(\.tar)?(\.(gz|xz|bz2|zip|tgz))?$")
_META = ".sigmf-meta"
_DATA = ".sigmf-data"
_LONGEST_METADATA = 2**28


class Pair(NamedTuple):
    """The two halves of a recording."""

    meta: bytes
    data: Bytes


def _sibling(path: Path, suffix: str) -> Path:
    options = [path.with_suffix(suffix), path.with_suffix(suffix.upper())]
    return next((option for option in options if option.exists()), options[0])


def _dataset(meta: bytes) -> str:
    """The file name that the metadata gives to samples in another format, if it gives one."""
    from sigmf import SigMFFile

    try:
        return Path(SigMFFile(meta).get_global_field("core:dataset", "")).name
    except (ValueError, LookupError, TypeError, AttributeError):  # Opening it names the damage.
        return ""


def _member(file: IO[bytes] | None, size: int) -> Bytes:
    """A member of an archive, unpacked only as far as it is read."""

    def read(offset: int, count: int) -> bytes:
        assert file is not None
        file.seek(offset)
        return file.read(count)

    return Bytes(size, read)


def _members(path: Path) -> dict[str, Callable[[], Bytes]]:
    """What opens each member. The archive stays open until they are dropped."""
    if zipfile.is_zipfile(path) and not tarfile.is_tarfile(path):
        # Each gets its own handle: some Pythons seek wrongly in members that share one.
        def unzipped(member: zipfile.ZipInfo) -> Bytes:
            return _member(zipfile.ZipFile(path).open(member), member.file_size)

        with zipfile.ZipFile(path) as packed:
            return {m.filename: functools.partial(unzipped, m) for m in packed.infolist()}
    archive = tarfile.open(path)  # noqa: SIM115
    files = (member for member in archive if member.isfile())
    return {m.name: functools.partial(_member, archive.extractfile(m), m.size) for m in files}


def _from_archive(path: Path, wanted: str | None) -> Pair:
    members = _members(path)
    stems = [name.removesuffix(_META) for name in members if name.endswith(_META)]
    stems = [stem for stem in stems if not Path(stem).name.startswith("._")]  # macOS adds these.
    chosen = [stem for stem in stems if wanted in (None, stem, Path(stem).name)]
    if len(chosen) != 1:
        choices = ", ".join(stems) or "it has none"
        raise ReadError(f"choose one of its recordings with --variable: {choices}")
    (stem,) = chosen
    stored = members[stem + _META]()
    meta = stored.read(0, min(stored.size, _LONGEST_METADATA))
    named = _dataset(meta)
    for name in (posixpath.join(posixpath.dirname(stem), named), stem + _DATA):
        if name in members:
            return Pair(meta, members[name]())
    raise ReadError(f"the archive's {named or _DATA} is missing or truncated")


def halves(path: Path) -> tuple[Path, Path]:
    """The metadata and the samples of a recording, from either's name. Neither need exist."""
    meta_path = _sibling(path, _META)
    with contextlib.suppress(OSError):
        if named := _dataset(meta_path.read_bytes()):
            return meta_path, path.with_name(named)
    return meta_path, _sibling(path, _DATA)


def read_pair(path: Path, wanted: str | None = None) -> Pair:
    """From either file of a pair, or from an archive."""
    if ARCHIVE_NAME.search(path.name):
        return _from_archive(path, wanted)
    meta_path, data_path = halves(path)
    if not meta_path.exists():
        raise ReadError(f"its {meta_path.name} is missing; or name the datatype with --format")
    if not data_path.exists():
        raise ReadError(f"its {data_path.name} is missing")
    return Pair(meta_path.read_bytes(), bytes_of(data_path))


def open_sigmf(path: Path, hints: Hints) -> Source:
    """The samples, with NaN where the captures show that some were lost."""
    from sigmf import SigMFFile

    stored, data = read_pair(path, hints.variable)
    try:
        meta = SigMFFile(stored)
        info = meta.get_global_info()
        datatype = info["core:datatype"].lower()
    except KeyError:
        raise ReadError("its metadata has no core:datatype") from None
    captures = meta.get_captures()
    if any(capture.get("core:header_bytes") for capture in captures[1:]):
        raise ReadError("it has headers between its captures, which are not supported")
    header = captures[0].get("core:header_bytes", 0) if captures else 0
    data = data.inner(header, info.get("core:trailing_bytes", 0))
    source = open_samples(data, datatype, info["core:num_channels"])
    first = info["core:offset"]

    def reach(parts: list[dict]) -> int:
        ends = (p.get("core:sample_start", 0) + p.get("core:sample_count", 0) for p in parts)
        return max(ends, default=0) - first

    described = reach(captures + meta.get_annotations())
    cut = source.cut
    if described > source.length:  # If a whole capture is absent, this may be the wrong file.
        cut = Cut(described, f"it describes {described:,}", fatal=reach(captures) > source.length)
    source = dataclasses.replace(source, sample_rate=info.get("core:sample_rate"), cut=cut)
    return with_captures(source, captures, first)
