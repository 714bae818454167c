"""The one way in which a file is written.

An input is never replaced. The new content goes to a draft beside the target, and takes the
target's place only when it is whole, with the target's mode and owner.
"""

import contextlib
import errno
import filecmp
import io
import itertools
import os
import shutil
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO, TextIO

DRAFT = ".partial"
BACKUP = ".earlier"


def _identity(path: Path) -> tuple[int, int] | Path:
    """The same for every name of one file, links included."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


def _create_beside(target: Path, suffix: str) -> Path:
    """A new, empty file that nobody can read who cannot read the target."""
    mode = target.stat().st_mode & 0o777 | 0o600 if target.exists() else 0o666
    for number in itertools.count(1):
        path = target.with_name(f"{target.name}.{number}{suffix}")
        with contextlib.suppress(FileExistsError):
            path.touch(mode, exist_ok=False)
            break
    return path


class Draft:
    """New content on its way to a target. One that is not committed leaves the target alone."""

    def __init__(self, target: Path) -> None:
        self.name = target
        # A device or a pipe has no content to lose, and must not be replaced by a file.
        self.is_stream = target.exists() and not target.is_file()
        self.target = target if self.is_stream else target.resolve()
        self.path = target if self.is_stream else _create_beside(self.target, DRAFT)
        self.file: BinaryIO = self.path.open("wb")

    def as_text(self) -> TextIO:
        """The same file, as UTF-8 that is handed on as it is written."""
        return io.TextIOWrapper(self.file, "utf-8", "surrogateescape", "", write_through=True)

    def commit(self, backup: bool = False) -> None:
        """Take the target's place. With `backup`, content that differs is set aside first."""
        if self.is_stream:
            return self.file.close()
        with self.file:
            self.file.flush()
            os.fsync(self.file.fileno())
        if self.target.exists():
            self._inherit()
            if backup and not filecmp.cmp(self.path, self.target, shallow=False):
                earlier = shutil.copy(self.target, _create_beside(self.target, BACKUP))
                warnings.warn(f"what {self.name} held before is kept in {earlier}", stacklevel=2)
        self.path.replace(self.target)

    def _inherit(self) -> None:
        status = self.target.stat()
        for owner in (-1, status.st_uid):  # Only root may give a file away; a group needs less.
            with contextlib.suppress(OSError, AttributeError):
                os.chown(self.path, owner, status.st_gid)
        shutil.copymode(self.target, self.path)

    def abandon(self, keep: bool = False) -> None:
        """Drop it, unless it was committed. With `keep` it stays, and a warning names it."""
        with contextlib.suppress(OSError):  # The disk may be full.
            self.file.close()
        if self.is_stream or not self.path.exists():
            return
        if keep:
            message = f"{self.name} was not written; what was found so far is in {self.path}"
            warnings.warn(message, stacklevel=2)
        else:
            self.path.unlink()


class Writer:
    """Writes the outputs of one run, and knows the files that the run reads."""

    def __init__(self, inputs: Iterable[Path] = ()) -> None:
        self._inputs = {_identity(path) for path in inputs}

    def check(self, *targets: Path | None) -> None:
        """Raise unless each can be written. Call it before any work that would then be wasted."""
        named = [path for path in targets if path is not None]
        if len({_identity(path) for path in named}) < len(named):
            raise ValueError(f"{named[-1]} is named for two outputs: choose another name for one")
        for path in named:
            if _identity(path) in self._inputs:
                raise ValueError(f"{path} is one of the inputs: choose another name for the output")
            if path.is_dir():
                raise ValueError(f"{path} is a folder: name a file")
            if not path.exists() and not path.resolve().parent.is_dir():
                raise ValueError(f"{path}: there is no folder {path.parent}")
            if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))

    def draft(self, target: Path) -> Draft:
        """A draft, which the caller commits or abandons."""
        self.check(target)
        return Draft(target)

    @contextlib.contextmanager
    def open(self, target: Path) -> Iterator[BinaryIO]:
        """A file that replaces the target when the block ends, unless it ends in an error."""
        draft = self.draft(target)
        try:
            yield draft.file
            draft.commit()
        finally:
            draft.abandon()

    def write(self, target: Path, data: bytes) -> None:
        """Replace the target with these bytes."""
        with self.open(target) as file:
            file.write(data)
