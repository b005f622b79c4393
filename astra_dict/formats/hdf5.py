"""HDF5 datasets, opened so that a missing file or filter is named and never read as zeros."""

import math
import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (importing it supplies Blosc, bitshuffle, LZ4 and Zstandard)
import numpy as np

from ..runtime.arrays import Array
from .frames import Frames, reading, stack_shape

SUFFIXES = (".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nexus")
_DEEPEST = 8  # groups within groups, links to links, and virtual datasets of virtual datasets


@contextmanager
def open_file(path: Path) -> Iterator[h5py.File]:
    with reading(path):
        file = h5py.File(path, "r")
    with file:
        try:
            yield file
        except (KeyError, RuntimeError, TypeError, UnicodeError) as error:  # what h5py raises on a damaged structure
            with reading(path):
                raise OSError(str(error)) from error


class Hdf5Frames(Frames):
    def __init__(self, file: h5py.File, name: str) -> None:
        dataset = find_dataset(file, name)
        path = Path(file.filename).absolute()
        label = f"{name} in {path.name}"
        super().__init__(label, stack_shape(dataset.shape or (), label), dataset.dtype)
        self.files = tuple(dict.fromkeys([path, *backing_files(dataset)]))
        self._dataset = name

    def read(self, frames: Array, rows: Array) -> Array:
        for path in self.files:
            if not path.exists():
                raise FileNotFoundError(f"{self.name} needs the file {path}, which is missing.")
        block = np.empty((len(frames), len(rows), self.shape[2]), np.float32)
        with open_file(self.files[0]) as file, reading(self.name):
            dataset = file[self._dataset]
            if dataset.ndim == 2:
                block[0] = dataset[_selection(rows)]
                return block
            leading = (0,) * (dataset.ndim - 3)
            # HDF5 takes a list on one axis only. Loop over the other so that no chunk is unpacked many times.
            if len(_runs(rows)) == 1 or (dataset.chunks and dataset.chunks[-3] > 1):
                for positions, run in _runs(rows):
                    block[:, positions] = dataset[(*leading, _selection(frames), run)]
            else:
                for positions, run in _runs(frames):
                    block[positions] = dataset[(*leading, run, _selection(rows))]
        return block


def _runs(indices: Array) -> list[tuple[slice, slice]]:
    """Each run of consecutive indices: where it lies in the list, and what it selects."""
    starts = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1)]
    ends = [*starts[1:], len(indices)]
    return [(slice(a, b), slice(int(indices[a]), int(indices[b - 1]) + 1)) for a, b in zip(starts, ends, strict=True)]


def _selection(indices: Array) -> slice | Array:
    runs = _runs(indices)
    return runs[0][1] if len(runs) == 1 else indices


def get(group: h5py.Group, name: str) -> Any:
    """The object at a path, or None if there is none or a link on the way is broken."""
    try:
        return group.get(name)
    except (OSError, RuntimeError, KeyError, ValueError):
        return None


def find_dataset(file: h5py.File, name: str) -> h5py.Dataset:
    found = get(file, name)
    if isinstance(found, h5py.Dataset):
        return found
    if link := broken_link(file, name):
        target = _linked_file(link.filename, file)
        problem = f"{target} has no readable dataset {link.path}" if target else f"{link.filename} is missing"
        raise FileNotFoundError(
            f"{name} in {file.filename} is a link to another file, and {problem}. "
            f"Put the linked file, whole, beside {Path(file.filename).name} or at the linked path."
        )
    raise ValueError(f"{file.filename} has no dataset {name}. {describe_stacks(file)}")


def broken_link(file: h5py.File, name: str, depth: int = 0) -> h5py.ExternalLink | None:
    """The link to another file at which a path ends early, if that is why it does."""
    reached = "/"
    for part in filter(None, name.split("/")):
        parent, reached = reached, posixpath.join(reached, part)
        if get(file, reached) is None:
            group = file[parent]
            link = group.get(part, getlink=True) if isinstance(group, h5py.Group) else None
            if isinstance(link, h5py.SoftLink) and depth < _DEEPEST:
                return broken_link(group.file, posixpath.join(group.name, link.path), depth + 1)
            return link if isinstance(link, h5py.ExternalLink) else None
    return None


def _linked_file(name: str, holder: h5py.File) -> Path | None:
    """Look for a linked file where HDF5 does."""
    linked, folder = Path(name), Path(holder.filename).absolute().parent
    relative = linked.name if linked.is_absolute() else linked
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(folder)).split(os.pathsep)
    places = [Path(prefix) / relative for prefix in prefixes if prefix] + [folder / linked, folder / relative, linked]
    return next((place.absolute() for place in places if place.is_file()), None)


def backing_files(dataset: h5py.Dataset, depth: int = 0) -> list[Path]:
    """Every file that holds part of a dataset, after checking that all of it is there and can be unpacked."""
    holder = dataset.file
    label = f"{dataset.name} in {holder.filename}"
    files = [Path(holder.filename).absolute()]
    if not dataset.is_virtual:
        _check_storage(dataset, label)
        return files
    if depth > _DEEPEST:
        raise ValueError(f"{label} is a virtual dataset that refers to itself.")
    sources = dataset.virtual_sources()
    for file_name, name in dict.fromkeys((source.file_name, source.dset_name) for source in sources):
        path = files[0] if file_name == "." else _linked_file(file_name, holder)
        if path is None:
            raise FileNotFoundError(
                f"{label} takes its data from {file_name}, which is missing. Put that file where the link expects it."
            )
        with open_file(path) as file:
            files += backing_files(find_dataset(file, name), depth + 1)
    return files


def _check_storage(dataset: h5py.Dataset, label: str) -> None:
    settings = dataset.id.get_create_plist()
    for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise OSError(
                f"{label} is compressed with HDF5 filter {code} ({text(name) or 'unnamed'}), which is not installed. "
                "Put its plugin on HDF5_PLUGIN_PATH."
            )
    if dataset.external:
        return
    if dataset.chunks:
        expected = math.prod(-(-length // chunk) for length, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        is_whole = dataset.id.get_num_chunks() >= expected
    else:
        is_whole = dataset.id.get_storage_size() > 0
    if not is_whole:
        raise UnwrittenData(
            f"{label} has shape {dataset.shape}, but some or all of it was never written, and would read as zeros. "
            "The scan was probably aborted: copy the finished frames to a new file."
        )


class UnwrittenData(OSError):
    """A dataset was created but not filled."""


def walk(group: h5py.Group, name: str = "", depth: int = 0, seen: set[Any] | None = None) -> Iterator[tuple[str, Any]]:
    """Every path below a group with its object, which is None at a broken link."""
    seen = set() if seen is None else seen
    for key in group:
        child = get(group, key)
        yield f"{name}/{key}", child
        if isinstance(child, h5py.Group) and depth < _DEEPEST and child.id not in seen:
            seen.add(child.id)
            yield from walk(child, f"{name}/{key}", depth + 1, seen)


def stacks(file: h5py.File) -> dict[str, h5py.Dataset]:
    """The numeric 2-D and 3-D datasets, each under the first of its names."""
    found: dict[Any, tuple[str, h5py.Dataset]] = {}
    for name, item in walk(file):
        if isinstance(item, h5py.Dataset) and item.ndim in (2, 3) and item.dtype.kind in "uif" and item.shape[-1] > 4:
            found.setdefault(item.id, (name, item))
    return dict(found.values())


def describe_stacks(file: h5py.File) -> str:
    listed = [f"{name} {dataset.shape}" for name, dataset in stacks(file).items()]
    return f"Its images are: {', '.join(listed[:8])}." if listed else "It holds no readable 2-D or 3-D dataset."


def text(value: Any) -> str:
    """A string attribute or dataset, however it was stored."""
    if isinstance(value, h5py.Dataset):
        value = value[()] if value.size == 1 else ""
    if isinstance(value, np.ndarray):
        value = value.ravel()[0] if value.size else ""
    if isinstance(value, bytes):
        try:
            return value.decode().strip()
        except UnicodeDecodeError:
            return value.decode("latin-1").strip()
    return value.strip() if isinstance(value, str) else ""


def number(item: Any) -> float | None:
    """The value of a dataset that holds one finite number."""
    if isinstance(item, h5py.Dataset) and item.size == 1 and item.dtype.kind in "uif":
        value = float(np.ravel(item[()])[0])
        return value if math.isfinite(value) else None
    return None
