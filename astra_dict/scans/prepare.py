"""From detector readings to line integrals and the weight of each."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..formats.frames import Frames
from ..runtime.arrays import Array
from . import defects
from .values import detector_ends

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
class Sinogram:
    """A slice that is ready to be reconstructed."""

    values: Array  # (views, rays) line integrals, finite everywhere
    weights: Array  # alike; 0 where a ray is masked
    masked: Counter[str]  # how many readings were masked, by reason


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
    return defects.average_frames(frames.read(np.arange(len(frames)), rows), resolution=frames.dtype.kind != "f")


@dataclass(frozen=True)
class Recipe:
    """How readings become sinograms. It is fixed for a scan, so a slice never depends on those read with it."""

    kind: str
    air: float
    drift: float = 0.0  # the size of the beam's changes from view to view, if they are to be corrected
    binning: Binning = _UNBINNED
    zingers: bool = True
    stripes: bool = False
    has_neighbour_rows: bool = True
    usual_weight: float = 1.0

    @property
    def halo(self) -> int:
        return defects.HALO if self.zingers and self.has_neighbour_rows else 0

    @property
    def _is_linear(self) -> bool:
        return self.kind == "line-integrals"

    def attenuation(self, signal: Array) -> Array:
        if self._is_linear:
            return signal - np.float32(self.air)
        ratio = np.maximum(signal, np.float32(_DARKEST * self.air))
        return np.log(np.divide(np.float32(self.air), ratio, out=ratio), out=ratio)

    def apply(self, readings: Readings, wanted: range) -> Iterator[Sinogram]:
        """Prepare the ``wanted`` rows of consecutive ones, a slice at a time. The other rows are their halo."""
        unbinned = self.attenuation(readings.signal) if self.zingers else None
        if unbinned is not None and not self._is_linear:
            defects.fill_masked(unbinned, readings.signal <= 0)
        for first in wanted[:: self.binning.rows]:
            rows = np.arange(first, first + self.binning.rows)
            own = readings.take(rows)
            reasons = {"dead pixels": np.broadcast_to(own.dead, own.signal.shape), "not finite": own.not_finite}
            if unbinned is not None:
                reasons["zingers"] = np.stack([self._zingers(unbinned, row) for row in rows.tolist()], 1) & ~own.dead
            yield self._sinogram(own, reasons)

    def _zingers(self, attenuation: Array, row: int) -> Array:
        noise_shape = 1.0 if self._is_linear else _transmission(attenuation[:, row], 9) ** -0.5
        return defects.zingers(attenuation, row, noise_shape, self.has_neighbour_rows)

    def _sinogram(self, readings: Readings, reasons: dict[str, Array]) -> Sinogram:
        masked = Counter({reason: int(mask.sum()) for reason, mask in reasons.items()})
        gain = ~np.logical_or.reduce(list(reasons.values())) * readings.gain
        # Intensities are averaged before the logarithm, which would be biased at low counts.
        exposure = self._bin(gain)
        signal = self._bin(gain * readings.signal) / np.maximum(exposure, np.float32(1e-30))
        usable = exposure > 0
        if self.kind == "counts":
            signal = self._with_chance_zeros(signal, exposure * self.binning.pixels)
        if not self._is_linear:
            masked["no signal"] = int((usable & (signal <= 0)).sum()) * self.binning.pixels
            usable &= signal > 0
        values = self.attenuation(signal)
        defects.fill_masked(values, ~usable)
        if self.drift:
            ends = detector_ends(values)
            if np.percentile(np.abs(ends), 80) < 2 * self.drift:  # in other rows the sample may reach the ends
                values -= ends.mean(0)[:, None]
        if self.stripes and np.ptp(values):
            values = _remove_stripes(values)
        # The variance of a logarithm of counts is 1 / counts. Smoothing keeps a ray's own noise out of its weight.
        photons = exposure if self._is_linear else exposure * _transmission(values)
        return Sinogram(values, usable * photons / np.float32(self.usual_weight), masked)

    def _with_chance_zeros(self, signal: Array, counts_per_unit: Array) -> Array:
        """Where only a few photons arrive, none is a true reading, and masking it would bias. It counts as a half."""
        around = ndimage.uniform_filter1d(signal, 7) * counts_per_unit
        is_chance = (signal <= 0) & (around > 0.25) & (around < 8) & (self.air * counts_per_unit > 3)
        return np.where(is_chance, 0.5 / np.maximum(counts_per_unit, 1), signal)

    def _bin(self, block: Array) -> Array:
        views, rows, columns = block.shape
        width = self.binning.columns
        return block[..., : columns - columns % width].reshape(views, rows, -1, width).mean((1, 3), dtype=np.float32)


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
