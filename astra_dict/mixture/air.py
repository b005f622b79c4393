"""Telling the sample from the air around it, in an image and in the training tiles."""

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array
from .patch_grid import at_least, extract
from .prior import Mixture

_AIR = 0.15  # of the sample's typical grey
_EDGE_BLUR, _TEXTURE_BLUR = 1.0, 4.0  # pixels; the first keeps the outline, the second evens the texture out


def _not_air(image: Array) -> Array:
    smooth = ndimage.gaussian_filter(image.astype(np.float64), _TEXTURE_BLUR)
    return smooth > _AIR * np.sum(smooth**2) / max(np.abs(smooth).sum(), 1e-300)


def interior_patches(image: Array, side: int, corners: list[Array]) -> Array:
    """Which of these patches lie well inside the sample, away from air."""
    interior = ndimage.binary_erosion(_not_air(image), iterations=8, border_value=1)
    return extract(at_least(interior.astype(np.float32), side), side, *corners).all(axis=1)


def shows_air(prior: Mixture) -> bool:
    """Whether the training images have wide, even areas of their darkest grey."""
    blurred = [ndimage.uniform_filter(np.nan_to_num(tile, nan=1), 5)[::2, ::2] for tile in prior.tiles[:16]]
    dark = np.percentile(np.concatenate([tile.ravel() for tile in blurred]), 3) + 0.4
    return bool(np.mean([(ndimage.maximum_filter(tile, 16) < dark).mean() for tile in blurred]) > 0.1)


def silhouette(image: Array) -> Array:
    """The sample as one even grey, with a sharp outline."""
    if not (inside := _not_air(image)).any():
        return np.zeros_like(image)
    inside = ndimage.binary_fill_holes(ndimage.gaussian_filter(image, _EDGE_BLUR) > np.median(image[inside]) / 2)
    return inside * np.float32(image.sum() / max(inside.sum(), 1))


def filled_share(image: Array) -> float:
    return float(_not_air(image).mean()) or 1.0
