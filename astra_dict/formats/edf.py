"""The ESRF's data format, with one frame in a file or several."""

import math
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..runtime.arrays import Array
from .encoding import Encoding
from .frames import stack_shape
from .image_files import ImageFile, Page, cut_short
from .lengths import micrometres
from .limits import check_stack

_BYTE_ORDERS = {"LowByteFirst": "<", "HighByteFirst": ">"}


class EdfFile(ImageFile):
    format = "EDF"
    suffixes = (".edf", ".edf.gz")
    signatures = (b"{\nHeaderID", b"{\nEDF_", b"{\r\nEDF_", b"\n{\r\nEDF_")

    def __init__(self, path: Path, closing: ExitStack) -> None:
        from fabio.edfimage import EdfImage  # slow to import, and seldom needed

        self._path = path
        self._file = closing.enter_context(EdfImage()).read(str(path))
        check_stack(stack_shape(self._file.shape, path), path)
        if self._file.incomplete_file:
            raise cut_short(path)

    def __len__(self) -> int:
        return self._file.nframes

    def page(self, number: int) -> Page:
        frame, header = self._file.get_frame(number), self.header(number)
        if math.prod(frame.shape[:-2]) > 1:
            raise ValueError(f"{self._path} holds a block of shape {frame.shape}. Save each image as a frame.")
        raster = int(header.get("datarasterconfiguration", 1)) - 1
        offset, dummy = (_number(header.get(key)) for key in ("datavalueoffset", "dummy"))
        spread = _number(header.get("ddummy")) or 0.1
        encoding = Encoding(
            transposed=bool(raster & 4),
            upside_down=bool(raster & 2),
            mirrored=bool(raster & 1),
            polynomial=(offset, 1),
            blank=(dummy - offset - spread, dummy - offset + spread) if abs(dummy) > spread else None,
        )
        return Page(frame.shape[-2:], np.dtype(frame.dtype), partial(self._rows, frame, header), encoding)

    def _rows(self, frame: Any, header: dict[str, str], rows: Array) -> Array:
        shape, dtype = frame.shape[-2:], np.dtype(frame.dtype)
        is_packed = not header.get("compression", "no").lower().startswith("no")
        present = Path(frame.bfname).stat().st_size - frame.bfstart if frame.bfname else frame.blobsize
        if not is_packed and present < math.prod(shape) * dtype.itemsize:
            raise cut_short(frame.bfname or self._path)  # FabIO would fill it up with zeros
        order = _BYTE_ORDERS.get(header.get("byteorder", ""))
        if order and not (is_packed or frame.bfname or self._path.suffix.lower() == ".gz"):
            return np.memmap(self._path, dtype.newbyteorder(order), "r", frame.start, shape)[rows]
        pixels = frame.data.reshape(shape)[rows]
        frame.data = None  # or every frame of the file would stay in memory
        return pixels

    def pixel_size(self) -> float | None:
        length, _, unit = self.header(0).get("psize_1", "0").replace("_", " ").partition(" ")
        size = micrometres(_number(length), unit or "m")
        return size if size and size < 1e4 else None  # 1 m stands for unknown

    def header(self, number: int) -> dict[str, str]:
        header = {key.lower(): str(value).strip() for key, value in self._file.get_frame(number).header.items()}
        motors = zip(header.get("motor_mne", "").split(), header.get("motor_pos", "").split(), strict=False)
        return dict(motors) | header


def _number(text: str | None) -> float:
    try:
        return float(text or 0)
    except ValueError:
        return 0.0
