"""The training pixels that a mixture learns from and keeps."""

import numpy as np
from scipy import ndimage

from ..priors.patches import usable_corners
from ..runtime.arrays import Array
from ..runtime.threads import spans

MAX_PIXELS = 1 << 21
_TILE = 256


def choose_tiles(images: list[Array], patch_size: int, rng: np.random.Generator) -> list[Array]:
    """The images themselves or, beyond `MAX_PIXELS`, a random choice of tiles. Blank patches become NaN."""
    if sum(image.size for image in images) > MAX_PIXELS:
        side = max(_TILE, 8 * patch_size)
        cuts = [(i, r, c) for i in images for r in spans(i.shape[0], side) for c in spans(i.shape[1], side)]
        images = [cuts[n][0][slice(*cuts[n][1]), slice(*cuts[n][2])] for n in rng.permutation(len(cuts))]
    tiles, pixels = [], 0
    for image in images:
        if pixels < MAX_PIXELS and usable_corners(image, (patch_size, patch_size)).any():
            tiles.append(image)
            pixels += image.size
    if not tiles:
        raise ValueError("every training patch is empty or touches NaN; pass images with content, or smaller patches")
    return tiles


def posed(tile: Array, scale: float, rotation: float) -> Array:
    """A tile magnified by `scale` and turned anticlockwise by `rotation` radians, with NaN around it."""
    if scale == 1 and rotation == 0:
        return tile
    missing = np.isnan(tile)
    filled = np.where(missing, 0, tile)
    if scale < 1:  # a larger pixel averages over more of the sample
        filled = ndimage.gaussian_filter(filled, np.sqrt((scale**-2 - 1) / 12))
    cos, sin = np.cos(rotation), np.sin(rotation)
    matrix = np.array([[cos, sin], [-sin, cos]]) / scale
    shape = np.ceil(scale**2 * np.abs(matrix.T) @ tile.shape).astype(int)
    offset = (np.array(tile.shape) - 1) / 2 - matrix @ (shape - 1) / 2
    turned = ndimage.affine_transform(filled, matrix, offset, tuple(shape), order=3, mode="mirror")
    spoilt = ndimage.maximum_filter(missing, 3).view(np.uint8)
    turned[ndimage.affine_transform(spoilt, matrix, offset, tuple(shape), order=0, cval=1) > 0] = np.nan
    return turned
