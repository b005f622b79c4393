"""The stronger prior: mixtures of small orthogonal dictionaries, for patches of several sizes."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np

from ..priors.base import Prior, frozen
from ..runtime.arrays import Array, real_array
from ..runtime.checks import finite_number, positive_number


@dataclass(frozen=True, eq=False)
class PatchModel:
    """A Gaussian mixture for square patches of one size, in a subspace that its ``K`` groups share.

    A patch of group ``k`` is ``basis @ (means[k] + atoms[k] @ a)``, where ``a[j]`` has variance ``variances[k, j]``.
    """

    basis: Array  # (p, d), orthonormal; the first column is constant
    weights: Array  # (K,)
    means: Array  # (K, d)
    atoms: Array  # (K, d, d), orthonormal columns
    variances: Array  # (K, d)

    def __post_init__(self) -> None:
        for name in ARRAY_NAMES:
            vars(self)[name] = frozen(real_array(getattr(self, name), name))
        (pixels, rank), groups = self.basis.shape, len(self.weights)
        expected = [(self.patch_size**2, rank), (groups,), (groups, rank), (groups, rank, rank), (groups, rank)]
        arrays = [getattr(self, name) for name in ARRAY_NAMES]
        if [array.shape for array in arrays] != expected or not 1 < rank <= pixels:
            raise ValueError("the arrays of a mixture do not fit together")
        if not all(np.isfinite(array).all() for array in arrays) or self.weights.min() <= 0 or self.variances.min() < 0:
            raise ValueError("a mixture needs finite numbers, positive weights and no negative variance")

    @property
    def patch_size(self) -> int:
        return math.isqrt(len(self.basis))

    @property
    def covariances(self) -> Array:
        return (self.atoms * self.variances[:, None, :]) @ self.atoms.transpose(0, 2, 1)


ARRAY_NAMES = tuple(entry.name for entry in fields(PatchModel))


@dataclass(frozen=True, eq=False)
class Mixture(Prior):
    """What `learn_mixture` and `load_prior` return. The constructor is not part of the public interface.

    Attributes
    ----------
    grey_mean, grey_deviation : float
        Of the training images. All else is in standard grey: ``(grey - grey_mean) / grey_deviation``.
    info : dict
        How the mixture was learned.
    """

    kind: ClassVar[str] = "mixture"
    models: tuple[PatchModel, ...] = field(repr=False)  # smallest patches first
    tiles: tuple[Array, ...] = field(repr=False)  # training pixels, kept to learn again at another scale or rotation
    grey_mean: float
    grey_deviation: float
    info: dict[str, Any]

    @property
    def patch_shape(self) -> tuple[int, int]:
        """Of the smallest patches."""
        return (self.models[0].patch_size,) * 2

    def _described(self) -> dict[str, str]:
        return {
            "patches": ", ".join(f"{len(m.weights)} groups of {m.patch_size} x {m.patch_size}" for m in self.models),
            "grey values": f"mean {self.grey_mean:.4g}, standard deviation {self.grey_deviation:.4g}",
        }

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        header = {
            "patch_sizes": [model.patch_size for model in self.models],
            "tiles": len(self.tiles),
            "grey_mean": self.grey_mean,
            "grey_deviation": self.grey_deviation,
            "info": self.info,
        }
        arrays = {f"{name}_{m.patch_size}": getattr(m, name) for m in self.models for name in ARRAY_NAMES}
        return header, arrays | {f"tile_{number}": tile for number, tile in enumerate(self.tiles)}

    @classmethod
    def _restored(cls, header: dict[str, Any], arrays: dict[str, Array]) -> "Mixture":
        models = tuple(
            PatchModel(*(arrays[f"{name}_{size}"] for name in ARRAY_NAMES)) for size in header["patch_sizes"]
        )
        tiles = tuple(frozen(real_array(arrays[f"tile_{number}"], "a tile")) for number in range(header["tiles"]))
        if not models or not tiles or any(tile.ndim != 2 or np.isinf(tile).any() for tile in tiles):
            raise ValueError("a mixture needs patch models and 2-D tiles")
        grey = finite_number(header["grey_mean"], "grey_mean"), positive_number(header["grey_deviation"], "deviation")
        return cls(models, tiles, *grey, dict(header["info"]))
