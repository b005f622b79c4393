"""What a scan can tell about a mixture: short trial runs, judged on rays that were held out of them."""

from dataclasses import dataclass, replace

import numpy as np

from ..classical.choices import search_weight
from ..classical.tv import TotalVariation
from ..fitting.holdout import RUN, HoldOut, noise_pull
from ..fitting.problem import Problem
from ..runtime.arrays import Array
from .air import interior_patches, shows_air
from .denoiser import denoiser_for
from .grey import GreyFit, texture_deviation
from .patch_grid import at_least, extract, spread_corners
from .prior import Mixture
from .solver import MixtureSolver, Settings

_PRIOR_WEIGHT = 0.6  # at the usual undersampling
_USUAL_PIXELS_A_VIEW = 8  # across the image
_TRIAL_ITERATIONS = 13
_TRIAL_CAUTION = 2.0  # a short run has less time to shed noise, and is at its best with this much more prior
_PILOT_STEPS = 8


@dataclass(frozen=True)
class Trial:
    settings: Settings
    image: Array
    misses: Array  # weighted squares, one for each held-out ray; meaningless unless the evidence is usable

    @property
    def standard(self) -> Array:
        """The image in standard grey."""
        return (self.image - np.float32(self.settings.mean)) / np.float32(self.settings.deviation)


def advantage(misses: Array, others: Array) -> float:
    """By how many standard errors the first set of held-out misses is smaller than the second."""
    # Neighbouring rays share noise and image errors, so they count in groups.
    gains = np.add.reduceat(others - misses, np.arange(0, len(misses), RUN))
    return float(gains.sum() / max(gains.std() * np.sqrt(len(gains)), 1e-300))


class Evidence:
    """A scan split into fitted and held-out rays, with the best total variation on it as pilot and as the mark."""

    def __init__(self, problem: Problem, noise: float) -> None:
        holdout, self.problem, self.noise = HoldOut(problem), problem, noise
        self.usable, self.tv_weight = holdout.usable, noise_pull(problem, noise)
        self.undersampling = float(np.sqrt(problem.projector.shape[1])) / len(problem.sinogram) / _USUAL_PIXELS_A_VIEW
        self.first_weight = _PRIOR_WEIGHT * float(np.clip(np.sqrt(self.undersampling), 0.4, 2))
        self._fitted = holdout.rest if holdout.usable else problem
        if self.usable:
            self.tv_weight = search_weight(holdout, self.tv_weight)[0]
        solver = TotalVariation(self._fitted, self.tv_weight)
        for _ in range(_PILOT_STEPS):
            solver.step()
        self.pilot = solver.image
        self._misses = holdout.misses

    def trial(self, prior: Mixture, settings: Settings) -> Trial:
        cautious = replace(settings, prior_weight=_TRIAL_CAUTION * settings.prior_weight)
        solver = MixtureSolver(self._fitted, denoiser_for(prior), cautious, _TRIAL_ITERATIONS)
        while not solver.converged:
            solver.step()
        return Trial(settings, solver.image, self._misses(solver.image))

    def first_trial(self, prior: Mixture) -> Trial:
        return self.trial(prior, self.settings(*self.grey_fits(prior)[0].best(), self.first_weight))

    def settings(self, mean: float, deviation: float, prior_weight: float) -> Settings:
        """With the final level that suits them: it rises slowly with a pixel's noise, and as views get fewer."""
        pixel_noise = self.noise**2 / noise_pull(self.problem, self.noise) / deviation
        level = 0.22 * (pixel_noise * self.undersampling * np.sqrt(prior_weight / _PRIOR_WEIGHT)) ** 0.25
        return Settings(self.noise, float(mean), float(deviation), prior_weight, float(np.clip(level, 0.03, 0.5)))

    def grey_fits(self, prior: Mixture) -> list[GreyFit]:
        """One to the whole pilot and, if only the scan shows air, one to the sample's interior."""
        deviation = texture_deviation(self.problem, prior, self.noise, self.pilot)
        trained_on_air = shows_air(prior)
        whole = GreyFit(self.pilot, prior, deviation, trained_on_air)
        if whole.has_outline and not trained_on_air:
            return [whole, GreyFit(self.pilot, prior, deviation, trained_on_air, outline=False)]
        return [whole]

    def lead_over_tv(self, trial: Trial) -> float:
        """In standard errors; negative if total variation predicts the held-out rays better."""
        return advantage(trial.misses, self._misses(self.pilot)) if self.usable else 0.0


def unfamiliar_share(prior: Mixture, trial: Trial) -> float:
    """The share of the sample that fits no learned group, leaving out its outline, voids and cracks."""
    judge = denoiser_for(prior).filters[:2][-1]
    image = at_least(trial.image, judge.side)
    corners = spread_corners(image.shape, judge.side, 40)
    patches = extract(image, judge.side, *corners)
    solid = interior_patches(trial.image, judge.side, corners) & (patches.min(1) > 0.4 * np.median(patches, axis=1))
    unfamiliar = judge.unfamiliar(at_least(trial.standard, judge.side), 0.5, *corners)
    return float(unfamiliar[solid].mean()) if solid.sum() >= 100 else 0.0
