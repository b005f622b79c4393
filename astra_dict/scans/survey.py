"""A first look at a few rows, from which everything that the user left open is settled."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..formats.frames import spread
from ..formats.source import Notes, Source, counted
from ..runtime.arrays import Array
from .angles import is_full_turn
from .center import find_center
from .defects import HALO
from .prepare import Binning, Readings, Recipe, Sinogram, read_rows
from .values import beam_drift, edge_heights, find_air, guess_kind, ray_noise

_BANDS = 5
_BAND_ROWS = 8
_MOST_VIEWS = 800
_MOST_READINGS = 2**24
_TRUNCATED = 0.04  # edge height from which the sample counts as wider than the detector


class Survey:
    """Bands of neighbouring rows, spread over the rows that were asked for."""

    def __init__(self, source: Source, views: Array, rows: range, binning: Binning, use_references: bool) -> None:
        self._source, self._binning = source, binning
        self._has_flats = use_references and source.flats is not None
        # Both ends are kept: on half a turn they are the views that face each other.
        self._views = views[np.unique(np.linspace(0, len(views) - 1, min(len(views), _MOST_VIEWS)).round().astype(int))]
        slices = len(rows) // binning.rows
        affordable = _MOST_READINGS // (len(self._views) * source.projections.shape[2] * _BANDS)
        height = max(1, min(_BAND_ROWS, affordable, len(rows) // _BANDS) // binning.rows)
        self.first_slices = spread(slices // height, _BANDS) * height
        self._bands = [rows[first * binning.rows : (first + height) * binning.rows] for first in self.first_slices]
        self._rows = np.unique(
            np.concatenate([with_halo(band, HALO, source.projections.shape[1]) for band in self._bands])
        )
        references = (source.flats, source.darks) if use_references else (None, None)
        self._readings = read_rows(source.projections, *references, self._views, self._rows)
        self._inner = self._take(np.concatenate([np.array(band) for band in self._bands]))
        if self._inner.dead.mean() > 0.9:
            raise ValueError(
                "The flats are no brighter than the darks in these rows. Check that the two are not swapped "
                "(--flats, --darks), and that --rows lies in the beam."
            )
        if (self._inner.not_finite | self._inner.dead).all():
            raise ValueError(f"{source.projections.name} holds only NaN or infinity in these rows. Check --rows.")
        if np.ptp(self._inner.signal) == 0:
            raise ValueError(f"{source.projections.name} holds one value only in these rows. Check it, and --rows.")

    def _take(self, rows: Array) -> Readings:
        return self._readings.take(np.searchsorted(self._rows, rows))

    def kind(self, given: str | None) -> str:
        source, signal = self._source, self._inner.signal
        if given is None:
            is_integer = source.projections.dtype.kind != "f"
            given, reason = guess_kind(signal, self._has_flats, is_integer, source.is_tilt_series)
            source.notes["values"] = f"{given} (guessed: {reason}; override with --values)"
            return given
        if given != "line-integrals" and np.median(signal) <= 0:
            raise ValueError(
                f"Most values are zero or negative, so they cannot be {given}. Check --values and --darks."
            )
        is_unused = given != "counts" and (source.flats or source.darks)
        source.notes["values"] = f"{given}, as given" + ("; flats and darks are not used" if is_unused else "")
        return given

    def air(self, kind: str, given: float | None) -> tuple[float, float]:
        """The value of a ray that misses the sample, and how far its logarithm drifts from view to view."""
        notes, is_linear = self._source.notes, kind == "line-integrals"
        if given is not None:
            notes["air"] = f"{given:.5g}, as given"
            return given, 0.0
        signal = self._inner.signal[self._inner.signal.any((1, 2))]
        is_known = is_linear or self._has_flats or kind == "transmission"
        air = 0.0 if is_linear else 1.0 if is_known else float(f"{np.percentile(signal, 99.5):.5g}")
        attenuation = Recipe(kind, air).attenuation(signal)
        level = find_air(attenuation)
        if level is None:
            notes["air"] = f"{air:g}"
            if is_linear and self._source.is_tilt_series:
                air, is_known = float(f"{np.percentile(signal, 0.5):.5g}"), False
            if not is_known:
                notes.doubt("air", f"none is in view, so {air:g} is assumed and grey values are relative; set --air")
            return air, 0.0
        drift = 0.0 if is_linear else round(beam_drift(attenuation - level), 3)
        # Line integrals have been prepared by someone, so only a gross offset is taken to be unintended.
        if drift or not is_known or abs(level) > (0.05 if is_linear else 0.01) * np.percentile(attenuation, 99):
            air = float(f"{level if is_linear else air * np.exp(-level):.4g}")
            each_view = f", and for each view as the beam changes by {drift:.1%}" if drift else ""
            notes["air"] = f"{air:g} (measured at the detector's ends{each_view}; override with --air)"
        else:
            notes["air"] = f"{air:g}"
        return air, drift

    def _sinograms(self, recipe: Recipe, band: range) -> list[Sinogram]:
        rows = with_halo(band, recipe.halo, self._source.projections.shape[1])
        return list(recipe.apply(self._take(rows), range(band.start - rows[0], band.stop - rows[0])))

    def look(self, recipe: Recipe) -> "Overview":
        bands = [self._sinograms(replace(recipe, stripes=False), band) for band in self._bands]
        weights = np.array([one.weights for band in bands for one in band])
        if not weights.any():
            raise ValueError("No reading in these rows is above the darks. Check --darks, --values and --rows.")
        masked = sum((one.masked for band in bands for one in band), Counter[str]())
        share = describe_masked(masked, weights.size * self._binning.pixels)
        self._source.notes["masked"] = f"{share}, in {counted(len(weights) * self._binning.rows, 'row')} looked at"
        is_lit = weights.any((0, 2))
        if blank := int((~is_lit).sum()):
            self._source.notes.doubt("blank views", f"{blank} hold no usable reading and are left out of the fit")
        averages = np.array([np.mean([one.values[is_lit] for one in band], 0) for band in bands])
        signal = np.maximum(averages.var((1, 2)) - np.array([ray_noise(average) for average in averages]) ** 2, 0)
        filled = signal >= 0.02 * signal.max()
        middles = self.first_slices + len(bands[0]) // 2
        return Overview(
            averages[filled],
            self._views[is_lit],
            middles[filled].tolist(),
            float(weights[weights > 0].mean(dtype=np.float64)),
        )


@dataclass(frozen=True)
class Overview:
    """The bands that cross the sample, each averaged into one sinogram."""

    sinograms: Array
    views: Array
    slices: list[int]
    usual_weight: float

    @property
    def _edge_heights(self) -> Array:
        return edge_heights(self.sinograms.swapaxes(0, 1))

    def center(self, all_angles: Array, binning: Binning, source: Source) -> float:
        """The axis as a ray of the binned sinograms. It is reported as a column of the detector."""
        highest = self._edge_heights.max(0)
        is_wide = bool(np.percentile(highest, 95) > _TRUNCATED)
        # Once the sample is known to leave the detector, even a low edge is likely to be part of it.
        is_whole = highest <= (_TRUNCATED / 4 if is_wide else _TRUNCATED)
        found = find_center(
            self.sinograms, all_angles[self.views], is_whole, may_reconstruct=is_wide and not source.is_tilt_series
        )
        middle = (source.projections.shape[2] - 1) / 2
        if found is None or (source.is_tilt_series and not found.is_sure):
            source.notes.doubt(
                "center", f"{middle:g}, the middle; unsure, as the data do not show the axis: set --center"
            )
            return binning.ray(middle)
        column = round(binning.column(found.position), 2)
        words = f"{column:g} +/- {max(found.uncertainty * binning.columns, 0.05):.2f} (found from {found.method}"
        if found.is_sure:
            source.notes["center"] = f"{words}; override with --center)"
        else:
            source.notes.doubt("center", f"{words}); unsure: check the preview, or set --center")
        return binning.ray(column)

    def extent(self, angles: Array, center: float, margin: int | None, notes: Notes) -> tuple[int, int]:
        """The side of a slice, and the margin that is solved for around it and then cropped."""
        rays = self.sinograms.shape[2]
        size, heights = rays, np.percentile(self._edge_heights, 95, axis=1)
        reaches = np.array([center + 0.5, rays - 0.5 - center])
        if is_full_turn(angles) and reaches.min() < 0.4 * rays and heights[reaches.argmin()] > _TRUNCATED:
            size, heights = int(2 * reaches.max()), heights[[reaches.argmax()]]
            notes["field"] = f"{size} pixels wide, as a full turn about an off-centre axis sees more than the detector"
        if margin is not None:
            notes["margin"] = f"{margin}, as given"
        elif heights.max() > _TRUNCATED:
            # A uniform disc with this edge height has this radius, in units of the field's.
            radius = 1 / np.sqrt(1 - min(heights.max(), 0.9) ** 2)
            margin = int(size * np.clip((1.2 * radius - 1) / 2, 0.1, 0.5))
            notes["margin"] = f"{margin} (in pixels; the sample is wider than the detector; override with --margin)"
        return size, margin or 0


def with_halo(rows: range, halo: int, total: int) -> Array:
    return np.arange(max(rows.start - halo, 0), min(rows.stop + halo, total))


def describe_masked(masked: Counter[str], readings: int) -> str:
    if not masked.total():
        return "nothing"
    reasons = ", ".join(f"{why} {count}" for why, count in masked.most_common() if count)
    return f"{100 * masked.total() / readings:.2g}% of the readings ({reasons})"
