"""One slice by every method, each scored on views that it has not seen."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..formats.frames import spread
from ..formats.pictures import grey_limits, save_panels, save_tiff
from ..operators.geometry import parallel_geometry
from ..operators.projector import Projector
from ..runtime.arrays import Array
from ..runtime.files import atomic_write
from ..runtime.progress import progress_bar
from ..scans.angles import separation
from ..scans.scan import Scan, SinogramReader, open_scan
from .job import Job
from .method import BASELINES, Method, PriorLike
from .partial import check_replaceable, protect_inputs

VERSION = 1
TITLES = {"fbp": "FBP", "sart": "SART", "tv": "TV", "prior": "Prior"}
_MOST_HELD_OUT = 100
_SAME_DIRECTION = 1e-3  # radians


def compare(
    scan: Scan | str | os.PathLike[str],
    output: str | os.PathLike[str],
    prior: PriorLike,
    *,
    strength: float = 1.0,
    overwrite: bool = False,
    progress: bool = False,
    **parameters: Any,
) -> dict[str, float]:
    """Reconstruct one slice with FBP, SART, TV and a prior, and score each on views held out of its fit.

    The slice is the middle one of those that cross the sample. If ``open_scan(views=...)`` left views unused, they are
    the held-out ones; otherwise every sixth view is.

    Parameters
    ----------
    scan : Scan or path
    output : path
        A folder for ``compare.png``, ``scores.json`` and each method's slice as a TIFF.
    prior : Mixture, Dictionary or path
    strength, **parameters
        For the prior, as in `reconstruct`.

    Returns
    -------
    dict
        For "fbp", "sart", "tv" and "prior", the relative error of the predicted views. Smaller is better. The noise of
        the held-out views is part of every score.
    """
    methods = {name: Method.choose(None, name) for name in BASELINES}
    methods["prior"] = Method.choose(prior, None, strength, parameters.pop("iterations", None), parameters)
    scan = scan if isinstance(scan, Scan) else open_scan(scan)
    job = Job.of(scan, methods["prior"], None)
    folder = Path(output)
    files = [folder / name for name in ("compare.png", "scores.json", *(f"{name}.tif" for name in methods))]
    protect_inputs(files, [*job.reader.files, *filter(None, [job.method.prior_file])])
    check_replaceable(folder / "scores.json", overwrite)  # written last, it marks a finished comparison
    folder.mkdir(parents=True, exist_ok=True)

    fitted, held_out = split_views(job.reader)
    index = job.reader.filled_slices[len(job.reader.filled_slices) // 2]
    seen, unseen = fitted.read_one(index), held_out.read_one(index)
    if not unseen.values.any():
        raise ValueError(f"Slice {index} is blank. Choose --rows that cross the sample.")
    predictor = Projector(*parallel_geometry(held_out.angles, held_out.rays, (job.grid, job.grid), job.center))
    images, scores, chosen = {}, {}, {}
    with progress_bar(len(methods), "Comparing", progress) as bar:
        for name, method in methods.items():
            trial = replace(job, reader=fitted, method=method)
            result = method.solve(*trial.problem(seen))
            # FBP puts nothing but artefacts outside the circle, and nobody would count those against it.
            whole = _within_circle(result.image) if name == "fbp" else result.image
            scores[name] = _relative_error(predictor.forward(whole), unseen.values, unseen.weights)
            images[name], chosen[name] = job.crop(result.image), result.parameters
            bar.update()

    row = job.reader.rows[index * job.reader.recipe.binning.rows]
    counts = {"fitted_views": len(fitted.views), "held_out_views": len(held_out.views)}
    caption = (
        f"Row {row} from {len(fitted.views)} views; error on {len(held_out.views)} other views, their noise included"
    )
    _save_pictures(folder, images, scores, caption)
    with atomic_write(folder / "scores.json") as file:
        summary = {"version": VERSION, "row": row, **counts, "scores": scores, "parameters": chosen}
        file.write(json.dumps(summary, indent=1).encode())
    return scores


def split_views(reader: SinogramReader) -> tuple[SinogramReader, SinogramReader]:
    """Readers of the views to fit and of those to score on. No direction is in both, so facing views stay together."""
    angles, fitted = reader.all_angles, reader.views
    others = np.setdiff1d(np.arange(len(angles)), fitted)
    held_out = others[~_shares_direction(angles[others], angles[fitted])]
    if len(held_out) < max(3, len(fitted) // 6):
        directions = np.sort(angles[fitted] % np.pi)
        distinct = directions[np.diff(directions, prepend=-1) > _SAME_DIRECTION]
        if len(distinct) < 6:
            raise ValueError(f"A comparison needs views from at least 6 directions, and there are {len(distinct)}.")
        is_held_out = _shares_direction(angles[fitted], distinct[3::6])
        fitted, held_out = fitted[~is_held_out], np.union1d(held_out, fitted[is_held_out])
    return replace(reader, views=fitted), replace(reader, views=held_out[spread(len(held_out), _MOST_HELD_OUT)])


def _shares_direction(angles: Array, others: Array) -> Array:
    tolerance = min(_SAME_DIRECTION, 0.25 * np.pi / (len(angles) + len(others)))
    return np.array([np.abs(separation(others, angle, np.pi)).min() <= tolerance for angle in angles], bool)


def _within_circle(image: Array) -> Array:
    offsets = np.arange(len(image)) - (len(image) - 1) / 2
    return image * (np.hypot(offsets[:, None], offsets) <= len(image) / 2)


def _relative_error(predicted: Array, measured: Array, weights: Array) -> float:
    return float(np.sqrt((weights * (predicted - measured) ** 2).sum() / (weights * measured**2).sum()))


def _save_pictures(folder: Path, images: dict[str, Array], scores: dict[str, float], caption: str) -> None:
    for name, image in images.items():
        save_tiff(folder / f"{name}.tif", image)
    side = len(images["prior"])
    middle = slice(side // 3, side - side // 3)
    whole = [(f"{TITLES[name]}: {100 * scores[name]:.2f}%", image) for name, image in images.items()]
    details = [(f"{TITLES[name]}, middle third", image[middle, middle]) for name, image in images.items()]
    save_panels(folder / "compare.png", [whole, details], grey_limits([images["tv"], images["prior"]]), caption)
