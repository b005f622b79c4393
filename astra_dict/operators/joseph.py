"""ASTRA's `linear` kernel (Joseph's method), threaded and vectorised, with its exact adjoint.

A ray is followed row by row if it is nearer vertical, else column by column. On line ``r``, ray ``j`` interpolates
at the position ``start + r * drift + j * step``. Both directions are written as gathers, so no two threads write to
one place and the result does not depend on their number.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import limit_threads, parallel_map, spans, thread_count
from .geometry import Grid
from .resampling import PAD, accumulator_length, fold, resample_add

_TILE = 16  # lines that stay in the cache while all views pass over them
_THREADED_FROM = 600_000  # pixels times views; below this, waking a thread costs more than it saves


class Joseph:
    def __init__(self, vectors: Array, rays: int, grid: Grid) -> None:
        self._shape, self._sinogram_shape = (grid.rows, grid.columns), (len(vectors), rays)
        self._work = grid.rows * grid.columns * len(vectors)
        height, width = grid.pixel_size
        ray, spacing = vectors[:, 0:2], vectors[:, 4:6]
        first = vectors[:, 2:4] - (rays - 1) / 2 * spacing - (grid.left + width / 2, grid.top - height / 2)
        by_rows = np.abs(np.float32(ray[:, 0])) < np.abs(np.float32(ray[:, 1]))  # ASTRA breaks ties in float32
        self._halves = []
        for transposed, views in enumerate((np.flatnonzero(by_rows), np.flatnonzero(~by_rows))):
            along, across = (1, 0) if transposed else (0, 1)
            direction, step, start = (v[views] / (width, -height) for v in (ray, spacing, first))
            drift = direction[:, along] / direction[:, across]
            step, start = (v[:, along] - drift * v[:, across] for v in (step, start))
            length = (width, height)[along] * np.hypot(*ray[views].T) / np.abs(ray[views, across])
            reverse = step < 0  # such views are stored last ray first, so that every step is positive
            table = np.column_stack([start + reverse * (rays - 1) * step, drift, np.abs(step), length])
            if len(views):
                self._halves.append((bool(transposed), views, reverse, table))

    def _pieces(self, total: int) -> list[tuple[int, int]]:
        per_half = -(-thread_count() // len(self._halves))
        spare = 4 if self._work > 50 * _THREADED_FROM else 1  # extra pieces even out the threads' loads
        return spans(total, -(-total // (spare * per_half)))

    def _map(self, function: Callable[..., None], jobs: list[tuple]) -> None:
        with limit_threads(thread_count() if self._work >= _THREADED_FROM else 1):
            parallel_map(lambda job: function(*job), jobs)

    def forward(self, image: Array) -> Array:
        sinogram = np.empty(self._sinogram_shape, np.float32)
        jobs = []
        for transposed, views, reverse, table in self._halves:
            lines = _padded_lines(image, transposed)
            jobs += [(lines, table[a:b], views[a:b], reverse[a:b], sinogram) for a, b in self._pieces(len(views))]
        self._map(_forward, jobs)
        return sinogram

    def backward(self, sinogram: Array) -> Array:
        parts, jobs = {}, []
        for transposed, views, reverse, table in self._halves:
            lines = _padded_views(sinogram, views, reverse)
            part = parts[transposed] = np.empty(self._shape[::-1] if transposed else self._shape, np.float32)
            jobs += [(lines, table, a, b, part) for a, b in self._pieces(len(part))]
        self._map(_backward, jobs)
        image = parts[False] if False in parts else np.zeros(self._shape, np.float32)
        if True in parts:
            _add_transposed(parts[True], image, 0)
        return image


def _padded_lines(image: Array, transposed: bool) -> Array:
    count, length = image.shape[::-1] if transposed else image.shape
    lines = np.zeros((count, length + 2 * PAD), np.float32)
    if transposed:
        _add_transposed(image, lines, PAD)
    else:
        lines[:, PAD:-PAD] = image
    return lines


@kernel
def _add_transposed(source: Array, target: Array, indent: int) -> None:
    rows, columns = source.shape
    for top in range(0, rows, _TILE):
        for column in range(columns):
            for row in range(top, min(top + _TILE, rows)):
                target[column, np.uint64(indent + row)] += source[np.uint64(row), column]


@kernel
def _padded_views(sinogram: Array, views: Array, reverse: Array) -> Array:
    rays = sinogram.shape[1]
    lines = np.zeros((len(views), rays + 2 * PAD), np.float32)
    for v in range(len(views)):
        for j in range(rays):
            lines[v, PAD + j] = sinogram[views[v], rays - 1 - j if reverse[v] else j]
    return lines


@kernel
def _forward(lines: Array, table: Array, views: Array, reverse: Array, sinogram: Array) -> None:
    count, width = lines.shape
    flat, rays = lines.reshape(-1), sinogram.shape[1]
    sums = np.zeros((len(views), accumulator_length(rays)), np.float32)
    for top in range(0, count, _TILE):
        for v in range(len(views)):
            start, drift, step, length, out = table[v, 0], table[v, 1], table[v, 2], table[v, 3], sums[v]
            for r in range(top, min(top + _TILE, count)):
                resample_add(out, flat, r * width + PAD, width - 2 * PAD, start + r * drift, step, 1.0, length)
    view = np.empty(rays, np.float32)
    for v in range(len(views)):
        fold(sums[v], view)
        for j in range(rays):
            sinogram[views[v], j] = view[rays - 1 - j if reverse[v] else j]


@kernel
def _backward(lines: Array, table: Array, first: int, last: int, image: Array) -> None:
    count, width = lines.shape
    flat = lines.reshape(-1)
    sums = np.empty(accumulator_length(image.shape[1]), np.float32)
    for r in range(first, last):
        sums[:] = 0
        for v in range(count):
            start, drift, step, length = table[v, 0], table[v, 1], table[v, 2], table[v, 3]
            ray = -(start + r * drift) / step
            resample_add(sums, flat, v * width + PAD, width - 2 * PAD, ray, 1 / step, step, length)
        fold(sums, image[r])
