"""MRC tilt series, with the tilt axis along the image's columns as IMOD leaves it."""

import warnings
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..runtime.arrays import Array
from .angle_list import AngleList
from .frames import Frames, RawFrames, reading
from .source import Source, micrometres

SUFFIXES = (".mrc", ".mrcs", ".ali", ".st", ".preali", ".rec", ".map")
_HEADER_BYTES = 1024
_IMOD_STAMP = 1146047817


class _ShiftedFrames(RawFrames):
    """Unsigned counts that were stored as signed by subtracting 32768."""

    def read(self, frames: Array, rows: Array) -> Array:
        return super().read(frames, rows) + np.float32(2**15)


def read_mrc(path: Path) -> Source:
    with reading(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # microscopes break the standard in harmless ways
        with mrcfile.open(path, permissive=True, header_only=True) as file:
            header = file.header
            shape = (int(header.nz), int(header.ny), int(header.nx))
            layout = (path, _HEADER_BYTES + int(header.nsymbt), shape, _pixel_type(header))
            frames: Frames = RawFrames(*layout)
            source = Source("MRC tilt series", frames, layout="projections", is_tilt_series=True)
            angles = _header_angles(file, len(frames))
            spacing = float(file.voxel_size.x)
    if frames.dtype.kind == "i" and frames.dtype.itemsize == 2 and np.median(frames.frame(len(frames) // 2)) < -(2**14):
        source.projections = _ShiftedFrames(*layout)
        source.notes["offset"] = "32768 added, as these are unsigned counts stored as signed"
    source.pixel_size = None if spacing == 1 else micrometres(spacing, "angstrom")  # 1 stands for unknown
    if angles is not None and len(angles) == len(frames) and np.isfinite(angles).all() and 7 < np.ptp(angles) <= 360:
        source.angles = AngleList(angles, "degrees", f"the extended header of {path.name}")
    return source


def _pixel_type(header: Any) -> np.dtype:
    dtype = mrcfile.utils.data_dtype_from_header(header)
    stamp, flags = np.frombuffer(header.tobytes(), header.nx.dtype, 2, 152)
    # Bytes are signed by the standard, but unsigned in IMOD's files unless a flag says otherwise.
    return np.dtype(np.uint8) if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1 else dtype


def _header_angles(file: Any, count: int) -> Array | None:
    header = file.header
    if header.exttyp in (b"FEI1", b"FEI2"):
        records = file.indexed_extended_header
        return None if records is None else np.array(records["Alpha tilt"][:count], np.float64)
    extended = b"" if file.extended_header is None else file.extended_header.tobytes()
    order = header.nx.dtype.byteorder
    integers, reals = map(int, np.frombuffer(header.tobytes(), f"{order}i2", 2, 128))
    if header.exttyp == b"SERI":  # a record of `integers` bytes; flag 1 says that it starts with 100 times the angle
        if reals & 1 and 2 <= integers <= len(extended) / count:
            return np.ndarray(count, f"{order}i2", extended, strides=(integers,)) / 100
    elif integers >= 0 and reals > 0 and 4 * (integers + reals) * count <= len(extended):
        return np.ndarray(count, f"{order}f4", extended, 4 * integers, (4 * (integers + reals),)).astype(np.float64)
    return None
