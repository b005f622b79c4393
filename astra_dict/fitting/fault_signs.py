"""Signs of a faulty detector in a sinogram or a residual. Arrays are (..., views, rays), in units of a ray's noise.

A ring or a cylinder on the axis shows in two columns that mirror each other about it. A stripe has no such twin.
"""

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array

GROSS = 5.0  # deviations from which a reading or a column stands out of any number of sound ones
_AROUND = 7  # rays; a fault up to half as wide stands out of their median
_LONE = 0.3  # of an outlier's height, at most, in the rays beside it
_ARCS = 12  # stretches of views, in which the sample looks different and a stripe the same
_EXCESS = 1.3  # over the scatter that chance gives a column's mean


def robust_deviation(values: Array) -> Array:
    """Along the last axis, leaving out exact zeros, which stand for no reading."""
    sizes = np.sort(np.abs(values), axis=-1)
    middle = sizes.shape[-1] - 1 - np.count_nonzero(sizes, axis=-1, keepdims=True) // 2
    return 1.4826 * np.take_along_axis(sizes, np.maximum(middle, 0), -1)


def spikes(sinogram: Array, roots: Array) -> Array:
    """Lone readings that stand far out of their view. `roots` are those of the weights."""
    heights = roots * (sinogram - ndimage.median_filter(sinogram, _AROUND, axes=(-1,)))
    sizes, usual = np.abs(heights), np.maximum(robust_deviation(heights), 1)
    # A thin wall seen edge-on stands out too, but the detector's blur spreads it to the next rays.
    beside = np.maximum(*(np.roll(heights, shift, -1) * np.sign(heights) for shift in (-1, 1)))
    return (sizes > GROSS * usual) & (beside < _LONE * sizes)


def mirrored(columns: Array, axis: float) -> Array:
    """Each column's twin across the axis, or 0 where that is off the detector."""
    rays = np.arange(columns.shape[-1])
    return np.apply_along_axis(lambda line: np.interp(2 * axis - rays, rays, line, 0, 0), -1, columns)


def without_twin(columns: Array, axis: float) -> Array:
    """Each column's value less what its twin shares of it; 0 if a column at or beside the twin has half as much."""
    twins = mirrored(columns, axis)
    low, high = (extreme(twins, 3, axis=-1) for extreme in (ndimage.minimum_filter1d, ndimage.maximum_filter1d))
    is_alone = (columns < 2 * np.minimum(low, 0)) | (columns > 2 * np.maximum(high, 0))
    return is_alone * (columns - twins * (twins * columns > 0))


def has_stripes(sinogram: Array, weights: Array, axis: float) -> bool:
    """Whether columns keep a roughness of their own through the views, beyond what the sample and the noise explain."""
    whole = ndimage.minimum_filter1d(weights, 3, axis=-1)
    rough = whole * ndimage.correlate1d(sinogram, [-0.5, 1, -0.5], axis=-1)
    starts = np.unique(np.arange(_ARCS) * sinogram.shape[-2] // _ARCS)
    sums, totals = (np.add.reduceat(one, starts, axis=-2) for one in (rough, whole))
    total = np.maximum(totals.sum(-2, keepdims=True), 1e-30)
    means = sums.sum(-2, keepdims=True) / total
    chance = np.sum((sums - totals * means) ** 2, -2, keepdims=True) / total**2 * len(starts) / max(len(starts) - 1, 1)
    chance = np.sqrt(np.maximum(ndimage.uniform_filter1d(chance, _AROUND, axis=-1), 1.5 / total))
    odd = (means - mirrored(means, axis)) / np.hypot(chance, mirrored(chance, axis))
    is_rough = robust_deviation(odd * (total > 1e-30)) > _EXCESS + 3 / np.sqrt(means.shape[-1])
    return bool(is_rough.any() or np.any(np.abs(without_twin(means, axis)) > GROSS * chance))
