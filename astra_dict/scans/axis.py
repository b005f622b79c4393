"""Settling where the axis is, and saying how far that can be trusted."""

import math
from dataclasses import replace

import numpy as np

from ..formats.frames import spread
from ..formats.source import Notes, Source
from ..runtime.arrays import Array
from .angles import TURN, separation, spread_views
from .center import Center, with_trials
from .overview import Overview
from .prepare import Binning
from .sinogram_reader import SinogramReader
from .tilt import MOST_DEGREES

_BANDS, _FEW_VIEWS = 5, 24
_MOST_WANDER = 0.4  # rays
_MOST_DISAGREEMENT = 0.3


def find_tilt(reader: SinogramReader, overview: Overview) -> float:
    """In degrees; 0 unless the data show one that matters. ``overview`` is of the reader's rows."""
    binning, everywhere = reader.recipe.binning, reader.on_detector
    slices = overview.slices.round().astype(int)
    if len(everywhere) >= max(32, 2 * reader.slices):
        # A few rows cannot show a tilt, yet their slices run through the others.
        slices = everywhere.start + spread(len(everywhere), _BANDS)
        alone = replace(reader.recipe, has_neighbour_rows=False)
        overview = look(replace(reader, recipe=alone), _few_views(reader), slices)
    slope, is_real = overview.lean()
    if not is_real:
        return 0.0
    tilt = 0.0
    for _ in range(4):  # rows share their matter until the tilt is corrected, which blurs the first estimates
        tilt += math.degrees(math.atan(slope * binning.columns / binning.rows))
        if abs(slope) * np.ptp(slices) < 0.15 or abs(tilt) > MOST_DEGREES:
            break
        slope, _ = look(replace(reader, recipe=replace(reader.recipe, tilt=tilt)), _few_views(reader), slices).lean()
    return round(tilt, 3) if abs(tilt) <= MOST_DEGREES else 0.0


def look(reader: SinogramReader, views: Array, slices: Array) -> Overview:
    reader = replace(reader, views=views, recipe=replace(reader.recipe, stripes=False))
    return Overview.of([[reader.read_one(at)] for at in slices.tolist()], slices, reader.angles)


def _few_views(reader: SinogramReader) -> Array:
    """Some spread evenly, and those that come nearest to facing them."""
    angles = reader.angles
    chosen = spread_views(angles, min(len(angles), _FEW_VIEWS))
    facing = np.abs(separation(angles, angles[chosen, None] + np.pi, TURN)).argmin(1)
    return reader.views[np.union1d(chosen, facing)]


def settle_center(overview: Overview, binning: Binning, source: Source) -> float:
    """The axis as a ray of the binned sinograms. It is reported as a column of the detector."""
    found = overview.center
    if overview.is_wide and not source.is_tilt_series:
        found = with_trials(found, overview.sinograms, overview.angles)
    middle = (source.projections.shape[2] - 1) / 2
    if found is None or (source.is_tilt_series and not found.is_sure):
        source.notes.doubt("center", f"{middle:g}, the middle; unsure, as the data do not show the axis: set --center")
        return binning.ray(middle)
    column = round(binning.column(found.position), 2)
    uncertainty = max(found.uncertainty, 2 * found.wander if found.wander > _MOST_WANDER else 0) * binning.columns
    words = f"{column:g} +/- {max(uncertainty, 0.05):.2f} (found from {found.method}"
    if fault := _fault(found, binning):
        source.notes.doubt("center", f"{words}); unsure, as {fault}")
    elif found.is_sure:
        source.notes["center"] = f"{words}; override with --center)"
    else:
        source.notes.doubt("center", f"{words}); unsure: check the preview, or set --center")
    return binning.ray(column)


def check_center(given: float, overview: Overview, binning: Binning, notes: Notes) -> None:
    """Warn if the views contradict the ray that the user named."""
    if (found := overview.center) is None:
        return
    if fault := _fault(found, binning):
        notes.doubt("center", f"{notes['center']}, but {fault}")
    elif found.is_sure and abs(given - found.position) > 1 + 3 * found.uncertainty:
        shown = f"the views show {binning.column(found.position):.2f}"
        notes.doubt("center", f"{notes['center']}, but {shown}; if edges are doubled, leave --center out")


def _fault(found: Center, binning: Binning) -> str | None:
    if found.wander > _MOST_WANDER:
        return (
            f"no single fixed axis explains the views: they are shifted by about {found.wander * binning.columns:.1f} "
            "pixels. The stage or the sample moved, or the angles are wrong: check --angles, or align the views first"
        )
    if found.disagreement > _MOST_DISAGREEMENT:
        return (
            "no single fixed axis explains the views. The angles may be wrong or out of order, or the sample changed: "
            "check --angles"
        )
    return None
