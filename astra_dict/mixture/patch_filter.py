"""Denoising an image with one patch model: weigh the groups of each patch, shrink its coefficients, average.

A patch's grey level is robust: it follows its group, or, with a small probability, is free. So shading, air and a
phase that the training images lack keep the level that the data give them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import parallel_map
from .gaussians import density_table, first_given_rest, leading, log_densities
from .generic import FLAT, GENERIC_WEIGHT, generic_covariances
from .patch_grid import bands, differ_from, extract, overlay, scattered_corners
from .prior import PatchModel

_FLAT_WEIGHT = 1e-4  # on top; air has no rival, and faintly measured texture must not turn into solid blobs
_FREE_WEIGHT = 0.01  # the probability that a grey level is free
_FREE_SPREAD = 3.0  # of a free grey level, in standard grey
# A reconstruction lacks what the views missed, and would pass for a flatter group than it belongs to. So groups are
# scored as if the image were in doubt by this many noise variances.
_UNCERTAINTY = 1.3
_NEGLIGIBLE = 2.0  # groups this far below the best, in log probability, are skipped
# For speed, coordinates that the noise drowns are left out of the filter, and rather more out of the choice of group.
_LOST, _UNHEARD = 0.02, 0.25  # of a patch's error
_ROUNDING = np.float32(1e-5)  # keeps a covariance positive in single precision, however low the level
_AIR_LEVEL = 0.7
_BATCH = 2000  # patches that one thread takes at a time


class Tables(NamedTuple):
    """All that depends on the noise level. K counts learned and generic groups."""

    shape: Array  # `density_table` of a patch less its grey level
    surprise: Array  # (leading, K): with `expected`, the grey level's distance from its prediction, in `spread`s
    expected: Array  # (K,)
    spread: Array  # (K,)
    tied: Array  # (K,): log density at the predicted grey level, less that of a free one
    filters: Array  # (K, d, d)
    biases: Array  # (K, d)


class PatchFilter:
    def __init__(self, model: PatchModel) -> None:
        self.shape, self.basis = model.shape, np.array(model.basis)
        generic, self._side = generic_covariances(self.basis, self.shape), len(self.basis) ** 0.5
        generic[:, 0, 0] = (10 * _FREE_SPREAD * self._side) ** 2
        self.learned = len(model.weights)
        self._weights = np.r_[model.weights, np.full(len(generic), GENERIC_WEIGHT / len(generic))]
        self._weights[self.learned : self.learned + len(FLAT)] *= _FLAT_WEIGHT
        self._means = np.r_[model.means, np.zeros((len(generic), self.basis.shape[1]), np.float32)]
        self._covariances = np.r_[model.covariances, generic]
        self._tables: dict[float, Tables] = {}

    def tables(self, level: float) -> Tables:
        if level not in self._tables:
            self._tables[level] = self._tabulate(level)
        return self._tables[level]

    def _tabulate(self, level: float) -> Tables:
        rank, lead = self._worthwhile(level, _LOST), min(leading(self.shape), self._worthwhile(level, _UNHEARD))
        means, covariances = self._means[:, :rank], self._covariances[:, :rank, :rank]
        noisy = covariances + np.float32(level**2) * np.eye(rank, dtype=np.float32)
        noisy *= 1 + _ROUNDING * np.eye(rank, dtype=np.float32)
        blurred = noisy[:, 1:lead, 1:lead].astype(np.float64)
        precisions = np.linalg.inv(blurred)
        doubt = _UNCERTAINTY * level**2 * np.einsum("kaa->k", precisions)
        constants = np.log(self._weights) - (np.linalg.slogdet(blurred)[1] + doubt) / 2
        surprise, variance = first_given_rest(covariances[:, :lead, :lead], precisions)
        spread = np.sqrt(variance + level**2)
        surprise /= spread[:, None]
        tied = np.log(_FREE_SPREAD * self._side / spread / _FREE_WEIGHT)
        filters = np.eye(rank, dtype=np.float32) - np.float32(level**2) * _inverses(noisy)
        biases = means - np.einsum("kab,kb->ka", filters, means)
        # A generic group's grey level is always free, and costs nothing more.
        tied[self.learned :] = -30
        constants[self.learned :] -= np.log(_FREE_WEIGHT)
        rest = surprise.T, (surprise * means[:, :lead]).sum(1), spread, tied, filters, biases
        shape = density_table(means[:, 1:lead], precisions, constants)
        return Tables(shape, *(np.ascontiguousarray(array, np.float32) for array in rest))

    def _worthwhile(self, level: float, lost: float) -> int:
        """How many coordinates to keep, so that dropping the rest adds only the share `lost` to the error."""
        variances = np.einsum("kaa->ka", self._covariances[: self.learned]) + self._means[: self.learned] ** 2
        weights = self._weights[: self.learned, None] * variances / (variances + level**2)
        regained = np.cumsum(np.sum(weights * variances, 0)[::-1])
        needed = np.count_nonzero(regained > lost * level**2 * weights.sum())
        return min(len(regained), 8 * max(2, -(-int(needed) // 8)))

    def apply(
        self,
        slab: Array,
        level: float,
        overlap: bool,
        rng: np.random.Generator,
        less: Array | None = None,
        share: float = 1.0,
        air: float | None = None,
    ) -> Array:
        """The average of the denoised patches; with `less`, of what they add to that slab within the basis.

        The patches lie on randomly placed grids. They overlap by half across the slices and, with `overlap`, within
        them. `share` scales the addition. Patches that cannot be told from the grey of `air` need no filter.
        """
        tables, shape = self.tables(level), self.shape
        strides = tuple(max(1, side // 2) if overlap or axis == 0 else side for axis, side in enumerate(shape))
        basis = np.ascontiguousarray(self.basis[:, : tables.biases.shape[1]])
        total, cover = np.zeros_like(slab), np.zeros(slab.shape, np.uint8)

        def denoise(band: Array) -> None:
            if air is not None:
                band = band[differ_from(slab, shape, band, np.float32(air), np.float32(_AIR_LEVEL * level))]
            for start in range(0, len(band), 2 * _BATCH):
                corners = band[start : start + 2 * _BATCH]
                points = _denoise(extract(slab, shape, corners) @ basis, *tables)
                if less is not None:
                    points -= extract(less, shape, corners) @ basis
                    points *= np.float32(share)
                overlay(points @ basis.T, shape, corners, total, cover)

        for apart in bands(scattered_corners(slab.shape, shape, strides, rng), shape, _BATCH):
            parallel_map(denoise, apart)
        _average(total.reshape(-1), cover.reshape(-1), np.float32(air if air is not None and less is None else 0))
        return total

    def unfamiliar(self, patches: Array, level: float) -> Array:
        """For each patch, whether a generic edge or blob fits it clearly better than any learned group."""
        scores = self._scores(patches @ self.basis, self.tables(level))
        scores[:, self.learned :] -= _NEGLIGIBLE
        return scores.argmax(1) >= self.learned + len(FLAT)

    def likeliest_shift(self, patches: Array, level: float, shifts: Array) -> float:
        """Of these greys, the one whose removal best brings the patches' levels to what their shapes predict."""
        points, tables = patches @ self.basis, self.tables(level)
        constant = np.eye(1, points.shape[1], dtype=np.float32) * np.float32(self._side)
        return float(
            max(shifts, key=lambda shift: self._scores(points - np.float32(shift) * constant, tables).max(1).sum())
        )

    @staticmethod
    def _scores(points: Array, tables: Tables) -> Array:
        lead = len(tables.surprise)
        distances = points[:, :lead] @ tables.surprise - tables.expected
        return log_densities(points, 1, lead, tables.shape) + np.maximum(tables.tied - distances**2 / 2, 0)


def _inverses(matrices: Array) -> Array:
    """Of positive definite matrices, by Cholesky's factor in single precision: a fifth of NumPy's time."""
    roots = [lapack.strtri(lapack.spotrf(matrix)[0])[0] for matrix in matrices]
    return np.array([root @ root.T for root in roots])


@kernel
def _average(sums: Array, counts: Array, uncovered: float) -> None:
    for i in range(len(sums)):
        sums[i] = sums[i] / np.float32(counts[i]) if counts[i] else uncovered


@kernel
def _largest(values: Array) -> float:
    """In four independent runs, since one chain of comparisons would leave the processor waiting."""
    a = b = c = d = values[0]
    quarter = len(values) // 4
    for k in range(quarter):
        a, b = max(a, values[4 * k]), max(b, values[4 * k + 1])
        c, d = max(c, values[4 * k + 2]), max(d, values[4 * k + 3])
    for k in range(4 * quarter, len(values)):
        a = max(a, values[k])
    return max(a, b, c, d)


@kernel
def _denoise(
    points: Array,
    shape: Array,
    surprise: Array,
    expected: Array,
    spread: Array,
    tied: Array,
    filters: Array,
    biases: Array,
) -> Array:
    """The posterior mean of each patch, in the model's basis."""
    (count, rank), (lead, groups) = points.shape, surprise.shape
    scores = log_densities(points, 1, lead, shape)
    distances = np.dot(np.ascontiguousarray(points[:, :lead]), surprise)
    members, sizes = np.empty((groups, count), np.int32), np.zeros(groups, np.int64)
    best = np.empty(count, np.float32)
    for i in range(count):
        score, distance = scores[i], distances[i]
        for k in range(groups):
            distance[k] -= expected[k]
            score[k] += max(tied[k] - np.float32(0.5) * distance[k] * distance[k], np.float32(0))
        top = best[i] = _largest(score)
        for k in range(groups):
            if score[k] >= top - np.float32(_NEGLIGIBLE):
                members[k, sizes[k]] = i
                sizes[k] += 1
    sums, totals = np.zeros((count, rank), np.float32), np.zeros(count, np.float32)
    inputs, outputs, freed = np.empty_like(points), np.empty_like(points), np.empty(count, np.float32)
    for k in range(groups):
        size, bias = sizes[k], biases[k]
        if size == 0:
            continue
        for j in range(size):
            i = members[k, j]
            point, copy = points[i], inputs[j]
            for a in range(rank):
                copy[a] = point[a]
            # A free grey level is moved to the group's prediction for the filter, and moved back after it.
            odds = np.exp(tied[k] - np.float32(0.5) * min(distances[i, k] ** 2, np.float32(100)))
            freed[j] = spread[k] * distances[i, k] / (1 + odds)
            copy[0] -= freed[j]
        np.dot(inputs[:size], filters[k], outputs[:size])
        for j in range(size):
            i = members[k, j]
            weight, output, own = np.exp(scores[i, k] - best[i]), outputs[j], sums[i]
            for a in range(rank):
                own[a] += weight * (output[a] + bias[a])
            own[0] += weight * freed[j]
            totals[i] += weight
    for i in range(count):
        own, share = sums[i], 1 / totals[i]
        for a in range(rank):
            own[a] *= np.float32(share)
    return sums
