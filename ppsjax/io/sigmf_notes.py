"""Events as annotations in SigMF metadata.

SigMF gives an annotation no channel. Ours name it in their comment, if the recording has several.
"""

import functools
import json
import re
from pathlib import Path
from typing import Any, TextIO

from .annotations import Row, Table, label_of
from .formats import files_of, is_sigmf
from .quantities import band_in_cycles
from .selection import Selection
from .streams.sigmf import ARCHIVE_NAME, halves, read_pair
from .versions import OWN_LABEL

Metadata = dict[str, Any]

_GENERATOR = "ppsjax find"
_OWN_COMMENT = re.compile(r"(\S+ Hz/s, SNR \S+ dB(, channel (?P<channel>\d+))?)?")
_DESCRIPTION = "Events in "
_SAVE_EVERY = 0.05  # The file is written whole, so the draft is saved as it grows by this share.


def _core(**fields: Any) -> Metadata:
    return {f"core:{key}": value for key, value in fields.items() if value is not None}


def _carrier(selection: Selection, sample: int) -> float | None:
    return selection.source.carrier(sample) if selection.is_complex else None


def _stored(selection: Selection, path: Path) -> Metadata:
    """The metadata that is there, which must be this recording's."""
    try:
        meta = json.loads(path.read_bytes())
        meta["global"]["core:datatype"]
    except (ValueError, KeyError, TypeError):
        raise ValueError(
            f"{path} exists, and is not SigMF metadata: choose another --out"
        ) from None
    samples = halves(path)[1]
    title = meta["global"].get("core:description", "")
    if samples.exists():
        is_ours = samples.samefile(files_of(selection.path)[-1])
    else:
        is_ours = not title.startswith(_DESCRIPTION) or title == _DESCRIPTION + selection.path.name
    if not is_ours:
        raise ValueError(f"{path} describes another recording: choose another --out")
    return meta


def _new(selection: Selection) -> Metadata:
    """Metadata for a recording that has none."""
    source = selection.source
    is_pair = selection.is_complex and not source.complex
    fields = _core(
        datatype=("c" if selection.is_complex else "r") + source.stored_type,
        version="1.2.0",
        sample_rate=selection.sample_rate,
        num_channels=1 if is_pair else source.channels,
        metadata_only=True,
        description=_DESCRIPTION + selection.path.name,
    )
    return {"global": fields, "captures": [_core(sample_start=0, frequency=_carrier(selection, 0))]}


def _metadata(selection: Selection, path: Path | None, variable: str | None) -> Metadata:
    """What the annotations are added to: the file that is there, or else the recording's own."""
    if path is not None and path.is_file() and path.stat().st_size:
        return _stored(selection, path)
    if not is_sigmf(selection.path):
        return _new(selection)
    # The `sigmf` package would change the version that it states, and fill in its defaults.
    meta = json.loads(read_pair(selection.path, variable).meta)
    samples = files_of(selection.path)[-1]
    is_beside = path is not None and path.resolve().parent == samples.resolve().parent
    meta["global"].pop("core:dataset", None)
    # `core:dataset` is only for samples in another format. SigMF's own are found by their stem.
    is_foreign = samples.suffix.lower() != ".sigmf-data" and not ARCHIVE_NAME.search(samples.name)
    if is_beside and is_foreign:
        meta["global"]["core:dataset"] = samples.name
    elif path is None or not is_beside or path.with_suffix(".sigmf-data").name != samples.name:
        meta["global"]["core:metadata_only"] = True
    return meta


def _holds(box: Metadata, note: Metadata) -> bool:
    """Whether the middle of an annotation lies within another's samples and band."""
    sample = note.get("core:sample_start", 0) + note.get("core:sample_count", 0) / 2
    low, high = box["core:freq_lower_edge"], box["core:freq_upper_edge"]
    hertz = (note.get("core:freq_lower_edge", 0) + note.get("core:freq_upper_edge", 0)) / 2
    into = sample - box["core:sample_start"]
    return 0 <= into < box["core:sample_count"] and low <= hertz <= high


class Notes(Table):
    """One recording's metadata with its events added. The user's own annotations stay, and so do
    those of an earlier run, unless it searched the same samples, band and channel."""

    backed_up = False

    def __init__(
        self,
        file: TextIO,
        selection: Selection,
        path: Path | None,
        variable: str | None,
        band: tuple[float, float] | None,
    ) -> None:
        super().__init__(file, ())
        self.selection = selection
        self.metadata = functools.partial(_metadata, selection, path, variable)
        self.metadata()  # If it is to be refused, let that be before the search.
        self.is_draft = path is not None and file.seekable()
        self.notes: list[Metadata] = []
        self.saved = 0
        self.channel = selection.channel if selection.source.channels > 1 else None
        rate = selection.sample_rate or 1.0
        low, high = band_in_cycles(band, rate, real=False)
        self.searched = [
            self._box(*ends, low * rate, high * rate) for ends in selection.stretches()
        ]

    def _box(self, start: int, stop: int, low: float, high: float) -> Metadata:
        index = self.selection.source.stored_index
        carrier = _carrier(self.selection, start) or 0.0
        return _core(
            sample_start=index(start),
            sample_count=index(stop - 1) + 1 - index(start),
            freq_lower_edge=carrier + low,
            freq_upper_edge=carrier + high,
        )

    def _is_superseded(self, note: Metadata) -> bool:
        comment = _OWN_COMMENT.fullmatch(note.get("core:comment", ""))
        is_own = note.get("core:generator") == _GENERATOR
        if not (is_own and comment and re.fullmatch(OWN_LABEL, note.get("core:label", ""))):
            return False
        channel = comment["channel"] and int(comment["channel"])
        if channel == self.channel:
            return any(_holds(box, note) for box in self.searched)
        # Version 0.2 named no channel, so only finding the event again shows that it was this one.
        return channel is None and any(_holds(box, note) for box in self.notes)

    def _write(self, row: Row) -> None:
        comment = f"{row['chirp_rate_hz_per_s']:.6g} Hz/s, SNR {row['snr_db']:.1f} dB"
        comment += "" if self.channel is None else f", channel {self.channel}"
        box = self._box(row["start"], row["stop"], row["low_hz"], row["high_hz"])
        self.notes.append(box | _core(label=label_of(row), comment=comment, generator=_GENERATOR))
        if self.is_draft and self.count > self.saved * (1 + _SAVE_EVERY):
            self.close()

    def close(self) -> None:
        """The stored metadata is read again, since it may have changed during a long run."""
        meta = self.metadata()
        kept = [note for note in meta.get("annotations", []) if not self._is_superseded(note)]
        notes = sorted(kept + self.notes, key=lambda note: note.get("core:sample_start", 0))
        if self.saved:
            self.file.seek(0)
            self.file.truncate()
        print(json.dumps(meta | {"annotations": notes}, indent=1), file=self.file, flush=True)
        self.saved = self.count
