"""Cutting a stack into overlapping slabs, and fading each into the next so that no seam shows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arrays import Array

_USUAL_HEIGHT, _LEAST_HEIGHT = 48, 8
_OVERLAP = 8  # slices, and at most a third of a slab
_BYTES_PER_VOXEL, _BYTES_PER_RAY = 44, 90  # the hungriest solver's peak
_BUDGET = 6.5e9  # bytes a slab. Not the machine's, since the height is part of the result


def slice_bytes(pixels: int, rays: int) -> int:
    """The working memory for each slice of a slab."""
    return _BYTES_PER_VOXEL * pixels + _BYTES_PER_RAY * rays


def usual_height(pixels: int, rays: int) -> int:
    return int(np.clip(_BUDGET // slice_bytes(pixels, rays), _LEAST_HEIGHT, _USUAL_HEIGHT))


@dataclass(frozen=True)
class Slabs:
    """The fewest slabs of at most `height` slices that cover a stack. No slice is in more than two."""

    total: int
    height: int

    @property
    def overlap(self) -> int:
        return min(_OVERLAP, self.height // 3)

    @cached_property
    def all(self) -> list[range]:
        rest = max(self.total - self.overlap, 1)
        count = -(-rest // (self.height - self.overlap))
        starts = [rest * n // count for n in range(count + 1)]
        return [range(starts[n], min(starts[n + 1] + self.overlap, self.total)) for n in range(count)]

    def shares(self, slab: range) -> Array:
        """What a slab gives to each of its slices. It is at its worst at its ends, and counts least there."""
        shares = np.ones(len(slab), np.float32)
        rising = np.sin(np.pi / 2 * np.arange(1, self.overlap + 1) / (self.overlap + 1)) ** 2
        if slab.start > 0:
            shares[: self.overlap] = rising
        if slab.stop < self.total:
            shares[len(slab) - self.overlap :] = rising[::-1]
        return shares
