"""Denoising an image with one patch model: weigh the groups of each patch, shrink its coefficients, average.

A patch's grey level is robust: it follows its group, or, with a small probability, is free. So shading, air and a
phase that the training images lack keep the level that the data give them.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import parallel_map, spans
from .gaussians import LEADING, density_table, first_given_rest, log_densities
from .generic import FLAT, generic_covariances
from .patch_grid import at_least, extract, overlay
from .prior import PatchModel

_GENERIC_WEIGHT = 0.1  # of all generic groups, against 1 for the learned ones
_FLAT_WEIGHT = 1e-4  # on top; air has no rival, and faintly measured texture must not turn into solid blobs
_FREE_WEIGHT = 0.01  # the probability that a grey level is free
_FREE_SPREAD = 3.0  # of a free grey level, in standard grey
# A reconstruction lacks what the views missed, and would pass for a flatter group than it belongs to. So groups are
# scored as if the image were in doubt by this many noise variances.
_UNCERTAINTY = 1.3
_BLUR = 2.5  # pixels; what survives this blur counts as smooth
_NEGLIGIBLE = 2.0  # groups this far below the best, in log probability, are skipped
_STRIP = 1400  # patches that one thread takes at a time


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
        self.side, self.basis = model.patch_size, np.array(model.basis)
        generic = generic_covariances(self.basis)
        generic[:, 0, 0] = (10 * _FREE_SPREAD * self.side) ** 2
        blurred = ndimage.gaussian_filter(self.basis.T.reshape(-1, self.side, self.side), (0, _BLUR, _BLUR))
        self.smoothness = np.sum(blurred**2, axis=(1, 2))  # of each basis patch: 1 if constant, near 0 if fine
        self.learned = len(model.weights)
        self._weights = np.r_[model.weights, np.full(len(generic), _GENERIC_WEIGHT / len(generic))]
        self._weights[self.learned : self.learned + len(FLAT)] *= _FLAT_WEIGHT
        self._means = np.r_[model.means, np.zeros((len(generic), self.basis.shape[1]), np.float32)]
        self._covariances = np.r_[model.covariances, generic]
        self.leading = min(LEADING, self.basis.shape[1])
        variances, atoms = np.linalg.eigh(generic)
        self._atoms, self._variances = np.r_[model.atoms, atoms], np.r_[model.variances, np.maximum(variances, 0)]
        self._shape_variances, self._shape_atoms = np.linalg.eigh(
            self._covariances[:, 1 : self.leading, 1 : self.leading].astype(np.float64)
        )
        self._tables: dict[float, Tables] = {}

    def tables(self, level: float) -> Tables:
        if level not in self._tables:
            self._tables[level] = self._tabulate(level)
        return self._tables[level]

    def _tabulate(self, level: float) -> Tables:
        lead, means, covariances = self.leading, self._means, self._covariances
        blurred = np.maximum(self._shape_variances, 0) + level**2
        precisions = (self._shape_atoms / blurred[:, None, :]) @ self._shape_atoms.transpose(0, 2, 1)
        constants = np.log(self._weights) - (np.log(blurred) + _UNCERTAINTY * level**2 / blurred).sum(1) / 2
        surprise, variance = first_given_rest(covariances[:, :lead, :lead], precisions)
        spread = np.sqrt(variance + level**2)
        surprise /= spread[:, None]
        tied = np.log(_FREE_SPREAD * self.side / spread / _FREE_WEIGHT)
        shrinkage = self._variances / (self._variances + np.float32(level**2))
        filters = (self._atoms * shrinkage[:, None, :]) @ self._atoms.transpose(0, 2, 1)
        biases = means - np.einsum("kab,kb->ka", filters, means)
        # A generic group's grey level is always free, and costs nothing more.
        tied[self.learned :] = -30
        constants[self.learned :] -= np.log(_FREE_WEIGHT)
        rest = surprise.T, (surprise * means[:, :lead]).sum(1), spread, tied, filters, biases
        shape = density_table(means[:, 1:lead], precisions, constants)
        return Tables(shape, *(np.ascontiguousarray(array, np.float32) for array in rest))

    def apply(
        self,
        image: Array,
        level: float,
        spacing: float,
        rng: np.random.Generator,
        less: Array | None = None,
        shares: Array | float = 1.0,
    ) -> Array:
        """The average of the denoised patches; with `less`, of what they add to that image within the basis.

        The patches lie on a randomly placed grid, `spacing` sides apart. `shares` scales the addition, coordinate by
        coordinate.
        """
        tables, side, stride = self.tables(level), self.side, max(1, round(spacing * self.side))
        if min(image.shape) < side:
            larger = at_least(image, side), level, spacing, rng, None if less is None else at_least(less, side), shares
            return self.apply(*larger)[: image.shape[0], : image.shape[1]].copy()
        ends = [length - side for length in image.shape]
        rows, columns = (np.unique(np.r_[0, np.arange(rng.integers(stride), end, stride), end]) for end in ends)

        def strip(span: tuple[int, int]) -> Array:
            own = rows[slice(*span)]
            points = _denoise(extract(image, side, own, columns) @ self.basis, self.leading, *tables)
            if less is not None:
                points -= extract(less, side, own, columns) @ self.basis
                points *= shares
            return overlay(points @ self.basis.T, side, own - own[0], columns)

        strips = spans(len(rows), min(-(-len(rows) // 2), _STRIP // len(columns)))
        total = np.zeros_like(image)
        for (first, _), part in zip(strips, parallel_map(strip, strips), strict=True):
            total[rows[first] : rows[first] + len(part)] += part
        for axis, corners in enumerate((rows, columns)):
            cover = np.convolve(np.bincount(corners), np.ones(side)).astype(np.float32)
            total *= np.expand_dims(1 / cover, 1 - axis)
        return total

    def unfamiliar(self, image: Array, level: float, rows: Array, columns: Array) -> Array:
        """For each of these patches, whether a generic edge or blob fits it clearly better than any learned group."""
        tables, points = self.tables(level), extract(image, self.side, rows, columns) @ self.basis
        scores = log_densities(points, 1, self.leading, tables.shape)
        scores += np.maximum(tables.tied - (points[:, : self.leading] @ tables.surprise - tables.expected) ** 2 / 2, 0)
        scores[:, self.learned :] -= _NEGLIGIBLE
        return scores.argmax(1) >= self.learned + len(FLAT)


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
    leading: int,
    shape: Array,
    surprise: Array,
    expected: Array,
    spread: Array,
    tied: Array,
    filters: Array,
    biases: Array,
) -> Array:
    """The posterior mean of each patch, in the model's basis."""
    (count, rank), groups = points.shape, len(tied)
    scores = log_densities(points, 1, leading, shape)
    distances = np.dot(np.ascontiguousarray(points[:, :leading]), surprise)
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
