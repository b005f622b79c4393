"""A way of reconstructing slices, tuned once for all of them."""

import hashlib
import inspect
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import baselines
from ..formats.frames import spread
from ..operators.filtering import filtered_back_projection
from ..operators.projector import Projector
from ..priors.base import Prior
from ..reconstruction import as_prior, check_parameters, reconstruct
from ..result import Result
from ..runtime.arrays import Array
from ..runtime.checks import positive_number, whole_number
from ..runtime.progress import progress_bar
from ..runtime.threads import parallel_map, thread_count

BASELINES = ("fbp", "sart", "tv")
PriorLike = Prior | str | os.PathLike[str]
Slice = tuple[Array, Projector, Array | None]  # sinogram, geometry, weights


@dataclass(frozen=True, eq=False)
class Method:
    """A prior or a baseline with its options. Once tuned, the options are the parameters that the search found."""

    name: str
    prior: Prior | None = None
    options: dict[str, Any] = field(default_factory=dict)
    prior_file: Path | None = None

    @classmethod
    def choose(
        cls,
        prior: PriorLike | None,
        method: str | None,
        strength: float = 1.0,
        iterations: int | None = None,
        parameters: dict[str, Any] | None = None,
    ) -> "Method":
        if (prior is None) != (method in BASELINES):
            raise ValueError("Give either a prior (--prior FILE) or a method (--method fbp, sart or tv), and not both.")
        options = dict(parameters or {})
        if prior is not None:
            loaded = as_prior(prior)
            options |= {} if method is None else {"method": method}  # a dictionary's solver
            check_parameters(loaded, options)
        if positive_number(strength, "strength") != 1:
            options["strength"] = float(strength)
        if iterations is not None:
            options["iterations"] = whole_number(iterations, "iterations")
        if prior is not None:
            return cls(
                loaded.kind, loaded, options, Path(prior).absolute() if isinstance(prior, str | os.PathLike) else None
            )
        if useless := set(options) - set(inspect.signature(getattr(baselines, str(method))).parameters):
            raise ValueError(f"{' and '.join(sorted(useless))} would have no effect on {method}. Leave that out.")
        return cls(str(method), None, options)

    @property
    def searches(self) -> bool:
        return self.name not in ("fbp", "sart")

    def solve(self, sinogram: Array, projector: Projector, weights: Array | None) -> Result:
        if self.prior is None:
            return getattr(baselines, self.name)(sinogram, projector, weights=weights, **self.options)
        return reconstruct(sinogram, projector, self.prior, weights=weights, **self.options)

    def image(self, sinogram: Array, projector: Projector, weights: Array | None) -> Array:
        """Like `solve`, but a blank slice in a volume is not an error."""
        if _is_blank(sinogram, weights):
            return np.zeros(projector.image_shape, np.float32)
        if self.name == "fbp" and not self.options:  # a Result's misfit would take as long as the image
            return filtered_back_projection(projector, sinogram, weights)
        return self.solve(sinogram, projector, weights).image

    def tuned(self, slices: Mapping[int, Slice], progress: bool = False) -> tuple["Method", dict[int, Array]]:
        """Search on each slice and keep the most typical outcome, so that no odd slice decides for the volume.

        Also returns the image of the slice that gave it, which need not be computed again.
        """
        usable = [at for at, (sinogram, _, weights) in slices.items() if not _is_blank(sinogram, weights)]
        if not usable:
            raise ValueError("The slices to tune on are blank. Choose rows that cross the sample.")
        with progress_bar(len(usable), "Tuning", progress) as bar:

            def search(at: int) -> Result:
                result = self.solve(*slices[at])
                bar.update()
                return result

            # Searches side by side as far as that fills the threads; the others use the threads within.
            abreast = len(usable) - len(usable) % thread_count()
            results = parallel_map(search, usable[:abreast]) + [search(at) for at in usable[abreast:]]
        distances = [sum(_distance(one.parameters, other.parameters) for other in results) for one in results]
        typical = int(np.argmin(distances))
        return self.with_parameters(results[typical].parameters), {usable[typical]: results[typical].image}

    def with_parameters(self, parameters: dict[str, Any]) -> "Method":
        kept = {name: value for name, value in self.options.items() if name == "iterations"}
        return replace(self, options=parameters | kept)

    def fingerprint(self) -> str | None:
        """Tells one prior from another by content."""
        if self.prior is None:
            return None
        header, arrays = self.prior._stored()
        digest = hashlib.sha256(json.dumps({**header, "info": None}, sort_keys=True).encode())
        for name in sorted(arrays):
            digest.update(arrays[name].tobytes())
        return digest.hexdigest()


def slices_to_tune_on(candidates: Sequence[int], total: int) -> list[int]:
    """Three of the candidates, or one where the volume is so short that more searches would cost more than it."""
    return [candidates[at] for at in spread(len(candidates), 3 if total >= 24 else 1)]


def _is_blank(sinogram: Array, weights: Array | None) -> bool:
    return not (sinogram if weights is None else sinogram[weights > 0]).any()


def _distance(first: dict[str, Any], second: dict[str, Any]) -> float:
    def apart(one: Any, other: Any) -> float:
        if isinstance(one, float) and isinstance(other, float):
            return abs(one - other) / (math.hypot(one, other) or 1)
        return float(one != other)

    return sum(apart(value, second.get(name)) for name, value in first.items())
