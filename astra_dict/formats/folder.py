"""Folders of TIFF files: which are projections, flats and darks, and in what order."""

import glob
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..runtime.arrays import Array
from .source import Locations, Source
from .tiff import SUFFIXES, open_tiff_series, tiff_pixel_size
from .volumes import read_record

_ROLE_WORDS = {
    "darks": re.compile(r"(pre|post)?darks?(field|current|end|image|frame)?s?|dc|df|di|drk|black|offset"),
    "flats": re.compile(
        r"(pre|post)?(flat|white|bright)s?(field|image|frame)?s?|ff|ob|open(beam)?|refs?|refhst|reference|io|i0|bg|bkg"
        r"|background|air|empty"
    ),
}
_NUMBER = re.compile(r"((?:(?<![^_ =(])-)?\d+(?:\.\d+)?)")
_ANGLE_LIST = re.compile(r".*(angle|theta|tilt).*\.(txt|csv|tsv|dat|npy)|.*\.(tlt|rawtlt|ang)", re.IGNORECASE)


def natural_key(path: Path) -> list[float | str]:
    """Orders proj_2 before proj_10, and tilt_-10 before tilt_-2.5."""
    return [float(part) if at % 2 else part.lower() for at, part in enumerate(_NUMBER.split(path.as_posix()))]


def visible_files(paths: Iterable[Path], suffixes: tuple[str, ...]) -> list[Path]:
    found = (path for path in paths if path.suffix.lower() in suffixes and not path.name.startswith("."))
    return sorted(found, key=natural_key)


def matching_files(pattern: str, folder: Path) -> list[Path]:
    """The files that a pattern, file name or folder name stands for, in the scan's folder or else the current one."""
    for base in (folder, Path.cwd()):
        whole = base / pattern
        if whole.is_dir():
            return visible_files(whole.iterdir(), SUFFIXES)
        found = [whole] if whole.exists() else [base / name for name in glob.glob(pattern, root_dir=base)]
        if found:
            return visible_files(found, SUFFIXES) or sorted(found, key=natural_key)
    return []


def read_folder(folder: Path, where: Locations) -> Source:
    given = {}
    for role in ("projections", "flats", "darks"):
        if pattern := getattr(where, role):
            given[role] = matching_files(pattern, folder)
            if not given[role] and role == "projections":
                raise FileNotFoundError(f"No file in {folder} matches --projections {pattern!a}.")
    claimed = {path for paths in given.values() for path in paths}
    everything = visible_files([*folder.glob("*"), *folder.glob("[!.]*/*")], SUFFIXES)
    sizes = Counter(_series_name(path, folder) for path in everything)
    # Our own volumes may have been written beside the scan, under names like "ref.tif".
    everything = [path for path in everything if sizes[_series_name(path, folder)] > 4 or read_record(path) is None]
    files = _by_role([path for path in everything if path not in claimed], everything, folder)
    ignored: list[Path] = []
    if "projections" not in given:
        files["projections"], ignored = _main_series(files["projections"], folder)
    files |= given
    projections = files["projections"]
    if set(projections) & {*files["flats"], *files["darks"]}:
        projections = [path for path in projections if path not in {*files["flats"], *files["darks"]}]
        if not projections:
            raise ValueError("--projections matches only files that --flats or --darks match too. Narrow the patterns.")
    source = Source("TIFF folder", open_tiff_series(projections, _names(projections, folder)))
    for role in ("flats", "darks"):
        if files[role] and role not in given:
            setattr(source, role, open_tiff_series(files[role], _names(files[role], folder)))
    if ignored:
        source.notes["ignored"] = _names(ignored, folder)
    if len(projections) > 1:
        source.layout = "sinograms" if "sino" in projections[0].stem.lower() else "projections"
        source.numbering_gap = _numbering_gap(projections, files["flats"] + files["darks"])
    source.pixel_size = tiff_pixel_size(projections[0])
    source.angle_files = sorted(path for path in folder.glob("[!.]*") if _ANGLE_LIST.fullmatch(path.name))
    return source


def _words(path: Path, folder: Path) -> set[str]:
    name = str(path.relative_to(folder).with_suffix(""))
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return {*re.findall(r"[a-z]+", parted), *re.findall(r"[a-z]+", name.lower()), *re.findall(r"\bi0(?=_)", parted)}


def _by_role(paths: list[Path], everything: list[Path], folder: Path) -> dict[str, list[Path]]:
    # Words in every name are the sample's: "white_oak_0001" is no flat.
    shared = set.intersection(*(_words(path, folder) for path in everything)) if everything else set()
    files: dict[str, list[Path]] = {"projections": [], "flats": [], "darks": []}
    sizes = Counter(_series_name(path, folder) for path in everything)
    for path in paths:
        words = _words(path, folder) - shared
        role = next((role for role, usual in _ROLE_WORDS.items() if any(map(usual.fullmatch, words))), "projections")
        files[role].append(path)
    # Nor is "bone_in_air_0001", if most files are named like that and no others could be the projections.
    if len(files["projections"]) <= 2 and len(paths) == len(everything) and len(sizes) > 1:
        ((longest, count),) = sizes.most_common(1)
        for role in ("flats", "darks") if count > 0.6 * len(paths) else ():
            files["projections"] += [path for path in files[role] if _series_name(path, folder) == longest]
            files[role] = [path for path in files[role] if _series_name(path, folder) != longest]
    return files


def _series_name(path: Path, folder: Path) -> str:
    return _NUMBER.sub("*", path.relative_to(folder).with_suffix("").as_posix()) + path.suffix.lower()


def _main_series(paths: list[Path], folder: Path) -> tuple[list[Path], list[Path]]:
    """The one numbered series among the files, and the strays beside it."""
    if not paths:
        raise ValueError(
            f"{folder} holds no TIFF projections that can be told by name. Name them with --projections PATTERN, "
            "or give the scan's file rather than its folder."
        )
    series: dict[str, list[Path]] = {}
    for path in paths:
        series.setdefault(_series_name(path, folder), []).append(path)
    main, *others = sorted(series.values(), key=len, reverse=True)
    if others and (len(others[0]) > 2 or len(main) < 5):
        listed = ", ".join(f"{name} ({len(files)})" for name, files in list(series.items())[:6])
        raise ValueError(
            f"{folder} holds several series of images: {listed}. "
            "Say which is which with --projections, --flats and --darks PATTERN."
        )
    varying = _varying_numbers(main)
    if varying and _counter(varying) is None and len(np.unique(varying[0])) <= len(main) / 8:
        raise ValueError(
            f"The numbering starts again within {_names(main, folder)}, so {folder} may hold several scans. "
            "Pick the files of one with --projections PATTERN."
        )
    return main, [path for files in others for path in files]


def _numbers(path: Path) -> list[float]:
    return [float(number) for number in _NUMBER.findall(f"{path.parent.name}/{path.stem}")]


def _varying_numbers(paths: list[Path]) -> list[Array]:
    """For each place in the names where the number changes, its value in every file."""
    numbers = [_numbers(path) for path in paths]
    if len({len(row) for row in numbers}) > 1:
        return []
    return [column for column in np.array(numbers).T if np.ptp(column)]


def _counter(varying: list[Array]) -> Array | None:
    return next((column for column in varying if (np.diff(column) > 0).all()), None)


def _numbering_gap(projections: list[Path], references: list[Path]) -> str | None:
    """The file after which an otherwise even count skips."""
    counter = _counter(_varying_numbers(projections))
    if counter is None:
        return None
    steps = np.diff(counter) / np.median(np.diff(counter))
    # Some cameras count flats and projections together.
    taken = {number for path in references for number in _numbers(path)[-1:]}
    taken = taken if taken.isdisjoint(counter) else set()
    for at in np.flatnonzero(steps > 1.75) if np.mean(np.abs(steps - 1) < 0.1) > 0.7 else ():
        if not {counter[at] + 1, counter[at + 1] - 1} <= taken:
            return projections[at].name
    return None


def _names(paths: list[Path], folder: Path) -> str:
    first, last = (
        str(path.relative_to(folder)) if path.is_relative_to(folder) else str(path) for path in (paths[0], paths[-1])
    )
    return first if len(paths) == 1 else f"{first} ... {last}"
