"""Denoising with all of a mixture's patch sizes: the smallest first, then each larger one corrects the result."""

import weakref

import numpy as np
from scipy import ndimage

from ..runtime.arrays import Array
from ..runtime.threads import parallel_map
from .patch_filter import PatchFilter
from .prior import Mixture

_FINE_SPACING, _WIDE_SPACING = 0.5, 0.4  # between patches, in patch sides
_CALIBRATION_LEVELS = (0.25, 1.0, 2.0)
_CALIBRATION_SIDE = 192
# A scan's errors reach further than white noise does, so larger patches get more say than denoising alone gives them.
_BASE_SHARE, _SHARE_GAIN = 0.2, 0.7
_SMOOTH_SHARE = 0.7  # at least, on smooth shapes, whose extent a small patch cannot see


class Denoiser:
    """A mixture made ready for use. It holds no state of any one reconstruction."""

    def __init__(self, prior: Mixture) -> None:
        self.filters = parallel_map(PatchFilter, prior.models)
        self._finest, *self._wider = self.filters
        self.darkest = float(np.nanpercentile(np.concatenate([tile.ravel()[::7] for tile in prior.tiles]), 1.5))
        clean = _busiest_crop(prior.tiles)
        self._shares = np.array([self._calibrate(clean, level) for level in _CALIBRATION_LEVELS]).T

    def __call__(self, image: Array, level: float, rng: np.random.Generator) -> Array:
        denoised = self._finest.apply(image, level, _FINE_SPACING, rng)
        for wide, shares in zip(self._wider, self._shares, strict=True):
            share = np.interp(np.log(level), np.log(_CALIBRATION_LEVELS), shares)
            by_atom = (share + max(_SMOOTH_SHARE - share, 0) * wide.smoothness).astype(np.float32)
            denoised += wide.apply(image, level, _WIDE_SPACING, rng, denoised, by_atom)
        return denoised

    def _calibrate(self, clean: Array, level: float) -> list[float]:
        """How far each larger size should overrule the smaller ones: much on regular texture, little on random."""
        rng, shares = np.random.default_rng(0), []
        noisy = np.nan_to_num(clean) + np.float32(level) * rng.standard_normal(clean.shape, np.float32)
        denoised = self._finest.apply(noisy, level, _FINE_SPACING, rng)
        for wide in self._wider:
            change = wide.apply(noisy, level, _WIDE_SPACING, rng, less=denoised) * ~np.isnan(clean)
            best = np.nansum(change * (clean - denoised)) / max(np.vdot(change, change), 1e-30)
            denoised += np.float32(best) * change
            shares.append(float(np.clip(_BASE_SHARE + _SHARE_GAIN * best, _BASE_SHARE, 1)))
        return shares


def _busiest_crop(tiles: tuple[Array, ...]) -> Array:
    """A crop with as much structure as can be found in the first few tiles."""
    side, best, crop = _CALIBRATION_SIDE, -1.0, tiles[0]
    for tile in tiles[:4]:
        busy = np.nan_to_num(np.minimum(np.abs(tile - ndimage.uniform_filter(np.nan_to_num(tile), 9)), 0.5))
        for top in range(0, max(1, len(tile) - side + 1), side // 3):
            for left in range(0, max(1, tile.shape[1] - side + 1), side // 3):
                window = np.s_[top : top + side, left : left + side]
                if (amount := float(busy[window].sum())) > best:
                    best, crop = amount, tile[window]
    return np.array(crop)


_denoisers: "weakref.WeakKeyDictionary[Mixture, Denoiser]" = weakref.WeakKeyDictionary()


def denoiser_for(prior: Mixture) -> Denoiser:
    """Kept as long as the prior lives."""
    if prior not in _denoisers:
        _denoisers[prior] = Denoiser(prior)
    return _denoisers[prior]
