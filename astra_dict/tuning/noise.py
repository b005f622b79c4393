"""The noise level of a sinogram."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import comb

from ..solvers.problem import Problem

_ORDER = 8
_CLIP = 3.0  # standard deviations beyond which a difference is an edge or a zinger
_CLIPPED_VARIANCE = 0.9733  # of a unit normal variable cut at _CLIP
_FLOOR = 1e-4  # of the signal's RMS: no projector models a scan more closely


def estimate_noise(problem: Problem) -> float:
    """The standard deviation of a ray of weight 1.

    A high-order difference along the detector keeps only the top of the spectrum, where a projection has little left
    but noise. Masked rays and constant stretches, such as padding, are left out. The result is always above zero.
    """
    sinogram = problem.sinogram.astype(np.float64)
    weights = np.ones_like(sinogram) if problem.weights is None else problem.weights.astype(np.float64)
    floor = _FLOOR * float(np.sqrt(np.mean(weights * sinogram**2))) or float(np.finfo(np.float32).tiny)
    variances = np.divide(1, weights, out=np.full_like(weights, np.nan), where=weights > 0)
    for order in range(min(_ORDER, sinogram.shape[1] - 1), 0, -1):  # lower orders fit between many masked rays
        spread = np.sqrt(sliding_window_view(variances, order + 1, axis=1) @ comb(order, np.arange(order + 1)) ** 2)
        sizes = np.abs(np.diff(sinogram, order, axis=1)) / spread
        usable = np.isfinite(sizes)
        if usable.sum() >= 0.1 * np.count_nonzero(weights) and (sizes := sizes[usable & (sizes != 0)]).size:
            level = float(np.median(sizes)) / 0.6745
            for _ in range(3):
                level = float(np.sqrt(np.mean(sizes[sizes <= _CLIP * level] ** 2) / _CLIPPED_VARIANCE))
            return max(level, floor)
    return floor
