"""Groups that no training image is needed for: flat areas, edges and lines.

Every mixture is given these, with a small weight, when it is used. Air, voids and cracks that the training images
never showed then have a group to fall into, rather than being painted over with texture.
"""

import numpy as np
from scipy import fft

from ..runtime.arrays import Array

FLAT = (0.02, 0.15)  # standard deviations within a patch, in standard grey
_ROUND = (0.6, 3.0)
_EDGES = (1.2, 4.0)
_ORIENTATIONS = 12
_ELONGATION = 8.0


def _correlation(side: int, angle: float, along: float, across: float) -> Array:
    """By lag: exponential, over these many patch sides, and scaled to unit variance about a patch's own mean."""
    lags = np.arange(1 - side, side)
    y, x = np.meshgrid(lags / side, lags / side, indexing="ij")
    u, v = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
    correlation, pairs = np.exp(-np.hypot(u / along, v / across)), (side - np.abs(lags)) / side**2
    return correlation / (1 - pairs @ correlation @ pairs)


def smooth_covariance(side: int) -> Array:
    """The (p, p) covariance of smooth patches with no direction, less their means."""
    correlation = _correlation(side, 0, 1, 1).astype(np.float32)
    lag = np.subtract.outer(np.arange(side), np.arange(side)) + side - 1
    covariance = correlation[lag[:, None, :, None], lag[None, :, None, :]].reshape(side**2, side**2)
    covariance -= covariance.mean(0)
    return covariance - covariance.mean(1, keepdims=True)


def generic_covariances(basis: Array) -> Array:
    """The (groups, d, d) covariances in a model's basis, with nothing on its constant patch. Their means are zero."""
    side = round(len(basis) ** 0.5)
    patches = basis.T.reshape(-1, side, side).astype(np.float64)
    spectra = fft.fft2(patches, (2 * side - 1,) * 2, norm="ortho").reshape(basis.shape[1], -1)
    spectra[0] = 0
    shapes: list[tuple[tuple[float, float, float], tuple[float, ...]]] = [((0.0, 1.0, 1.0), FLAT + _ROUND)]
    shapes += [((np.pi * i / _ORIENTATIONS, _ELONGATION, 1.0), _EDGES) for i in range(_ORIENTATIONS)]
    covariances = []
    for shape, contrasts in shapes:
        power = fft.fft2(fft.ifftshift(_correlation(side, *shape))).real.ravel()
        covariance = (spectra * power @ spectra.conj().T).real
        covariances += [contrast**2 * covariance for contrast in contrasts]
    return np.array(covariances, np.float32)
