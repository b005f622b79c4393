"""Overlapping square patches on a grid, given by the rows and columns of their top left corners."""

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel


def spread_corners(shape: tuple[int, ...], side: int, count: int) -> list[Array]:
    """The rows and columns of up to `count` by `count` patches, spread evenly over an image."""
    return [np.unique(np.linspace(0, length - side, count).astype(np.int64)) for length in shape]


def at_least(image: Array, side: int) -> Array:
    """The image, mirrored at its far edges until a patch fits."""
    return np.pad(image, [(0, max(0, side - length)) for length in image.shape], "symmetric")


@kernel
def extract(image: Array, side: int, rows: Array, columns: Array) -> Array:
    """The patches as rows, in row-major order of the grid."""
    patches = np.empty((len(rows) * len(columns), side * side), np.float32)
    for r in range(len(rows)):
        for c in range(len(columns)):
            patch, left = patches[r * len(columns) + c], np.uint64(columns[c])
            for a in range(side):
                line, at = image[rows[r] + a], np.uint64(a * side)
                for b in range(np.uint64(side)):
                    patch[at + b] = line[left + b]
    return patches


@kernel
def overlay(patches: Array, side: int, rows: Array, columns: Array) -> Array:
    """The transpose of `extract`: the patches added up."""
    total = np.zeros((rows[-1] + side, columns[-1] + side), np.float32)
    for r in range(len(rows)):
        for c in range(len(columns)):
            patch, left = patches[r * len(columns) + c], np.uint64(columns[c])
            for a in range(side):
                line, at = total[rows[r] + a], np.uint64(a * side)
                for b in range(np.uint64(side)):
                    line[left + b] += patch[at + b]
    return total
