"""From detector readings to line integrals and the weight of each."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array
from . import defects
from .frames import Frames

_DARKEST = 1e-6  # transmission that stands in for none at all


class Binning(NamedTuple):
    rows: int
    columns: int

    @property
    def pixels(self) -> int:
        return self.rows * self.columns

    def ray(self, column: float) -> float:
        return (column - (self.columns - 1) / 2) / self.columns

    def column(self, ray: float) -> float:
        return ray * self.columns + (self.columns - 1) / 2


_UNBINNED = Binning(1, 1)


@dataclass(frozen=True)
class Readings:
    """Some detector rows, corrected with flats and darks. Masked values have been interpolated."""

    signal: Array  # (views, rows, columns)
    gain: Array  # (rows, columns); flat minus dark, or 1
    dead: Array  # (rows, columns)
    not_finite: Array  # (views, rows, columns)

    def take(self, rows: Array) -> "Readings":
        return Readings(self.signal[:, rows], self.gain[rows], self.dead[rows], self.not_finite[:, rows])


@dataclass(frozen=True)
class Sinograms:
    """Slices that are ready to be reconstructed."""

    values: Array  # (slices, views, rays) line integrals, finite everywhere
    weights: Array  # alike; 0 where a ray is masked
    masked: list[Counter[str]]  # for each slice, how many readings were masked and why


def read_rows(projections: Frames, flats: Frames | None, darks: Frames | None, views: Array, rows: Array) -> Readings:
    signal = projections.read(views, rows)
    dead = defects.stuck_pixels(signal)
    gain = np.ones(signal.shape[1:], np.float32)
    with np.errstate(all="ignore"):
        dark = _average(darks, rows) if darks else np.float32(0)
        signal -= dark
        if flats:
            gain = _average(flats, rows) - dark
            dead |= defects.dead_pixels(gain)
            signal /= gain
    not_finite = ~np.isfinite(signal) & ~dead
    defects.fill_masked(signal, not_finite | dead)
    return Readings(signal, np.where(dead, 0, gain), dead, not_finite)


def _average(frames: Frames, rows: Array) -> Array:
    return defects.average_frames(frames.read(np.arange(len(frames)), rows))


@dataclass(frozen=True)
class Recipe:
    """How readings become sinograms. It is fixed for a scan, so a slice never depends on those read with it."""

    kind: str
    air: float
    binning: Binning = _UNBINNED
    zingers: bool = True
    stripes: bool = False
    has_neighbour_rows: bool = True
    usual_weight: float = 1.0

    @property
    def halo(self) -> int:
        return defects.HALO if self.zingers and self.has_neighbour_rows else 0

    def attenuation(self, signal: Array) -> Array:
        if self.kind == "line-integrals":
            return signal - np.float32(self.air)
        return -np.log(np.maximum(signal / np.float32(self.air), np.float32(_DARKEST)))

    def apply(self, readings: Readings, wanted: slice) -> Sinograms:
        """Prepare the ``wanted`` rows of consecutive ones; the others are their halo."""
        reasons = {
            "dead pixels": np.broadcast_to(readings.dead, readings.signal.shape)[:, wanted],
            "not finite": readings.not_finite[:, wanted],
        }
        if self.zingers:
            reasons["zingers"] = self._zingers(readings.signal)[:, wanted] & ~reasons["dead pixels"]
        valid = ~np.logical_or.reduce(list(reasons.values()))
        # Intensities are averaged before the logarithm, which would be biased at low counts.
        exposure = self._bin(valid * readings.gain[wanted])
        signal = self._bin(valid * readings.gain[wanted] * readings.signal[:, wanted]) / np.maximum(exposure, 1e-30)
        masked = [
            Counter({why: int(count) for why, count in zip(reasons, counts, strict=True)})
            for counts in self._count(reasons)
        ]
        usable = exposure > 0
        if self.kind != "line-integrals":
            unlit = usable & (signal <= 0)
            usable &= ~unlit
            for counter, count in zip(masked, unlit.sum((0, 2)), strict=True):
                counter["no signal"] = int(count) * self.binning.pixels
        values = np.ascontiguousarray(self.attenuation(signal).swapaxes(0, 1), np.float32)
        usable, exposure = usable.swapaxes(0, 1), exposure.swapaxes(0, 1)
        defects.fill_masked(values, ~usable)
        if self.stripes:
            values = np.stack([_remove_stripes(sinogram) if np.ptp(sinogram) else sinogram for sinogram in values])
        # The variance of a logarithm of counts is 1 / counts. Smoothing keeps a ray's own noise out of its weight.
        photons = exposure * (1 if self.kind == "line-integrals" else _transmission(values))
        return Sinograms(values, np.ascontiguousarray(usable * photons / self.usual_weight, np.float32), masked)

    def _zingers(self, signal: Array) -> Array:
        attenuation = self.attenuation(signal)
        if self.kind == "line-integrals":
            return defects.zingers(attenuation, 1.0, self.has_neighbour_rows)
        defects.fill_masked(attenuation, signal <= 0)
        return defects.zingers(attenuation, _transmission(attenuation, 9) ** -0.5, self.has_neighbour_rows)

    def _bin(self, block: Array) -> Array:
        views, rows, columns = block.shape
        height, width = self.binning
        cells = block[..., : columns - columns % width].reshape(views, rows // height, height, columns // width, width)
        return cells.mean((2, 4), dtype=np.float32)

    def _count(self, reasons: dict[str, Array]) -> Array:
        return np.stack([mask.sum((0, 2)).reshape(-1, self.binning.rows).sum(1) for mask in reasons.values()], 1)


def _transmission(attenuation: Array, smoothing: int = 5) -> Array:
    return np.exp(-np.maximum(ndimage.uniform_filter1d(attenuation, smoothing), -1))


def _remove_stripes(sinogram: Array) -> Array:
    try:
        from algotom.prep.removal import remove_all_stripe
    except ImportError as error:
        raise ImportError("--stripes needs algotom: pip install 'astra-dict[stripes]'") from error
    # algotom expects transmission. Scaling keeps line integrals in any unit within the range of exp.
    scale = max(float(np.abs(sinogram).max()) / 2, 1e-30)
    widest = max(3, sinogram.shape[1] // 8 | 1)
    cleaned = remove_all_stripe(np.exp(-sinogram / scale), la_size=min(51, widest), sm_size=min(21, widest))
    return (-scale * np.log(np.maximum(cleaned, _DARKEST))).astype(np.float32)
