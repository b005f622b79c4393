"""One slice's measurements, in the strict form that every solver takes."""

from dataclasses import dataclass

import numpy as np

from ..operators.projector import Projector
from ..runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Problem:
    """The data term ``sum(weights * (projector.forward(x) - sinogram) ** 2)``.

    Both arrays are finite float32 of shape (views, rays). No weights means all ones; a weight of 0 masks a ray.
    """

    projector: Projector
    sinogram: Array
    weights: Array | None = None

    def weighted(self, rays: Array) -> Array:
        return rays if self.weights is None else self.weights * rays

    def rms_residual(self, image: Array) -> float:
        """The weighted root-mean-square misfit of an image, over the rays in use."""
        residual = np.float64(self.projector.forward(image) - self.sinogram)
        count = residual.size if self.weights is None else np.count_nonzero(self.weights)
        return float(np.sqrt(np.sum(self.weighted(residual**2)) / count))  # type: ignore[arg-type]
