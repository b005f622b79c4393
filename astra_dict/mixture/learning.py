"""Learning the mixture prior."""

import weakref
from dataclasses import replace

import numpy as np
from scipy import linalg

from ..priors.base import frozen
from ..priors.patches import PatchSource, symmetries, training_images
from ..runtime.arrays import Array
from ..runtime.checks import whole_number
from ..runtime.memory import require_memory
from ..runtime.progress import progress_bar
from ..runtime.threads import parallel_map, serial_blas, spans
from .clustering import fit_groups
from .gaussians import LEADING
from .generic import smooth_covariance
from .prior import Mixture, PatchModel
from .tiles import choose_tiles, posed

_SIZES = (1, 2, 3.5)  # of the patches, as multiples of the smallest
_RANKS = (64, 48, 48)  # the coordinates kept for each size
_TURNS = (15, 30, 45)  # degrees; with quarter turns and flips, every multiple of 15
_TURNED_SHARE = 0.25  # of the patches: enough for a sample that was remounted, at little cost to one that was not
_ASSIGNMENT_NOISE = 0.1  # in standard grey
_PATCHES_PER_GROUP = 100  # at least, so small training sets get fewer groups
_OPTIONS = ("patch_size", "n_groups", "n_patches", "seed")
_CHUNK = 8192
_MAX_PATCH_SIZE = 16


def learn_mixture(
    images: object,
    *,
    patch_size: int = 8,
    n_groups: int = 200,
    n_patches: int = 300_000,
    seed: int = 0,
    progress: bool = False,
) -> Mixture:
    """Learn a mixture of small dictionaries from good images of similar samples.

    Parameters
    ----------
    images : 2-D array, 3-D stack, or a list of them
        In any grey scale. NaN marks pixels to leave out.
    patch_size : int
        The side of the smallest patches, from 3 to 16. Patches 2 and 3.5 times as large are modelled too.
    n_groups : int
        Dictionaries for each patch size, at most.
    n_patches : int
        Training patches for each patch size, at most.
    seed : int
        The same seed and images give the same prior.
    progress : bool
        Show a progress bar.
    """
    info = {
        "patch_size": whole_number(patch_size, "patch_size", 3),
        "n_groups": whole_number(n_groups, "n_groups"),
        "n_patches": whole_number(n_patches, "n_patches"),
        "seed": whole_number(seed, "seed", 0),
    }
    if info["patch_size"] > _MAX_PATCH_SIZE:
        raise ValueError(f"patch_size is {patch_size} and the limit is {_MAX_PATCH_SIZE}; bin the images instead")
    side = info["patch_size"]
    tiles = choose_tiles(training_images(images, (side, side)), side, np.random.default_rng(info["seed"]))
    grey = np.concatenate([tile[~np.isnan(tile)] for tile in tiles])
    mean, deviation = float(grey.mean(dtype=np.float64)), float(grey.std(dtype=np.float64))
    if deviation == 0:
        raise ValueError("the training images are one flat grey; pass images that show the sample's structure")
    standard = tuple(frozen(np.asarray((tile - np.float64(mean)) / deviation, np.float32)) for tile in tiles)
    return Mixture(learn_models(standard, **info, progress=progress), standard, mean, deviation, info)


_reposed: "weakref.WeakKeyDictionary[Mixture, tuple[tuple[float, float], Mixture]]" = weakref.WeakKeyDictionary()


def reposed(prior: Mixture, scale: float, rotation: float) -> Mixture:
    """The mixture for another scale and rotation. The latest is kept for the next slice."""
    if scale == 1 and rotation == 0:
        return prior
    pose, mixture = _reposed.get(prior, (None, prior))
    if pose != (scale, rotation):
        mixture = relearned(prior, scale, rotation)
        _reposed[prior] = (scale, rotation), mixture
    return mixture


def relearned(prior: Mixture, scale: float, rotation: float, **limits: int) -> Mixture:
    """The mixture learned again from its tiles, magnified and turned, with its options held to any `limits`."""
    options = {name: whole_number(prior.info.get(name), f"the prior's {name}", 0) for name in _OPTIONS}
    options |= {name: min(options[name], limit) for name, limit in limits.items()}
    tiles = tuple(parallel_map(lambda tile: frozen(posed(tile, scale, rotation)), prior.tiles))
    return replace(prior, models=learn_models(tiles, **options, progress=False), tiles=tiles)


def learn_models(
    tiles: tuple[Array, ...],
    patch_size: int,
    n_groups: int,
    n_patches: int,
    seed: int,
    progress: bool,
) -> tuple[PatchModel, ...]:
    """One model for each patch size that the tiles are large enough for."""
    rng = np.random.default_rng(seed)
    models: list[PatchModel] = []
    with serial_blas(), progress_bar(len(_SIZES), "Learning", progress) as bar:
        poses = [(tile, 1.0, np.deg2rad(turn)) for turn in _TURNS for tile in tiles]
        turned_tiles = parallel_map(lambda pose: posed(*pose), poses)
        for size, rank in zip(_SIZES, _RANKS, strict=True):
            side = round(size * patch_size)
            upright, turned = (PatchSource(part, (side, side)) for part in (list(tiles), turned_tiles))
            if len(upright) < (side**2 if models else 1):
                break
            models.append(learn_model(upright, turned, side, rank, n_groups, n_patches, rng))
            bar.update()
    if not models:
        raise ValueError("at this scale the training images are smaller than a patch; learn from larger images")
    return tuple(models)


def learn_model(
    upright: PatchSource,
    turned: PatchSource,
    side: int,
    rank: int,
    n_groups: int,
    n_patches: int,
    rng: np.random.Generator,
) -> PatchModel:
    orders = symmetries(side)
    basis = principal_basis(upright.patches(rng.integers(len(upright), size=4000)), orders, rank)
    draws = []
    for source, share in ((upright, 1 - _TURNED_SHARE), (turned, _TURNED_SHARE)):
        count = min(int(np.ceil(share * n_patches / len(orders))), len(source))
        require_memory(16 * count * len(orders) * rank, f"learning from {n_patches} patches", "lower n_patches")
        for order in orders if count else ():
            numbers = np.sort(rng.choice(len(source), count, replace=False))
            draws += [(source, numbers[a:b], order) for a, b in spans(count, _CHUNK)]
    # Reordering the basis stands in for flipping and turning each patch.
    points = np.concatenate(parallel_map(lambda draw: draw[0].patches(draw[1]) @ basis[draw[2]], draws))
    points = points[rng.permutation(len(points))]
    return fit_model(points, basis, n_groups, rng)


def fit_model(points: Array, basis: Array, n_groups: int, rng: np.random.Generator) -> PatchModel:
    """A model of patches given as (t, d) coordinates in `basis`, in random order."""
    groups = max(1, min(n_groups, len(points) // _PATCHES_PER_GROUP))
    weights, means, covariances = fit_groups(points, groups, LEADING, _ASSIGNMENT_NOISE, rng)
    variances, atoms = np.linalg.eigh(covariances)
    return PatchModel(basis, weights, means, atoms[:, :, ::-1], np.maximum(variances[:, ::-1], 0))


def principal_basis(patches: Array, orders: list[Array], rank: int) -> Array:
    """The constant patch, then the strongest directions of the rest, with room for smooth shapes of any kind."""
    pixels = patches.shape[1]
    patches = np.concatenate([patches[n :: len(orders), order] for n, order in enumerate(orders)])
    patches -= patches.mean(1, keepdims=True)
    covariance = patches.T @ patches / len(patches)
    covariance += 0.1 * max(np.trace(covariance), 1e-6) / pixels * smooth_covariance(round(pixels**0.5))
    covariance -= np.trace(covariance) / pixels  # sends the constant patch to the bottom of the spectrum
    directions = linalg.eigh(covariance, subset_by_index=(pixels - min(rank, pixels) + 1, pixels - 1))[1]
    return np.column_stack([np.full(pixels, pixels**-0.5), directions[:, ::-1]]).astype(np.float32)
