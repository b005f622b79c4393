"""TIFF stacks and series, of which only the strips or tiles that hold the wanted rows are decoded."""

import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from ..runtime.arrays import Array
from .frames import Frames, RawFrames, reading, stack_shape
from .limits import check_stack
from .source import micrometres

SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
LUMINANCE = np.array([0.2125, 0.7154, 0.0721], np.float32)


class TiffFrames(Frames):
    """Frames that are pages of TIFF files, listed as (file, page number)."""

    def __init__(self, pages: Sequence[tuple[Path, int]], name: object) -> None:
        self._pages = list(pages)
        first = self._pages[0][0]
        with reading(first), tifffile.TiffFile(first) as tiff:
            page: Any = tiff.pages.first
            shape = (len(self._pages), page.imagelength, page.imagewidth)
            super().__init__(name, shape, page.dtype, list(dict.fromkeys(path for path, _ in self._pages)))
        self.read(np.array([len(self) - 1]), np.array([0]))  # files that do not belong together show at once

    def read(self, frames: Array, rows: Array) -> Array:
        block = np.empty((len(frames), len(rows), self.shape[2]), np.float32)
        wanted: dict[Path, list[tuple[int, int]]] = {}
        for position, frame in enumerate(frames):
            path, number = self._pages[frame]
            wanted.setdefault(path, []).append((position, number))
        for path, pages in wanted.items():
            with reading(path), tifffile.TiffFile(path) as tiff:
                for position, number in pages:
                    page = tiff.pages[number].aspage()
                    if (page.imagelength, page.imagewidth) != self.shape[1:]:
                        raise ValueError(
                            f"{path} has an image of {page.imagelength} x {page.imagewidth} pixels, but "
                            f"{self.files[0].name} starts with {self.shape[1]} x {self.shape[2]}. Images of different "
                            "sizes are not one scan: give a single file, or pick files with --projections PATTERN."
                        )
                    block[position] = _read_rows(page, rows)
        return block


def _read_rows(page: Any, rows: Array) -> Array:
    file = page.parent.filehandle
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file.size:
        raise OSError(f"{file.path} is cut short. Copy it again.")
    if page.samplesperpixel > 1:
        samples = np.moveaxis(page.asarray(), page.axes.index("S"), -1)[rows]
        return samples[..., :3] @ LUMINANCE if samples.shape[-1] >= 3 else samples[..., 0]
    width = page.imagewidth
    block = np.zeros((len(rows), width), np.float32)
    if page.is_final:
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        for position, row in enumerate(rows):
            file.seek(page.dataoffsets[0] + int(row) * width * dtype.itemsize)
            block[position] = np.frombuffer(file.read(width * dtype.itemsize), dtype)
        return block
    height = page.tilelength if page.is_tiled else page.rowsperstrip
    across = -(-width // page.tilewidth) if page.is_tiled else 1
    for band in np.unique(rows // height):
        inside = rows // height == band
        for index in range(band * across, (band + 1) * across):
            file.seek(page.dataoffsets[index])
            data = file.read(page.databytecounts[index])
            segment, (_, _, top, left, _), _ = page.decode(data, index, jpegtables=page.jpegtables)
            part = segment[0, rows[inside] - top, : width - left, 0]
            block[inside, left : left + part.shape[1]] = part
    return block


def open_tiff(path: Path) -> Frames:
    """All the images of one file."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        first: Any = tiff.pages.first
        check_stack((1, first.imagelength, first.imagewidth), path)
        count = count_pages(tiff)
        series = tiff.series[0]
        is_colour = series.axes.endswith("S") and count == 1 and first.samplesperpixel in (2, 3, 4)
        # ImageJ describes only the first page of a large stack, so the series decides where it can.
        if len(tiff.series) == 1 and series.dataoffset is not None and not is_colour:
            return RawFrames(path, series.dataoffset, series.shape, series.dtype.newbyteorder(tiff.byteorder))
        if count < (tiff.imagej_metadata or {}).get("images", 1):
            raise OSError(f"{path} is cut short: it lacks some of the images that it lists. Copy it again.")
        if "S" not in series.axes:
            stack_shape(series.shape, path)
        elif series.axes == "SYX":
            return _PlaneFrames(path, series.shape, series.dtype)
        if count > 1 and tiff.pages[count - 1].aspage().is_reduced:
            count -= 1  # a thumbnail
    return TiffFrames([(path, number) for number in range(count)], path)


class _PlaneFrames(Frames):
    """A stack of three or four images that its writer took for the planes of one colour picture."""

    def __init__(self, path: Path, shape: Sequence[int], dtype: np.dtype) -> None:
        super().__init__(path, shape, dtype, [path])

    def read(self, frames: Array, rows: Array) -> Array:
        with reading(self.name):
            return tifffile.imread(self.files[0])[np.ix_(frames, rows)].astype(np.float32)


def open_tiff_series(paths: Sequence[Path], name: object) -> Frames:
    """The images of several files, in the order given. If the first has one page, all are taken to have one."""
    if len(paths) == 1:
        stack = open_tiff(paths[0])
        stack.name = str(name)
        return stack
    pages: list[tuple[Path, int]] = []
    for path in paths:
        with reading(path), tifffile.TiffFile(path) as tiff:
            count = len(open_tiff(path)) if len(tiff.pages) > 1 else 1
        if count == 1 and not pages:
            return TiffFrames([(path, 0) for path in paths], name)
        pages += [(path, number) for number in range(count)]
    return TiffFrames(pages, name)


def count_pages(tiff: Any) -> int:
    """The number of pages, after checking that their chain ends properly: tifffile only logs a broken one."""
    count = len(tiff.pages)
    tiff.filehandle.seek(tiff.pages.next_page_offset)
    link = tiff.filehandle.read(tiff.tiff.offsetsize)
    if len(link) < tiff.tiff.offsetsize or struct.unpack(tiff.tiff.offsetformat, link)[0] >= tiff.filehandle.size:
        raise OSError(f"{tiff.filehandle.path} is cut short after page {count}. Copy it again.")
    return count


def tiff_pixel_size(path: Path) -> float | None:
    """The pixel size in micrometres. Dots per inch are a printer's setting, and are ignored."""
    with reading(path), tifffile.TiffFile(path) as tiff:
        page = tiff.pages.first
        pixels, length = page.tags.valueof("XResolution", (0, 0))
        unit = (tiff.imagej_metadata or {}).get("unit") or {3: "cm", 4: "mm", 5: "um"}.get(page.resolutionunit, "")
    return micrometres(length / pixels, str(unit)) if pixels else None
