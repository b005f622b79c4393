"""Denoising with all of a mixture's patch sizes: the smallest first, then each larger one corrects the result."""

import itertools
import threading

import numpy as np
from scipy import ndimage

from ..priors.base import per_prior
from ..runtime.arrays import Array
from ..runtime.threads import parallel_map
from .patch_filter import PatchFilter
from .patch_grid import Shape, as_slab
from .prior import Mixture, PatchModel

_FINE_SPACING, _WIDE_SPACING = 0.5, 0.4  # between patches, in patch sides
_CALIBRATION_LEVELS = (0.25, 1.0, 2.0)
_CALIBRATION_PIXELS = 192**2
# A scan's errors reach further than white noise does, so larger patches get more say than denoising alone gives them.
_BASE_SHARE, _SHARE_GAIN = 0.2, 0.7
_SMOOTH_SHARE = 0.7  # at least, on smooth shapes, whose extent a small patch cannot see


class Cascade:
    """Patch models of growing size, flat ones or cubes, made ready for use."""

    def __init__(self, models: tuple[PatchModel, ...], tiles: tuple[Array, ...]) -> None:
        self._models, self._lock = models, threading.Lock()
        self._filters: dict[tuple[int, Shape], PatchFilter] = {}
        clean = _busiest_crop(tiles)
        self._shares = np.array(parallel_map(lambda level: self._calibrate(clean, level), _CALIBRATION_LEVELS)).T

    def filters(self, shape: Shape) -> list[PatchFilter]:
        """For a slab of this shape. Patches that it cannot hold are cropped."""
        keys = [(n, tuple(np.minimum(model.shape, shape).tolist())) for n, model in enumerate(self._models)]
        with self._lock:
            for n, patch in keys:
                if (n, patch) not in self._filters:
                    self._filters[n, patch] = PatchFilter(self._models[n].cropped(patch))
        return [self._filters[key] for key in keys]

    def __call__(self, slab: Array, level: float, rng: np.random.Generator, thinning: float = 1.0) -> Array:
        finest, *wider = self.filters(slab.shape)
        denoised = finest.apply(slab, level, _FINE_SPACING * thinning, rng)
        for wide, shares in zip(wider, self._shares, strict=True):
            share = np.interp(np.log(level), np.log(_CALIBRATION_LEVELS), shares)
            by_atom = (share + max(_SMOOTH_SHARE - share, 0) * wide.smoothness).astype(np.float32)
            denoised += wide.apply(slab, level, _WIDE_SPACING * thinning, rng, denoised, by_atom)
        return denoised

    def _calibrate(self, clean: Array, level: float) -> list[float]:
        """How far each larger size should overrule the smaller ones: much on regular texture, little on random."""
        rng, shares, (finest, *wider) = np.random.default_rng(0), [], self.filters(clean.shape)
        noisy = np.nan_to_num(clean) + np.float32(level) * rng.standard_normal(clean.shape, np.float32)
        denoised = finest.apply(noisy, level, _FINE_SPACING, rng)
        for wide in wider:
            change = wide.apply(noisy, level, _WIDE_SPACING, rng, less=denoised) * ~np.isnan(clean)
            best = np.nansum(change * (clean - denoised)) / max(np.vdot(change, change), 1e-30)
            denoised += np.float32(best) * change
            shares.append(float(np.clip(_BASE_SHARE + _SHARE_GAIN * best, _BASE_SHARE, 1)))
        return shares


class Denoiser:
    """A mixture made ready for one way of using neighbouring slices. It holds no state of any one reconstruction.

    Parameters
    ----------
    neighbours : {"none", "planes", "cubes"}
        Flat patches within each slice; flat patches in all three directions, averaged; or patches that span slices.
    """

    def __init__(self, prior: Mixture, neighbours: str = "none") -> None:
        self._cascade = cascade_of(prior, neighbours == "cubes")
        self._normals = (0, 1, 2) if neighbours == "planes" else (0,)
        # Patches that overlap across the slices need not overlap within them.
        self._thinning = 1 if neighbours == "none" else 2
        self.darkest = prior.darkest

    def __call__(self, image: Array, level: float, rng: np.random.Generator) -> Array:
        slab = as_slab(image)
        total = self._cascade(slab, level, rng, self._thinning)
        for normal in self._normals[1:]:
            turned = np.ascontiguousarray(slab.swapaxes(0, normal))
            total += self._cascade(turned, level, rng, self._thinning).swapaxes(0, normal)
        total /= len(self._normals)
        return total.reshape(image.shape)


def _busiest_crop(tiles: tuple[Array, ...]) -> Array:
    """A slab with as much structure as can be found in the first few tiles."""
    best, crop = -1.0, tiles[0]
    for tile in map(as_slab, tiles[:4]):
        busy = np.nan_to_num(np.minimum(np.abs(tile - ndimage.uniform_filter(np.nan_to_num(tile), (1, 9, 9))), 0.5))
        depth = min(len(tile), 12)
        sides = (depth, *[round((_CALIBRATION_PIXELS / depth) ** 0.5)] * 2)
        starts = (range(0, max(1, n - side + 1), -(-side // 3)) for n, side in zip(tile.shape, sides, strict=True))
        for corner in itertools.product(*starts):
            window = tuple(slice(start, start + side) for start, side in zip(corner, sides, strict=True))
            if (amount := float(busy[window].sum())) > best:
                best, crop = amount, tile[window]
    return np.array(crop)


@per_prior
def cascade_of(prior: Mixture, cubes: bool) -> Cascade:
    return Cascade(prior.cubes, prior.blocks) if cubes else Cascade(prior.models, prior.tiles)
