"""From a path to a scan's frames and angles, whatever its format."""

import os
import re
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import ArrayLike

from ..runtime.arrays import Array
from . import hdf5, mrc, tiff
from .angle_files import angle_array, read_angle_file
from .angle_list import AngleList, AnglesError
from .folder import matching_files, read_folder
from .frames import ArrayFrames, Frames
from .hdf5_scans import read_hdf5
from .layout import arrange
from .numpy_files import open_npy, read_npz
from .source import Locations, Source
from .volumes import read_record

Angles = str | os.PathLike[str] | ArrayLike | None
ANGLE_SUFFIXES = (".tlt", ".rawtlt", ".txt", ".csv", ".tsv")
_SIGNATURES = {b"II*\0": "tiff", b"MM\0*": "tiff", b"II+\0": "tiff", b"MM\0+": "tiff", b"\x93NUM": "npy"}
_RANGE = re.compile(r"\s*([-+]?[\d.,]+)\s*:\s*([-+]?[\d.,]+)\s*")


def file_type(path: Path) -> str | None:
    """One of "folder", "tiff", "npy", "npz", "hdf5" and "mrc", by content where that tells and else by name."""
    if path.is_dir():
        return "folder"
    if not path.is_file():
        raise FileNotFoundError(f"{path} does not exist, or is not a file.")
    with path.open("rb") as file:
        head = file.read(212)
    if not head:
        raise ValueError(f"{path} is empty. Copy it again.")
    if head[:4] in _SIGNATURES:
        return _SIGNATURES[head[:4]]
    if h5py.is_hdf5(path):
        return "hdf5"
    if head[208:211] == b"MAP":
        return "mrc"
    by_name = {"hdf5": hdf5.SUFFIXES, "tiff": tiff.SUFFIXES, "mrc": mrc.SUFFIXES, "npy": [".npy"], "npz": [".npz"]}
    return next((name for name, suffixes in by_name.items() if path.suffix.lower() in suffixes), None)


def read_source(scan: str | os.PathLike[str] | Array, where: Locations, angles: Angles, layout: str | None) -> Source:
    """Open a scan as (views, rows, columns), with the angles that the user gave in place of its own."""
    if isinstance(scan, np.ndarray):
        source, path, inside = Source("array", ArrayFrames(scan, "the array")), None, Locations()
    else:
        path = Path(scan).absolute()
        kind = file_type(path)
        if read_record(path) is not None:
            raise ValueError(f"{path} is a reconstructed volume, not a scan. It can be given to 'astra-dict learn'.")
        inside = _inside_file(where, angles, path) if kind in ("hdf5", "npz") else Locations()
        source = _read_path(path, kind, where if kind == "folder" else inside)
    folder = Path.cwd() if path is None else path if path.is_dir() else path.parent
    for role in ("flats", "darks"):
        if (pattern := getattr(where, role)) and not getattr(inside, role):
            setattr(source, role, _open_references(pattern, folder, role))
    if angles is not None:
        source.angle_files = []
        if not inside.angles:
            source.angles = None
            if isinstance(angles, str | os.PathLike) and not _is_range(angles):
                source.angle_files = [Path(angles).absolute()]
                source.angles = read_angle_file(Path(angles))
            elif not isinstance(angles, str):
                source.angles = angle_array(np.asarray(angles), "radians", "the angles given")
    arrange(source, layout, len(source.angles.values) if source.angles else _count_beside(source))
    _check_and_describe(source)
    return source


def _inside_file(where: Locations, angles: Angles, path: Path) -> Locations:
    """The locations that name something in the scan's own file. An empty name for the angles says not to look."""
    outside = {role: None for role in ("flats", "darks") if _names_files(getattr(where, role), path.parent)}
    is_inside = (
        isinstance(angles, str) and not _is_range(angles) and not Path(angles).exists() and not Path(angles).suffix
    )
    return replace(where, angles=None if angles is None else str(angles) if is_inside else "", **outside)


def _names_files(pattern: str | None, folder: Path) -> bool:
    return bool(pattern and (matching_files(pattern, folder) or "::" in pattern))


def _is_range(angles: object) -> bool:
    return isinstance(angles, str) and bool(_RANGE.fullmatch(angles))


def _read_path(path: Path, kind: str | None, where: Locations) -> Source:
    if kind == "folder":
        return read_folder(path, where)
    if kind == "hdf5":
        return read_hdf5(path, where)
    if kind == "npz":
        return read_npz(path, where)
    if kind == "mrc":
        source = mrc.read_mrc(path)
    elif kind == "tiff":
        source = Source("TIFF", tiff.open_tiff(path), pixel_size=tiff.tiff_pixel_size(path))
    elif kind == "npy":
        source = Source("NumPy array", open_npy(path))
    elif path.suffix.lower() in ANGLE_SUFFIXES:
        raise ValueError(f"{path} is a text file and holds no images. If it lists angles, give it to --angles.")
    else:
        raise ValueError(f"{path} is not a scan in a known format: HDF5, TIFF, a folder of TIFFs, NumPy or MRC.")
    beside = (path.with_suffix(suffix) for suffix in (".tlt", ".rawtlt"))  # refined angles before raw ones
    source.angle_files = [file for file in beside if file.is_file()][:1]
    return source


def _open_references(pattern: str, folder: Path, role: str) -> Frames:
    """Flats or darks in files of their own: TIFFs, a .npy or MRC file, or FILE::DATASET."""
    pattern, _, dataset = pattern.partition("::")
    files = matching_files(pattern, folder)
    if not files:
        raise FileNotFoundError(f"No file matches --{role} {pattern!a}, in {folder} or in the current folder.")
    kind = file_type(files[0])
    if kind == "tiff":
        return tiff.open_tiff_series(files, pattern)
    if len(files) > 1:
        raise ValueError(f"--{role} {pattern!a} matches {len(files)} files that are not TIFFs. Name just one.")
    source = _read_path(files[0], kind, Locations(projections=dataset or None, angles=""))
    return (None if dataset else getattr(source, role)) or source.projections


def _count_beside(source: Source) -> int | None:
    """How many angles the list beside a stack of unknown layout holds."""
    if source.layout is None and len(source.angle_files) == 1:
        return len(read_angle_file(source.angle_files[0]).values)
    return None


def _check_and_describe(source: Source) -> None:
    views, rows, columns = source.projections.shape
    described = {
        "format": source.format,
        "projections": f"{views} of {rows} x {columns} pixels, {source.projections.dtype.name} "
        f"({source.projections.name})",
    }
    for role in ("flats", "darks"):
        frames = getattr(source, role)
        if frames and frames.shape[1:] != (rows, columns):
            raise ValueError(
                f"The {role} ({frames.name}) are {frames.shape[1]} x {frames.shape[2]} pixels, but the projections "
                f"are {rows} x {columns}. Name the right ones with --{role}."
            )
        described[role] = f"{len(frames)} ({frames.name})" if frames else "none"
    found = dict(source.notes)
    source.notes.clear()
    source.notes.update(described | found)


def angles_of(source: Source, given: Angles) -> AngleList:
    """One angle for each projection."""
    views = len(source.projections)
    if views < 2:
        raise ValueError(f"{source.projections.name} holds one view only. Check --layout, or give the whole scan.")
    angles = _range(str(given), source) if _is_range(given) else _stored_angles(source, given)
    if source.kept and len(angles.values) == source.stored_frames:
        angles = replace(angles, values=angles.values[source.kept])
    if len(angles.values) != views:
        raise AnglesError(
            f"There are {len(angles.values)} angles in {angles.origin} but {views} projections. "
            f"{_repeats_hint(angles.values, views)}Give --angles a list of {views}, or START:STOP in degrees."
        )
    return angles


def _range(text: str, source: Source) -> AngleList:
    try:
        start, stop = (float(end.replace(",", ".")) for end in text.split(":"))
    except ValueError:
        raise AnglesError(f"--angles {text} is not START:STOP, two numbers in degrees such as 0:180.") from None
    if source.numbering_gap:
        raise AnglesError(
            f"The numbering of the projections skips after {source.numbering_gap}, so --angles {text} would put "
            "views at the wrong angles. Restore the missing files, or give --angles a list with one for each file."
        )
    return AngleList(np.linspace(start, stop, len(source.projections)), "degrees", f"--angles {text}")


def _stored_angles(source: Source, given: Angles) -> AngleList:
    if given is None and len(source.angle_files) == 1:
        return read_angle_file(source.angle_files[0])
    if source.angles is not None:
        return source.angles
    choices = [str(file) for file in source.angle_files]
    found = f" It could be {' or '.join(choices)}." if choices else ""
    if "candidates" in source.notes:
        found = f" In the file, {source.notes['candidates']}."
    raise AnglesError(
        f"No angles were found for {source.projections.name}.{found} "
        "Give --angles FILE, or --angles START:STOP in degrees with both ends included, such as 0:180 or 0:360."
    )


def _repeats_hint(values: Array, views: int) -> str:
    """Lists often repeat their first and last angle for the flats and darks."""
    moving = np.flatnonzero(np.abs(np.diff(values)) > 1e-4 * np.ptp(values))
    if len(moving) and moving[-1] - moving[0] + 2 == views:
        return (
            f"Without the repeats at its ends, which may belong to flats and darks, it has {views}, "
            f"from {values[moving[0]]:g} to {values[moving[-1] + 1]:g}. "
        )
    return ""
