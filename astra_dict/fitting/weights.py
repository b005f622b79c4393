"""Ray weights from photon statistics."""

import numpy as np

from ..runtime.arrays import Array, real_array


def photon_weights(counts: object) -> Array:
    """Weights for line integrals that were computed from these detector readings.

    The logarithm of a Poisson count ``n`` has variance ``1 / n``, so the weights follow the counts, scaled to a mean
    of 1. Rays that saw nothing, or hold NaN, get weight 0.

    Parameters
    ----------
    counts : (views, rays) array
        Readings less the dark field, in any unit. With an even beam, transmission serves too: ``exp(-sinogram)``.
    """
    weights = real_array(counts, "counts", np.float64)
    lit = np.isfinite(weights) & (weights > 0)
    if not lit.any():
        raise ValueError("no count is above zero; pass the detector readings, not their logarithm")
    return np.where(lit, weights / weights[lit].mean(), 0).astype(np.float32)
