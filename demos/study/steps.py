"""The study's costly steps. Each is kept on disk under a key of all that decides it, so a run resumes."""

import hashlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import astra_dict as ad

from .plan import Plan
from .samples import Sample, Scan


@dataclass(frozen=True)
class Atoms:
    """Which dictionary to learn."""

    side: int
    count: int
    sparsity: float
    constraint: str = "l2"
    method: str = "online"


@dataclass(frozen=True)
class Sweep:
    """The errors over a grid of options, and the best image."""

    grid: dict[str, Sequence]
    errors: np.ndarray
    image: np.ndarray

    @property
    def best(self) -> dict[str, float]:
        place = np.unravel_index(self.errors.argmin(), self.errors.shape)
        options = {name: values[i] for (name, values), i in zip(self.grid.items(), place, strict=True)}
        return {"error": float(self.errors.min()), **options}


class Steps:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self.folder, self.plan = folder, plan

    def dictionary(self, sample: Sample, atoms: Atoms) -> ad.Dictionary:
        options = self._learning(atoms)
        return self._prior("dictionary", (sample.digest, options), ad.learn_dictionary, sample, options)

    def approximation_error(self, sample: Sample, atoms: Atoms) -> float:
        corner = sample.truth[: self.plan.cone_size, : self.plan.cone_size]
        key = (sample.digest, corner.shape, self._learning(atoms))
        return float(
            self._arrays("cone", key, lambda: [ad.approximation_error(corner, self.dictionary(sample, atoms))])[0]
        )

    def cone_distance(self, sample: Sample, atoms: Atoms) -> float:
        """The RE of the nearest image in the cone."""

        def measure() -> list[float]:
            return [sample.error(ad.project_onto_cone(sample.truth, self.dictionary(sample, atoms)))]

        return float(self._arrays("cone", (sample.digest, self._learning(atoms)), measure)[0])

    def reconstruct(self, scan: Scan, atoms: Atoms, method: str | None = None, **grid: Sequence[float]) -> Sweep:
        """The paper's exact problem at every point of the grid."""
        method = method or ("projected-gradient" if self.plan.paper_algorithms else "admm")
        fixed = {"method": method, "tolerance": self.plan.tolerance}

        def solve(**options: float) -> np.ndarray:
            prior = self.dictionary(scan.sample, atoms)
            return ad.reconstruct(scan.sinogram, scan.projector, prior, **fixed, **options).image

        return self._sweep("reconstruction", scan, (self._learning(atoms), fixed), solve, grid)

    def fbp(self, scan: Scan) -> Sweep:
        return self._sweep("fbp", scan, (), lambda: ad.fbp(scan.sinogram, scan.projector).image, {})

    def art(self, scan: Scan) -> Sweep:
        images, sweeps = {}, self.plan.art_sweeps

        def after(iterations: int) -> np.ndarray:
            if not images:
                ad.art(scan.sinogram, scan.projector, iterations=sweeps, callback=images.__setitem__)
            return images[iterations]

        return self._sweep("art", scan, (), after, {"iterations": range(1, sweeps + 1)})

    def tv(self, scan: Scan) -> Sweep:
        weights = [round(factor * scan.noise * len(scan.sinogram) ** 0.5, 4) for factor in self.plan.tv_weights]

        def solve(weight: float) -> np.ndarray:
            return ad.tv(
                scan.sinogram, scan.projector, weight=weight, faults=False, tolerance=self.plan.tolerance
            ).image

        return self._sweep("tv", scan, self.plan.tolerance, solve, {"weight": weights})

    def automatic(self, scan: Scan, model: str) -> Sweep:
        """The "mixture" or the "dictionary" with nothing tuned. Deleting its folder in the cache redoes it."""
        kind, sample = f"automatic-{model}", scan.sample
        options = self.plan.mixture if model == "mixture" else {"iterations": self.plan.batches}

        def solve() -> np.ndarray:
            prior = self._prior(kind, (sample.digest, options), getattr(ad, f"learn_{model}"), sample, options)
            return ad.reconstruct(scan.sinogram, scan.projector, prior, iterations=self.plan.untuned_iterations).image

        return self._sweep(kind, scan, (options, self.plan.untuned_iterations), solve, {})

    def _learning(self, atoms: Atoms) -> dict:
        method = "admm" if self.plan.paper_algorithms else atoms.method
        return {
            "patch_size": atoms.side,
            "n_atoms": atoms.count,
            "sparsity": float(atoms.sparsity),
            "constraint": atoms.constraint,
            "method": method,
            "n_patches": self.plan.n_patches,
            "iterations": self.plan.admm_steps if method == "admm" else self.plan.batches,
        }

    def _sweep(self, kind: str, scan: Scan, key: object, solve: Callable, grid: dict[str, Sequence]) -> Sweep:
        def sweep() -> list[np.ndarray]:
            images = [solve(**dict(zip(grid, point, strict=True))) for point in itertools.product(*grid.values())]
            errors = np.array([scan.sample.error(image) for image in images])
            return [errors.reshape([len(values) for values in grid.values()]), images[errors.argmin()]]

        return Sweep(grid, *self._arrays(kind, (scan.key, key, grid), sweep))

    def _prior(self, kind: str, key: object, learn: Callable, sample: Sample, options: dict):
        path = self._path(kind, key)
        if not path.exists():
            learn(sample.training, **options).save(path)
        return ad.load_prior(path)

    def _arrays(self, kind: str, key: object, compute: Callable[[], list]) -> list[np.ndarray]:
        path = self._path(kind, key)
        if not path.exists():
            partial = path.with_suffix(".partial.npz")  # an interrupted write must not look like a finished step
            np.savez(partial, *compute())
            partial.replace(path)
        with np.load(path) as file:
            return list(file.values())

    def _path(self, kind: str, key: object) -> Path:
        (self.folder / kind).mkdir(parents=True, exist_ok=True)
        return self.folder / kind / f"{hashlib.sha256(repr(key).encode()).hexdigest()[:20]}.npz"
