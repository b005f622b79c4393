"""The paper's experiments, in its order. Each draws its figure and returns its numbers."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from .figures import Contours, Curves, Picture, mosaic, save
from .plan import BALL_LAMBDA, LAMBDA, Plan
from .samples import Sample, Scan
from .steps import Atoms, Steps, Sweep

CONSTRAINTS = ("box", "l2")


class Study:
    def __init__(self, plan: Plan, sample: Sample, large_samples: list[Sample], folder: Path) -> None:
        self.plan, self.sample, self.large_samples, self.folder = plan, sample, large_samples, folder
        self.steps, self.scan = Steps(folder / "cache", plan), Scan(sample)
        self.dictionaries = [Atoms(side, count, LAMBDA) for side, count in plan.atoms.items()]

    def atoms(self) -> dict:
        """The share of each dictionary's values that lie within a tenth of black or white."""
        rows, numbers = [], {}
        for constraint in CONSTRAINTS:
            rows.append([])
            for atoms in self.dictionaries:
                dictionary = self.steps.dictionary(self.sample, replace(atoms, constraint=constraint))
                title = f"{_name(atoms)}, s = {atoms.count}, {constraint}"
                rows[-1].append(Picture(title, mosaic(dictionary)))
                values = dictionary.atoms / np.maximum(dictionary.atoms.max(axis=0), 1e-9)
                numbers[title] = float(np.mean(np.abs(values - 0.5) > 0.4))
        save(self.folder / "atoms.png", rows)
        return numbers

    def approximation(self) -> dict:
        panels = []
        for side, tried in self.plan.lambdas.items():
            lambdas = [value for value in tried if (side, value) not in self.plan.costly_lambdas]
            curves = {
                f"{constraint}, s = {count}": [
                    self.steps.approximation_error(self.sample, Atoms(side, count, value, constraint))
                    for value in lambdas
                ]
                for constraint in CONSTRAINTS
                for count in (redundancy * side**2 for redundancy in self.plan.redundancies)
            }
            panels.append(Curves(f"{side} x {side}", ("lambda", "MAE"), lambdas, curves))
        save(self.folder / "approximation.png", [panels], inches=4)
        return {panel.title: {"lambda": panel.x, **panel.curves} for panel in panels}

    def lambda_and_mu(self) -> dict:
        panels = [self._against_lambda(atoms, "mu/q", sparsity=self.plan.sparsities) for atoms in self.dictionaries]
        return self._save_contours("lambda_and_mu", panels)

    def mu_and_delta(self) -> dict:
        axes = self.plan.sparsities, self.plan.smoothnesses
        panels = [Contours(_name(d), ("mu/q", "delta"), *axes, self._tuned(d).errors.T) for d in self.dictionaries]
        return self._save_contours("mu_and_delta", panels)

    def l1_ball(self) -> dict:
        atoms = replace(self.dictionaries[1], sparsity=BALL_LAMBDA)
        flat_norm = self.scan.sinogram.sum(axis=1).mean() / atoms.side**2
        radii = [round(float(factor * flat_norm), 1) for factor in self.plan.radii]
        sweep = self.steps.reconstruct(self.scan, atoms, "l1-ball", smoothness=self.plan.smoothnesses, radius=radii)
        panels = [
            replace(self._against_lambda(atoms, "gamma", method="l1-ball", radius=radii), title="delta = 0"),
            Contours(f"lambda = {BALL_LAMBDA:g}", ("gamma", "delta"), radii, self.plan.smoothnesses, sweep.errors),
        ]
        numbers = self._save_contours("l1_ball", panels, self._picture("Best", sweep))
        return {**numbers, "best": sweep.best, "lowest pixel": float(sweep.image.min())}

    def nnls(self) -> dict:
        rows, numbers = [], {}
        for atoms in self.dictionaries[1:]:
            sweep = self.steps.reconstruct(self.scan, atoms, "nnls", smoothness=self.plan.smoothnesses)
            curves = {"mu = 0": sweep.errors, "best mu": self._tuned(atoms).errors.min(axis=0)}
            rows.append([Curves(_name(atoms), ("delta", "RE"), self.plan.smoothnesses, curves)])
            rows[-1].append(self._picture(_name(atoms), sweep))
            numbers[_name(atoms)] = sweep.best
        save(self.folder / "nnls.png", rows)
        return numbers

    def algorithms(self) -> dict:
        """The paper's own two algorithms beside the faster ones that the rest of the study may use."""
        atoms, numbers = self.dictionaries[1], {}
        grid = {name: [value] for name, value in self._tuned(atoms).best.items() if name != "error"}
        for learning, solver in (("online", "admm"), ("online", "projected-gradient"), ("admm", "projected-gradient")):
            learned = replace(atoms, method=learning)
            numbers[f"learned by {learning}, solved by {solver}"] = {
                "learning objective": self.steps.dictionary(self.sample, learned).info["objective"],
                **self.steps.reconstruct(self.scan, learned, solver, **grid).best,
            }
        return numbers

    def comparison(self) -> dict:
        sweeps = {"FBP": self.steps.fbp(self.scan), "ART": self.steps.art(self.scan), "TV": self.steps.tv(self.scan)}
        sweeps |= {_name(atoms): self._tuned(atoms) for atoms in self.dictionaries}
        return self._compare("comparison", {self.scan: sweeps}, columns=3)

    def robustness(self) -> dict:
        scans = [Scan(self.sample, noise=0.05), Scan(self.sample, 50, noise=0.05), Scan(self.sample, arc=120)]
        named = {_name(atoms): atoms for atoms in self.dictionaries[1:]}
        return self._compare("robustness", {scan: self._beside_tv(scan, named) for scan in scans}, columns=6)

    def large(self) -> dict:
        largest = self.dictionaries[-1]
        named = {f"{_name(largest)}, {name}": replace(largest, constraint=name) for name in CONSTRAINTS}
        scans = [Scan(sample, 50) for sample in self.large_samples]
        numbers = self._compare("large", {scan: self._beside_tv(scan, named) for scan in scans}, columns=3, inches=5)
        for scan in scans:
            numbers[scan.title]["nearest in the cone"] = {"error": self.steps.cone_distance(scan.sample, largest)}
        return numbers

    def _tuned(self, atoms: Atoms) -> Sweep:
        plan = self.plan
        return self.steps.reconstruct(self.scan, atoms, sparsity=plan.sparsities, smoothness=plan.smoothnesses)

    def _against_lambda(self, atoms: Atoms, label: str, method: str | None = None, **grid: list[float]) -> Contours:
        lambdas, (values,) = self.plan.lambdas[atoms.side], grid.values()
        errors = [
            self.steps.reconstruct(self.scan, replace(atoms, sparsity=value), method, **grid, smoothness=[0]).errors
            for value in lambdas
        ]
        return Contours(_name(atoms), (label, "lambda"), values, lambdas, np.hstack(errors).T)

    def _save_contours(self, name: str, panels: list[Contours], *pictures: Picture) -> dict:
        save(self.folder / f"{name}.png", [[*panels, *pictures]], inches=4)
        return {
            panel.title: {panel.labels[0]: panel.x, panel.labels[1]: panel.y, "errors": panel.errors.tolist()}
            for panel in panels
        }

    def _beside_tv(self, scan: Scan, named: dict[str, Atoms]) -> dict[str, Sweep]:
        sparsities = [float(f"{factor * scan.noise:.2g}") for factor in self.plan.noise_sparsities]
        grid = {"sparsity": sparsities, "smoothness": self.plan.noise_smoothnesses}
        sweeps = {name: self.steps.reconstruct(scan, atoms, **grid) for name, atoms in named.items()}
        return {**sweeps, "TV": self.steps.tv(scan)}

    def _compare(self, name: str, tuned: dict[Scan, dict[str, Sweep]], columns: int, inches: float = 3) -> dict:
        """Set the two untuned priors and the truth beside methods tuned on the truth."""
        pictures, numbers = [], {}
        for scan, sweeps in tuned.items():
            sweeps |= {f"Untuned {model}": self.steps.automatic(scan, model) for model in ("dictionary", "mixture")}
            pictures += [self._picture(title, sweep, scan.sample) for title, sweep in sweeps.items()]
            pictures.append(Picture(scan.title.replace(", ", "\n", 1), scan.sample.truth, pictures[-1].limits))
            numbers[scan.title] = {title: sweep.best for title, sweep in sweeps.items()}
        rows = [pictures[start : start + columns] for start in range(0, len(pictures), columns)]
        save(self.folder / f"{name}.png", rows, inches)
        return numbers

    def _picture(self, title: str, sweep: Sweep, sample: Sample | None = None) -> Picture:
        truth = (sample or self.sample).truth
        return Picture(f"{title}\nRE = {sweep.best['error']:.3f}", sweep.image, (truth.min(), truth.max()))


def _name(atoms: Atoms) -> str:
    return f"{atoms.side} x {atoms.side}"


EXPERIMENTS = (
    Study.atoms,
    Study.approximation,
    Study.lambda_and_mu,
    Study.mu_and_delta,
    Study.l1_ball,
    Study.nnls,
    Study.algorithms,
    Study.comparison,
    Study.robustness,
    Study.large,
)
