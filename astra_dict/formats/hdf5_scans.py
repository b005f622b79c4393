"""Where the parts of a scan lie in an HDF5 file: Data Exchange, NXtomo and its relatives, or as the user says."""

import posixpath
import re
from pathlib import Path

import h5py
import numpy as np

from ..runtime.arrays import Array
from . import hdf5
from .angle_files import angle_array
from .angle_list import AngleList, named_unit
from .frames import ArrayFrames, Frames, SomeFrames, SwappedFrames, reading
from .hdf5 import Hdf5Frames, find_dataset, get, number, text
from .limits import MAX_FRAMES
from .source import Locations, Source, micrometres

_PROJECTION, _FLAT, _DARK = 0, 1, 2  # NXtomo's image keys; 3 marks invalid frames and -1 alignment frames
_ANGLE_NAMES = (r"/rotation_angle$", r"/(theta|angles?)$", r"(theta|angle|rot|omega)[^/]*(/value|/data)?$")
_PIXEL_SIZES = (
    "/measurement/instrument/detection_system/objective/resolution",
    "/measurement/instrument/objective/resolution",
    "/measurement/instrument/detector/actual_pixel_size_x",
)


def read_hdf5(path: Path, where: Locations) -> Source:
    with hdf5.open_file(path) as file:
        name = posixpath.join("/", where.projections or _find_projections(file))
        group = posixpath.dirname(name)
        frames = Hdf5Frames(file, name)
        source = Source("HDF5", frames)
        entry = _nxtomo_entry(file, group)
        if keys := where.keys or _find_keys(file, group, entry):
            _split_by_keys(source, _read_list(file, keys), keys)
            source.format = "NXtomo" if entry else "NeXus with image keys"
        elif group.startswith("/exchange"):
            _complete_data_exchange(source, file, name, where)
        for role in ("flats", "darks"):
            if given := getattr(where, role):
                setattr(source, role, Hdf5Frames(file, given))
        if where.angles:
            source.angles = _read_angles(file, where.angles)
        elif where.angles is None:
            source.angles = _find_angles(file, group, entry, source)
        source.pixel_size = _pixel_size(file, group, entry)
    return source


def _find_projections(file: h5py.File) -> str:
    if get(file, "/exchange/data") is not None or hdf5.broken_link(file, "/exchange/data"):
        return "/exchange/data"
    groups = {name: item for name, item in hdf5.walk(file) if isinstance(item, h5py.Group)}
    found = [_nxtomo_data(file, name) for name in groups if _is_nxtomo(file, name)]
    if not found:
        keyed = [f"{name}/data" for name, group in groups.items() if "image_key" in group and "data" in group]
        found = [name for name in keyed if getattr(get(file, name), "ndim", 0) == 3] or keyed[:1]
    found = found or list(hdf5.stacks(file))
    if not found:
        for name, item in hdf5.walk(file):
            if item is None and name.endswith("/data"):
                find_dataset(file, name)  # names the missing file
    distinct = {getattr(get(file, name), "id", name): name for name in reversed(found)}
    if len(distinct) != 1:
        listed = f"It could be any of {', '.join(found[:8])}." if found else hdf5.describe_stacks(file)
        raise ValueError(
            f"Cannot tell which dataset of {file.filename} is the scan. {listed} "
            "Name it with --projections PATH, and others with --flats, --darks, --keys and --angles."
        )
    return found[0]


def _is_nxtomo(file: h5py.File, name: str) -> bool:
    group = file[name]
    return "NXtomo" in (text(get(group, "definition")), text(group.attrs.get("definition")))


def _nxtomo_entry(file: h5py.File, group: str) -> str | None:
    while not _is_nxtomo(file, group):
        if group == "/":
            return None
        group = posixpath.dirname(group)
    return group


def _nxtomo_data(file: h5py.File, entry: str) -> str:
    return (
        _first(file, f"{entry}/instrument/detector/data", f"{entry}/data/data") or f"{entry}/instrument/detector/data"
    )


def _first(file: h5py.File, *names: str) -> str | None:
    """The first path that exists. A broken link counts, so that reading it names the missing file."""
    return next((name for name in names if get(file, name) is not None or hdf5.broken_link(file, name)), None)


def _find_keys(file: h5py.File, group: str, entry: str | None) -> str | None:
    # Only image_key_control tells alignment frames from projections.
    places = [group, f"{entry}/instrument/detector", f"{entry}/data"] if entry else [group]
    if not entry and group.count("/") == 2:
        places.append(f"{posixpath.dirname(group)}/instrument/{posixpath.basename(group)}")
    return _first(file, *(f"{place}/{key}" for key in ("image_key_control", "image_key") for place in places))


def _read_list(file: h5py.File, name: str) -> Array:
    dataset = find_dataset(file, name)
    if dataset.size > MAX_FRAMES or dataset.dtype.kind not in "uif":
        raise ValueError(
            f"{name} in {file.filename} should hold one number for each frame, up to the limit of {MAX_FRAMES}, "
            f"but holds {dataset.dtype} of shape {dataset.shape}."
        )
    hdf5.backing_files(dataset)
    with reading(file.filename):
        return np.atleast_1d(np.squeeze(dataset[()]))


def _read_angles(file: h5py.File, name: str) -> AngleList:
    attributes = find_dataset(file, name).attrs
    return angle_array(_read_list(file, name), named_unit(text(attributes.get("units", attributes.get("unit")))), name)


def _split_by_keys(source: Source, keys: Array, name: str) -> None:
    frames = source.projections
    if keys.shape != (len(frames),):
        raise ValueError(
            f"{name} has {keys.size} image keys for the {len(frames)} frames of {frames.name}. "
            "The scan may have been aborted; name the right keys with --keys PATH."
        )
    projections, flats, darks = (np.flatnonzero(keys == key) for key in (_PROJECTION, _FLAT, _DARK))
    if not len(projections):
        raise ValueError(f"{name} marks no frame as a projection (key 0): this file holds only flats or darks.")
    source.projections = SomeFrames(frames, projections)
    source.flats = SomeFrames(frames, flats) if len(flats) else None
    source.darks = SomeFrames(frames, darks) if len(darks) else None
    source.kept, source.stored_frames, source.layout = projections.tolist(), len(frames), "projections"
    if others := len(frames) - len(projections) - len(flats) - len(darks):
        source.notes["ignored"] = f"{others} alignment or invalid frames"


def _complete_data_exchange(source: Source, file: h5py.File, name: str, where: Locations) -> None:
    dataset = file[name]
    is_swapped = text(dataset.attrs.get("axes")).startswith("y:")
    source.format = "Data Exchange"
    source.layout = "sinograms" if is_swapped or dataset.ndim == 2 else "projections"
    rows = source.projections.shape[0 if source.layout == "sinograms" else 1]
    shape = (rows, source.projections.shape[2])
    for role, suffix, constant in (("flats", "white", "flat"), ("darks", "dark", "dark")):
        if getattr(where, role):
            continue
        frames = _reference_frames(file, f"{name}_{suffix}")
        value = number(get(file, f"/process/acquisition/{constant}_fields/{constant}_field_value"))
        if frames is None and value:
            frames = ArrayFrames(np.full(shape, value, np.float32), f"the constant {value:g}")
        setattr(source, role, frames)


def _reference_frames(file: h5py.File, name: str) -> Frames | None:
    """Flats or darks, unless they are absent or one blank frame stands in for them."""
    if not _first(file, name) or not find_dataset(file, name).size:
        return None
    try:
        frames: Frames = Hdf5Frames(file, name)
    except hdf5.UnwrittenData:
        if file[name].id.get_storage_size():
            raise
        return None
    if text(file[name].attrs.get("axes")).startswith("y:"):
        frames = SwappedFrames(frames)
    return None if len(frames) == 1 and not frames.frame(0).any() else frames


def _find_angles(file: h5py.File, group: str, entry: str | None, source: Source) -> AngleList | None:
    usual = [f"{entry}/sample/rotation_angle", f"{entry}/data/rotation_angle"] if entry else [f"{group}/theta"]
    if name := _first(file, *usual):
        return _read_angles(file, name)
    if source.format == "Data Exchange":
        start, step = (number(get(file, f"/process/acquisition/rotation/rotation_{key}")) for key in ("start", "step"))
        views = source.projections.shape[1 if source.layout == "sinograms" else 0]
        if start is not None and step:
            return AngleList(start + step * np.arange(views), "degrees", "/process/acquisition/rotation")
    lengths = [(source.stored_frames,)] if source.kept else [(length,) for length in source.projections.shape[:2]]
    top = "" if group == "/" or source.format == "HDF5" else "/" + group.split("/")[1]
    lists = [name for name, item in hdf5.walk(file[top or "/"], top) if getattr(item, "shape", None) in lengths]
    for pattern in _ANGLE_NAMES:
        names = [name for name in lists if re.search(pattern, name, re.IGNORECASE) and file[name].dtype.kind in "uif"]
        moving = [angles for angles in (_read_angles(file, name) for name in names) if np.ptp(angles.values) > 0]
        if moving:
            first = moving[0].values
            if all(
                other.values.shape == first.shape and np.allclose(other.values, first, atol=0.05) for other in moving
            ):
                return moving[0]
            source.notes["candidates"] = "the angles may be " + " or ".join(angles.origin for angles in moving[:6])
            break
    return None


def _pixel_size(file: h5py.File, group: str, entry: str | None) -> float | None:
    places = [f"{entry}/sample", f"{entry}/instrument/detector"] if entry else [group]
    for name in (*(f"{place}/x_pixel_size" for place in places), *_PIXEL_SIZES):
        if (length := number(get(file, name))) and (size := micrometres(length, text(file[name].attrs.get("units")))):
            return size
    return None
