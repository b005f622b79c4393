"""Groups that no training image is needed for: flat areas, edges and lines.

Every mixture is given these, with a small weight, when it is used. Air, voids and cracks that the training images
never showed then have a group to fall into, rather than being painted over with texture.
"""

import numpy as np

from ..runtime.arrays import Array

FLAT = (0.02, 0.15)  # standard deviations within a patch, in standard grey
ROUND = (0.6, 2.5)
EDGES = (0.8, 3.0)
ORIENTATIONS = 12
ELONGATION = 8.0


def smooth_covariance(side: int, angle: float, along: float, across: float) -> Array:
    """Of a patch less its mean, with unit variance a pixel and exponential correlation over these many sides."""
    y, x = np.mgrid[1 - side : side, 1 - side : side] / side
    u, v = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    by_lag = np.exp(-np.hypot(u / along, v / across)).astype(np.float32)
    lag = np.subtract.outer(np.arange(side), np.arange(side)) + side - 1
    covariance = by_lag[lag[:, None, :, None], lag[None, :, None, :]].reshape(side**2, side**2)
    covariance -= covariance.mean(0)
    covariance -= covariance.mean(1, keepdims=True)
    return covariance * (side**2 / np.trace(covariance))


def generic_covariances(basis: Array) -> Array:
    """The (groups, d, d) covariances in a model's basis. Their means are zero."""
    side = round(len(basis) ** 0.5)
    shapes = [((0.0, 1.0, 1.0), FLAT + ROUND)]
    shapes += [((np.pi * i / ORIENTATIONS, ELONGATION, 1.0), EDGES) for i in range(ORIENTATIONS)]
    projected = [(basis.T @ smooth_covariance(side, *shape) @ basis, contrasts) for shape, contrasts in shapes]
    return np.array([contrast**2 * covariance for covariance, contrasts in projected for contrast in contrasts])
