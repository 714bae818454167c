"""TIFF images, through tifffile, with what GDAL and GeoTIFF add to them."""

from pathlib import Path
from typing import BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC, PLANARCONFIG

from ..recording import Hints
from .matrix import Chosen, Deferred, Index

_NO_DATA = 42113  # GDAL's tag for the value that marks a pixel as missing.
# GeoTIFF's pixel scale, tie points, transformation and keys, and a sensor's rational polynomials.
_PLACE_ON_THE_MAP = (33550, 33922, 34264, 34735, 34736, 34737, 50844)


def _is_picture(page: tifffile.TiffPage) -> bool:
    """Whether it holds colours. tifffile marks any three or four planes of 16 bits as RGB."""
    is_grey = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)
    return not is_grey and (page.bitspersample <= 8 or page.planarconfig == PLANARCONFIG.CONTIG)


def _masked(file: tifffile.TiffFile) -> np.ndarray:
    """The first series, with NaN at its no-data value and under its mask."""
    values = file.series[0].asarray()
    missing = np.zeros(values.shape, bool)
    if stated := file.pages.first.tags.valueof(_NO_DATA):
        blank = float(stated.replace(",", "."))
        if values.dtype.kind in "fc":  # Some writers round float32's largest number upwards.
            largest = float(np.finfo(values.dtype).max)
            blank = min(max(blank, -largest), largest) if np.isfinite(blank) else blank
        missing |= (values == blank) | (values == complex(blank, blank))
    bands = tuple(k for k, axis in enumerate(file.series[0].axes) if axis not in "YX")
    pixels = np.delete(values.shape, bands).tolist()
    for page in file.pages:
        is_mask = isinstance(page, tifffile.TiffPage) and page.is_mask
        if is_mask and page.shape == values.shape:
            missing |= page.asarray() == 0
        elif is_mask and list(page.shape) == pixels:  # One mask for all the bands.
            missing |= np.expand_dims(page.asarray() == 0, bands)
    return np.where(missing, np.nan, values) if missing.any() else values


def open_tiff(path: Path, hints: Hints) -> Chosen:
    """The first series of pages. It is decoded only when it is read."""

    def read(index: Index) -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            return _masked(file)[index]

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        array = Deferred(tuple(series.shape), np.dtype(series.dtype), read)
        return Chosen(array, is_picture=_is_picture(file.pages.first))


def write_tiff(file: BinaryIO, image: np.ndarray, label: str, like: Path | None) -> None:
    """One band of float32, in which NaN is marked as no data."""
    tags: list[tuple] = [(_NO_DATA, "s", 0, "nan")]
    if like is not None:
        with tifffile.TiffFile(like) as source:
            stored = source.pages.first.tags.values()
            tags += [tag.astuple() for tag in stored if tag.code in _PLACE_ON_THE_MAP]
            byte_order = source.byteorder  # The tags' bytes are copied as they are.
    tifffile.imwrite(
        file,
        image.astype(np.float32),
        byteorder=None if like is None else byte_order,
        description=label,
        metadata=None,
        extratags=tags,
    )
