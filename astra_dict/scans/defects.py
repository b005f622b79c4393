"""Finding dead pixels and zingers. Arrays are (frames, rows, columns) unless said otherwise."""

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array

HALO = 3  # rows on either side that the search for zingers looks at
_SIGMA_PER_MAD = 1.4826
_GAIN_RANGE = (0.2, 2.5)  # of a live pixel, against its neighbours'


def average_frames(frames: Array, resolution: float) -> Array:
    """The mean of flats or darks without their zingers. A median would be as safe, but a quarter noisier."""
    finite = np.isfinite(frames)
    if len(frames) < 3:
        return np.where(finite, frames, np.nan).mean(0)
    frames = np.where(finite, frames, 0)
    deviation = np.abs(frames - np.median(frames, 0))
    usual = np.maximum(np.median(deviation, 0), np.median(deviation, (0, 2))[:, None])
    kept = finite & (deviation <= 5 * _SIGMA_PER_MAD * usual + resolution)
    return ((frames * kept).sum(0) / kept.sum(0)).astype(np.float32)


def dead_pixels(gain: Array) -> Array:
    """Where flat minus dark, (rows, columns), shows no response or one far from that of the pixels beside it."""
    gain = np.nan_to_num(gain, nan=0, posinf=0, neginf=0)
    around = ndimage.median_filter(gain, (1, 9), mode="mirror")
    unlit = gain <= 0.01 * np.percentile(around, 95, axis=1, keepdims=True)
    return unlit | (gain <= 0) | (gain < _GAIN_RANGE[0] * around) | (gain > _GAIN_RANGE[1] * around)


def stuck_pixels(raw: Array) -> Array:
    """The pixels, (rows, columns), that read the same in every view while those on both sides change."""
    if len(raw) < 8:
        return np.zeros(raw.shape[1:], bool)
    changed = (raw != raw[0]).mean(0)
    lively = np.pad(changed > 0.5, [(0, 0), (2, 2)])
    return (changed == 0) & (lively[:, :-4] | lively[:, 1:-3]) & (lively[:, 3:-1] | lively[:, 4:])


def zingers(attenuation: Array, row: int, noise_shape: Array | float, use_rows: bool) -> Array:
    """The (views, columns) of one row that are far brighter than their surroundings in the same projection.

    Few-view scans have no similar view to compare with. ``attenuation`` is finite, and the row's noise is proportional
    to ``noise_shape``. A zinger has to stand out from the noise, from the sample's contrast and from the detail
    nearby, so that sharp but real features stay.
    """
    own = np.ascontiguousarray(attenuation[:, row])
    beside = _neighbours(own, 1, (-4, -2, 2, 4))
    reference, detail = _darker_side(beside)
    noise = noise_shape * _SIGMA_PER_MAD / np.sqrt(2) * np.median((np.abs(own - beside[2]) / noise_shape)[:, ::3])
    contrast = np.ptp(np.percentile(reference[:, ::3], [2, 98]))
    least = np.maximum((4 if use_rows else 5) * noise, 0.08 * contrast)
    excess = reference - own
    if use_rows:
        rows = _neighbours(np.arange(attenuation.shape[1]), 0, (-HALO, -2, 2, HALO))
        upright, upright_detail = _darker_side([attenuation[:, others[row]] for others in rows])
        found = np.minimum(excess, upright - own) > np.maximum(least, 2 * np.minimum(detail, upright_detail))
        # At the end of a track, two of the neighbours in one direction are struck too. The third will do, if by far.
        found |= np.minimum(upright - own, excess + detail) > np.maximum(1.5 * least, 6 * upright_detail)
        excess = np.minimum(excess, upright + upright_detail - own)
        found |= excess > 1.5 * np.maximum(least, 2 * detail)
    else:
        # A crack seen end-on is as narrow as a zinger, but it shows in the next view too.
        before, after = _neighbours(ndimage.maximum_filter1d(excess, 7), 0, (-1, 1))
        found = (excess > np.maximum(least, 2 * detail)) & (np.maximum(before, after) < 0.4 * excess)
    # Nothing in a sample makes a ray much brighter than the open beam.
    found |= np.minimum(-own, np.max(beside, 0) - own) > np.maximum(2 * least, 0.25 * contrast)
    left, right = _neighbours(found, 1, (-1, 1))
    return found | ((left | right) & (excess > np.maximum(2 * noise, 0.04 * contrast)))


def _darker_side(neighbours: list[Array]) -> tuple[Array, Array]:
    """The second lowest of four neighbours, which follows edges and ignores one zinger, and its gap to the third."""
    a, b, c, d = neighbours
    first, second = np.maximum(np.minimum(a, b), np.minimum(c, d)), np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.minimum(first, second), np.abs(first - second)


def _neighbours(values: Array, axis: int, offsets: tuple[int, ...]) -> list[Array]:
    """The values shifted along an axis by each offset, mirrored at its ends."""
    reach, length = max(map(abs, offsets)), values.shape[axis]
    padded = np.pad(values, [(reach * (at == axis),) * 2 for at in range(values.ndim)], "reflect")
    return [padded[(slice(None),) * axis + (slice(reach + offset, reach + offset + length),)] for offset in offsets]


def fill_masked(values: Array, masked: Array) -> None:
    """Replace masked values, in place, by interpolating along the last axis."""
    columns = np.arange(values.shape[-1])
    for line in zip(*np.nonzero(masked.any(-1)), strict=True):
        bad = masked[line]
        values[line][bad] = 0 if bad.all() else np.interp(columns[bad], columns[~bad], values[line][~bad])
