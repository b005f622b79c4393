"""ASTRA's `linear` kernel (Joseph's method), threaded and vectorised, with its exact adjoint.

A ray is followed row by row if it is nearer vertical, else column by column. On line ``r``, ray ``j`` interpolates
at the position ``start + r * drift + j * step``. Both directions are written as gathers, so no two threads write to
one place and the result does not depend on their number.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Array
from ..runtime.compiled import kernel
from ..runtime.threads import parallel_map, spans, thread_count
from . import interleaved
from .geometry import Grid
from .resampling import PAD, project_lines, spread_views

_THREADED_FROM = 600_000  # pixels times views; below this, waking a thread costs more than it saves
_VIEWS_AT_ONCE = 128  # of a stack, so that their sums stay in the cache


class _Half(NamedTuple):
    """The views that run along rows, or those that run along columns."""

    transposed: bool
    views: Array
    reverse: Array  # of views stored last ray first, so that every step is positive
    forward: Array  # the tables of `resampling`
    backward: Array


class Joseph:
    def __init__(self, vectors: Array, rays: int, grid: Grid) -> None:
        self._shape, self._sinogram_shape = (grid.rows, grid.columns), (len(vectors), rays)
        self._work = grid.rows * grid.columns * len(vectors)
        height, width = grid.pixel_size
        ray, spacing = vectors[:, 0:2], vectors[:, 4:6]
        first = vectors[:, 2:4] - (rays - 1) / 2 * spacing - (grid.left + width / 2, grid.top - height / 2)
        by_rows = np.abs(np.float32(ray[:, 0])) < np.abs(np.float32(ray[:, 1]))  # ASTRA breaks ties in float32
        self._halves = []
        for transposed, views in ((False, np.flatnonzero(by_rows)), (True, np.flatnonzero(~by_rows))):
            along, across = (1, 0) if transposed else (0, 1)
            direction, step, start = (v[views] / (width, -height) for v in (ray, spacing, first))
            drift = direction[:, along] / direction[:, across]
            step, start = (v[:, along] - drift * v[:, across] for v in (step, start))
            length = (width, height)[along] * np.hypot(*ray[views].T) / np.abs(ray[views, across])
            reverse = step < 0
            start, step = start + reverse * (rays - 1) * step, np.abs(step)
            forward = np.column_stack([start, drift, step, np.ones_like(step), length])
            backward = np.column_stack([-start / step, -drift / step, 1 / step, step, length])
            if len(views):
                self._halves.append(_Half(transposed, views, reverse, forward, backward))

    def forward(self, image: Array) -> Array:
        sinogram = np.empty(self._sinogram_shape, np.float32)

        def project(half: _Half) -> None:
            lines = _padded_lines(image, half.transposed)

            def some(a: int, b: int) -> None:
                views = project_lines(lines, half.forward[a:b], sinogram.shape[1])
                _store_views(views, half.views[a:b], half.reverse[a:b], sinogram)

            self._in_pieces(some, len(half.views))

        self._for_halves(project)
        return sinogram

    def backward(self, sinogram: Array) -> Array:
        def spread(half: _Half) -> Array:
            views = _padded_views(sinogram, half.views, half.reverse)
            part = np.empty(self._shape[::-1] if half.transposed else self._shape, np.float32)
            self._in_pieces(lambda a, b: spread_views(views, half.backward, a, b, part), len(part))
            return part

        parts = self._for_halves(spread)
        if not self._halves[-1].transposed:
            return parts[0]
        image = parts[0] if len(parts) == 2 else np.zeros(self._shape, np.float32)
        _add_transposed(parts[-1], image, 0)
        return image

    def forward_stack(self, images: Array) -> Array:
        """`forward` for each of several slices, at a fraction of the cost."""
        sinograms = np.zeros((len(images), *self._sinogram_shape), np.float32)

        def project(half: _Half, slices: slice, views: slice) -> None:
            count, length = self._shape[::-1] if half.transposed else self._shape
            own, pad = half.views[views], _padding(half.forward)
            sums = interleaved.vectors(len(own), self._sinogram_shape[1])
            lines = interleaved.vectors(interleaved.TILE, length + 2 * pad)
            for top, bottom in spans(count, interleaved.TILE):
                interleaved.interleave(images[slices], np.arange(top, bottom), half.transposed, pad, lines)
                interleaved.resample_add(sums, lines, pad, half.forward[views], top, bottom - top, True)
            sums[half.reverse[views]] = sums[half.reverse[views], ::-1]
            interleaved.add_lines(sums, own, False, sinograms[slices])

        groups = _lane_groups(len(images))
        pieces = -(-thread_count() // (len(groups) * len(self._halves)))
        jobs = [
            (half, slices, slice(*span))
            for slices in groups
            for half in self._halves
            for span in spans(len(half.views), min(_VIEWS_AT_ONCE, -(-len(half.views) // pieces)))
        ]
        parallel_map(lambda job: project(*job), jobs)
        return sinograms

    def backward_stack(self, sinograms: Array) -> Array:
        images = np.zeros((len(sinograms), *self._shape), np.float32)

        def spread(half: _Half, slices: slice, first: int, last: int) -> None:
            pad, length = _padding(half.backward), self._shape[0 if half.transposed else 1]
            views = interleaved.vectors(len(half.views), self._sinogram_shape[1] + 2 * pad)
            interleaved.interleave(sinograms[slices], half.views, False, pad, views)
            views[half.reverse] = views[half.reverse, ::-1]
            sums = interleaved.vectors(interleaved.TILE, length)
            for top in range(first, last, interleaved.TILE):
                lines = np.arange(top, min(top + interleaved.TILE, last))
                sums[:] = 0
                interleaved.resample_add(sums, views, pad, half.backward, top, len(lines), False)
                interleaved.add_lines(sums, lines, half.transposed, images[slices])

        groups = _lane_groups(len(sinograms))
        pieces = -(-thread_count() // len(groups))
        for half in self._halves:  # in turn, since both add to every pixel
            count = self._shape[1 if half.transposed else 0]
            jobs = [(half, slices, *span) for slices in groups for span in spans(count, -(-count // pieces))]
            parallel_map(lambda job: spread(*job), jobs)
        return images

    def _for_halves(self, function: Callable[[_Half], object]) -> list:
        """Two threads take a half each, set-up included, if the halves are alike. More threads share each half."""
        alike = 0.8 < len(self._halves[0].views) / len(self._halves[-1].views) < 1.25
        if alike and self._work >= _THREADED_FROM and thread_count() == 2:
            return parallel_map(function, self._halves)
        return [function(half) for half in self._halves]

    def _in_pieces(self, function: Callable[[int, int], None], total: int) -> None:
        threads = min(thread_count(), max(1, self._work // _THREADED_FROM))
        parallel_map(lambda span: function(*span), spans(total, -(-total // threads)))


def _lane_groups(slices: int) -> list[slice]:
    return [slice(*span) for span in spans(slices, interleaved.LANES)]


def _padding(table: Array) -> int:
    """Enough zeros for every tap of a position that only just reaches the line."""
    return 2 * int(np.ceil(1 / table[:, 3].min())) + 1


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
    for top in range(0, rows, 8):
        for column in range(columns):
            for row in range(top, min(top + 8, rows)):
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
def _store_views(values: Array, views: Array, reverse: Array, sinogram: Array) -> None:
    rays = sinogram.shape[1]
    for v in range(len(views)):
        for j in range(rays):
            sinogram[views[v], j] = values[v, rays - 1 - j if reverse[v] else j]
