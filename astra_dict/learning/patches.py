"""Training images, and patches drawn from them."""

import os

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter

from ..runtime.arrays import Array, real_array
from ..runtime.memory import require_memory


def training_images(images: object, patch_shape: tuple[int, int]) -> list[Array]:
    """2-D float32 copies of one image, a stack or a list. NaN, or a masked array's mask, marks what to leave out."""
    if isinstance(images, str | os.PathLike):
        raise ValueError("got a file name in place of training images; load it with astra_dict.read_images")
    if hasattr(images, "shape") or not hasattr(images, "__iter__"):
        entries = [images]
    elif (entries := list(images)) and all(isinstance(row, list) and np.ndim(row) == 1 for row in entries):
        entries = [entries]
    if not entries:
        raise ValueError("the list of training images is empty; pass at least one image")
    slices = []
    for number, entry in enumerate(entries):
        array = real_array(entry, f"training image {number}")
        if isinstance(entry, np.ma.MaskedArray):
            array[np.ma.getmaskarray(entry)] = np.nan
        if array.ndim == 3 and array.shape[2] in (3, 4) and array.shape[2] < patch_shape[1]:
            raise ValueError(f"training image {number} is in colour; convert it with skimage.color.rgb2gray")
        if array.ndim not in (2, 3):
            raise ValueError(f"training image {number} has shape {array.shape}; pass 2-D images or a 3-D stack")
        if np.isinf(array).any():
            raise ValueError(f"training image {number} holds infinity; set such pixels to NaN to leave them out")
        if array.shape[-2] < patch_shape[0] or array.shape[-1] < patch_shape[1]:
            raise ValueError(
                f"training image {number}, of shape {array.shape[-2:]}, is smaller than a patch of {patch_shape}; "
                "use larger images or a smaller patch_size"
            )
        slices += list(array) if array.ndim == 3 else [array]
    return slices


def _any_in_patch(flags: Array, patch_shape: tuple[int, int]) -> Array:
    """For each patch, by its top left corner: whether it covers a flagged pixel."""
    rows, columns = patch_shape
    spread = maximum_filter(flags, size=patch_shape, origin=(-(rows // 2), -(columns // 2)))
    return spread[: flags.shape[0] - rows + 1, : flags.shape[1] - columns + 1]


def usable_corners(image: Array, patch_shape: tuple[int, int]) -> Array:
    """Which patches, by their top left corner, are free of NaN and not all zero."""
    return ~_any_in_patch(np.isnan(image), patch_shape) & _any_in_patch(image != 0, patch_shape)


def sample_patches(images: list[Array], patch_shape: tuple[int, int], count: int, rng: np.random.Generator) -> Array:
    """Up to `count` distinct overlapping patches in random order, as rows of a (t, p) array."""
    usable = [usable_corners(image, patch_shape) for image in images]
    bounds = np.cumsum([0, *(np.count_nonzero(corners) for corners in usable)])
    if bounds[-1] == 0:
        raise ValueError("every training patch is empty or touches NaN; pass images with content, or smaller patches")
    count, length = min(count, int(bounds[-1])), patch_shape[0] * patch_shape[1]
    require_memory(8 * count * length, f"holding {count} patches", "lower n_patches")
    chosen = rng.choice(bounds[-1], count, replace=False)
    owners = np.searchsorted(bounds, chosen, side="right") - 1
    patches = np.empty((count, length), np.float32)
    for number in np.unique(owners):
        mine = np.flatnonzero(owners == number)
        corners = np.flatnonzero(usable[number])[chosen[mine] - bounds[number]]
        windows = sliding_window_view(images[number], patch_shape)
        patches[mine] = windows[np.unravel_index(corners, usable[number].shape)].reshape(-1, length)
    return patches
