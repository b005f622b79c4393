"""Denoising with all of a mixture's patch sizes: the smallest first, then each larger one corrects the result."""

import copy
import itertools
import threading

import numpy as np
from scipy import ndimage

from ..priors.base import per_prior
from ..runtime.arrays import Array
from ..runtime.threads import parallel_map
from .air import shows_air
from .outline import with_outline
from .patch_filter import PatchFilter
from .patch_grid import Shape, as_slab
from .prior import Mixture, PatchModel

_FLAT_SAY = 0.5  # of a slice's own patches, beside those that span slices
_CALIBRATION_LEVELS = (0.25, 1.0, 2.0)
_CALIBRATION_PIXELS = 192**2
# A lone slice's errors reach further than white noise, so larger patches get more say than denoising gives them.
_BASE_SHARE = 0.25


class Cascade:
    """Patch models of growing size, flat ones or cubes, made ready for use."""

    def __init__(self, models: tuple[PatchModel, ...], tiles: tuple[Array, ...]) -> None:
        self._models, self._lock = models, threading.Lock()
        self._filters: dict[tuple[int, Shape], PatchFilter] = {}
        self._outlined: tuple[float, Cascade] | None = None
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

    def outlined(self, air: float) -> "Cascade":
        """The same, ready for an edge against this grey of air but for its largest size. The latest is kept."""
        with self._lock:
            if self._outlined is None or self._outlined[0] != air:
                twin = copy.copy(self)
                twin._models = tuple(with_outline(model, air) for model in self._models[:-1]) + self._models[-1:]
                twin._lock = threading.Lock()
                twin._filters, twin._outlined = (
                    {key: one for key, one in self._filters.items() if key[0] == len(self._models) - 1},
                    None,
                )
                self._outlined = air, twin
            return self._outlined[1]

    def start(self, slab: Array, level: float, rng: np.random.Generator, is_alone: bool, air: float) -> Array:
        """The estimate of the smallest patches."""
        return self.filters(slab.shape)[0].apply(slab, level, is_alone, rng, air=air)

    def correct(
        self,
        denoised: Array,
        slab: Array,
        level: float,
        rng: np.random.Generator,
        is_alone: bool,
        air: float,
        say: float = 1,
    ) -> None:
        """Let each larger size amend an estimate, in place."""
        for wide, shares in zip(self.filters(slab.shape)[1:], self._shares, strict=True):
            share = np.interp(np.log(level), np.log(_CALIBRATION_LEVELS), shares)
            share += _BASE_SHARE * (1 - share) if is_alone else 0
            denoised += wide.apply(slab, level, is_alone, rng, denoised, say * float(share), air)

    def _calibrate(self, clean: Array, level: float) -> list[float]:
        """How far each larger size should overrule the smaller ones: much on regular texture, little on random."""
        rng, shares, (finest, *wider) = np.random.default_rng(0), [], self.filters(clean.shape)
        noisy = np.nan_to_num(clean) + np.float32(level) * rng.standard_normal(clean.shape, np.float32)
        denoised = finest.apply(noisy, level, True, rng)
        for wide in wider:
            change = wide.apply(noisy, level, True, rng, less=denoised) * ~np.isnan(clean)
            best = np.nansum(change * (clean - denoised)) / max(np.vdot(change, change), 1e-30)
            denoised += np.float32(best) * change
            shares.append(float(np.clip(best, 0, 1)))
        return shares


class Denoiser:
    """A mixture made ready for one way of using neighbouring slices.

    Parameters
    ----------
    neighbours : {"none", "planes", "cubes"}
        Flat patches within each slice; flat patches in all three directions, averaged; or patches that span slices.
    """

    def __init__(self, prior: Mixture, neighbours: str = "none") -> None:
        self._flat, self._neighbours, self.darkest = cascade_of(prior, False), neighbours, prior.darkest
        self._prior = prior
        self._cubes = cascade_of(prior, True) if neighbours == "cubes" else None

    def expect_outline(self, air: float) -> None:
        """Prepare for a sample that ends in air, unless the training images have taught that."""
        if not shows_air(self._prior):
            self._flat, self._cubes = self._flat.outlined(air), self._cubes and self._cubes.outlined(air)

    def __call__(self, image: Array, level: float, rng: np.random.Generator, air: float) -> Array:
        slab, is_alone = as_slab(image), self._neighbours == "none"
        denoised = self._flat.start(slab, level, rng, True, air) if is_alone else self._across(slab, level, rng, air)
        # Wide flat patches serve slabs too: what few views miss of a fibre is missed alike in every slice.
        self._flat.correct(denoised, slab, level, rng, is_alone, air, 1 if is_alone else _FLAT_SAY)
        return denoised.reshape(image.shape)

    def _across(self, slab: Array, level: float, rng: np.random.Generator, air: float) -> Array:
        """The first estimate of a slab. Flat patches have their say where neighbours are missing or only assumed."""
        if self._cubes is None:
            denoised = np.zeros_like(slab)
            for normal in (1, 2):
                planes = np.ascontiguousarray(slab.swapaxes(0, normal))
                denoised += self._flat.start(planes, level, rng, False, air).swapaxes(0, normal)
            denoised *= (1 - _FLAT_SAY) / 2
            denoised += _FLAT_SAY * self._flat.start(slab, level, rng, False, air)
            return denoised
        denoised = self._cubes.start(slab, level, rng, False, air)
        self._cubes.correct(denoised, slab, level, rng, False, air)
        ends = [0, -1]
        denoised[ends] += _FLAT_SAY * (self._flat.start(slab[ends], level, rng, True, air) - denoised[ends])
        return denoised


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
