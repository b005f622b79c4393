"""Non-negative isotropic total variation: ``min 1/2 sum(w (A x - b)^2) + weight sum(|grad x|)`` over ``x >= 0``."""

import numpy as np

from ..fitting.data_fit import RELAXATION, DataFit, data_term, typical_value
from ..fitting.problem import Problem
from ..fitting.stopping import StoppingRule
from ..runtime.arrays import Array
from ..runtime.compiled import kernel

_SWEEPS = 5
# The image step is shared out between the data term and the gradient, whose squared norm is 8.
_DATA_SHARE = 0.25
_GRADIENT_SHARE = (1 - _DATA_SHARE) / 8
# The share of the image's typical gradient by which the penalty moves a pixel in one sweep.
_BALANCE = 0.6


class TotalVariation:
    """Chambolle and Pock's primal-dual method, over-relaxed, with a filtered dual step. A step is five sweeps."""

    coefficients = None
    max_iterations = 1000

    def __init__(self, problem: Problem, weight: float, start: Array | None = None, tolerance: float = 1e-3) -> None:
        self._problem, self._fit = problem, DataFit(problem)
        self._scale, self._tolerance = typical_value(problem), tolerance
        shape = problem.projector.image_shape
        self.image = (
            np.full(shape, self._scale, np.float32) if start is None else np.maximum(start, 0, dtype=np.float32)
        )
        self._point = self.image.copy()
        # The dual of the gradient over the weight, with a border of zeros above and to the left.
        self._flux = np.zeros((2, shape[0] + 1, shape[1] + 1), np.float32)
        self.restart(weight)

    def restart(self, weight: float) -> None:
        """Carry on from the present state with another weight."""
        self._weight, self._steps = weight, 0
        self._rule = StoppingRule(self._tolerance, data_term(self._problem, np.zeros_like(self._problem.sinogram)))

    @property
    def converged(self) -> bool:
        return self._rule.converged

    def step(self) -> float:
        """Take one step, and return the objective."""
        if self._steps & (self._steps - 1) == 0:
            self._balance()
        self._steps += 1
        self.image, ahead = np.empty_like(self._point), np.empty_like(self._point)
        step, reach = np.float32(self._step), np.float32(self._step * self._weight)
        for _ in range(_SWEEPS):
            _descend(self._point, self._fit.pull(), self._flux, step, reach, self.image, ahead)
            self._fit.update(ahead)
            if reach > 0:
                _ascend(self._flux, ahead, np.float32(_GRADIENT_SHARE / reach))
        fit = data_term(self._problem, self._problem.projector.forward(self.image))
        return self._rule.record(fit + self._weight * total_variation(self.image))

    def _balance(self) -> None:
        """Size the steps from the present image. They change only at powers of two, and so ever more rarely."""
        scale = self._scale or 1.0
        gradient = max(total_variation(self.image) / self.image.size or 0.03 * scale, 3e-3 * scale)
        self._step = _BALANCE * gradient / max(self._weight, 1e-4 * scale * self._fit.stiffness)
        self._fit.set_step(self._step / _DATA_SHARE)


def total_variation(image: Array) -> float:
    """The summed length of the forward differences, which are zero past the last row and column."""
    down, across = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
    return float(np.sqrt(down * down + across * across).sum(dtype=np.float64))


@kernel
def _descend(point: Array, pull: Array, flux: Array, step: float, reach: float, image: Array, ahead: Array) -> None:
    """``image = max(point - step pull + reach div(flux), 0)``, its extrapolation, and the relaxed point."""
    for i in range(point.shape[0]):
        above, below, across = flux[0, i], flux[0, i + 1], flux[1, i + 1]
        for j in range(point.shape[1]):
            divergence = below[j + 1] - above[j + 1] + across[j + 1] - across[j]
            image[i, j] = max(point[i, j] - step * pull[i, j] + reach * divergence, np.float32(0))
        for j in range(point.shape[1]):
            change = image[i, j] - point[i, j]
            ahead[i, j] = image[i, j] + change
            point[i, j] += np.float32(RELAXATION) * change


@kernel
def _ascend(flux: Array, ahead: Array, step: float) -> None:
    """Move the flux along the gradient, back into the unit disc, and relax."""
    rows, columns = ahead.shape
    right = np.empty(columns, np.float32)
    for i in range(rows):
        here, below, down, across = ahead[i], ahead[min(i + 1, rows - 1)], flux[0, i + 1, 1:], flux[1, i + 1, 1:]
        for j in range(columns - 1):
            right[j] = here[j + 1]
        right[columns - 1] = here[columns - 1]
        for j in range(columns):
            vertical = down[j] + step * (below[j] - here[j])
            horizontal = across[j] + step * (right[j] - here[j])
            shrink = np.float32(1) / np.sqrt(max(vertical * vertical + horizontal * horizontal, np.float32(1)))
            down[j] += np.float32(RELAXATION) * (shrink * vertical - down[j])
            across[j] += np.float32(RELAXATION) * (shrink * horizontal - across[j])
